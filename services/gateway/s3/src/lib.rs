//! The S3 front end: speaks the protocol, and leaves storage and access checks to `cuttle-buckets`.
//!
//! Invariant: nothing is stored until the whole body has arrived and every signature and checksum of it has
//! been verified, and nothing that a request asks for is ignored.
//!
//! A request goes through `target`, `guard`, `signature` and `operation`, and then to its operation's module.

mod acl;
mod bucket;
mod call;
mod checksum;
mod chunked;
mod conditions;
mod copy;
mod cors;
mod delete;
mod description;
mod errors;
mod form;
mod guard;
mod headers;
mod lifecycle;
mod listing;
mod multipart;
mod operation;
mod payload;
mod read;
mod service;
mod signature;
mod summing;
mod tags;
mod target;
mod write;
mod xml;

pub use service::{Options, S3};
