//! Where users' connections arrive: TCP, TLS and HTTP, for every front end of a gateway.
//!
//! Invariant: a peer that is silent, slow or gone holds a connection for a bounded time, and a listener
//! holds a bounded number of them. What a request says of its own origin is believed only from a trusted
//! proxy.

mod body;
mod conditions;
mod listener;
mod peer;
mod range;
mod serve;
mod tls;

pub use axum::body::Body;
pub use conditions::{Validators, Verdict};
pub use listener::{Connection, Listener};
pub use peer::Peer;
pub use range::Part;
pub use serve::Http;
pub use tls::{Tls, TlsError, fingerprint};
