//! Thin block volumes.
