//! The object storage daemon.
