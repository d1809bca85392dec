//! gRPC over mutual TLS, with a role in every certificate.
//!
//! Invariant: no byte of a request is read from, or sent to, a peer whose certificate was not signed by
//! the cluster's authority. Peers are known by role, never by host name. Each handler checks its
//! caller's role with [`authorize`].
//!
//! Everything here runs on the caller's runtime, and is meant for a current-thread one.

mod authority;
mod cipher;
mod config;
mod connect;
mod credentials;
mod health;
mod identity;
mod metrics;
mod serve;
mod socket;
mod tls;

use std::sync::Arc;

pub use authority::Authority;
pub use config::{Config, ConfigError};
pub use connect::ConnectError;
pub use credentials::{CertificateError, Credentials};
pub use health::Health;
pub use identity::{Identity, Role, UnknownRole, VolumeGrant};
pub use metrics::{Family, Latencies, Metrics, Value};
pub use serve::{authorize, remote_address};
pub use tonic::service::Routes;
pub use tonic::transport::Channel;

/// One process's end of the cluster's network: it [connects](Self::connect) and [serves](Self::serve)
/// with the certificates that its [`Config`] names. Clones share them.
#[derive(Clone)]
pub struct Transport {
    certificates: Arc<tls::Reloader>,
}

impl Transport {
    /// Loads and checks the certificates. They are read again for each new connection, so replacing
    /// the files needs no restart.
    pub fn new(config: &Config) -> Result<Self, CertificateError> {
        // The first draw seeds the generator, which is slow enough to eat into a handshake's time limit.
        aws_lc_rs::rand::fill(&mut [0]).ok();
        Ok(Self { certificates: Arc::new(tls::Reloader::new(config.cluster, &config.certificates)?) })
    }

    /// Who this process is to its peers.
    pub fn identity(&self) -> Identity {
        self.certificates.current().identity.clone()
    }
}

impl std::fmt::Debug for Transport {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Transport").finish_non_exhaustive()
    }
}
