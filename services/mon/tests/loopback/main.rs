//! Tests of the whole daemon.

mod cluster;
mod quorum;
mod service;
