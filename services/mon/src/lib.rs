//! The monitor daemon.
