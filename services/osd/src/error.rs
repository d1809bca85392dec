//! Why an OSD refuses to start, or stops.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Certificate(#[from] cuttle_transport::CertificateError),

    #[error("cannot listen on {address}: {source}; free the port, or choose another")]
    Listen { address: SocketAddr, source: io::Error },

    #[error("others cannot reach {listen}; give this OSD's address with --advertise")]
    NoAddress { listen: SocketAddr },

    #[error(
        "this host has no address in {0} that the OSD listens on; check --replication-network and --listen"
    )]
    NotInNetwork(ipnet::IpNet),

    #[error(transparent)]
    Device(cuttle_store::OpenError),

    #[error("{}: {source}", path.display())]
    Open { path: PathBuf, source: cuttle_store::OpenError },

    #[error("the monitors refuse this OSD: {0}")]
    Refused(cuttle_client::MonitorError),

    #[error(transparent)]
    Failed(#[from] cuttle_replication::Fatal),

    #[error("cannot start the runtime: {0}; check the limits on open files and threads")]
    Runtime(io::Error),
}
