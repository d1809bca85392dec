//! Mutual TLS with roles, and pipelined gRPC streams.
