//! What runs beside workloads: NBD, FUSE, loop devices and CSI.
#![allow(dead_code)]
pub mod csi;
mod device;
mod disk;
mod fuse;
pub mod keeper;
mod nbd;
mod process;
mod socket;
mod sys;

pub use self::process::become_io_flusher;
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Listen(#[from] socket::ListenError),
    #[error("{0}")]
    Process(std::io::Error),
}
