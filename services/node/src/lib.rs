//! What runs beside workloads: NBD, FUSE, loop devices and CSI.
//!
//! Invariant: no server here holds a write that it has answered. The answer comes after the cluster's, so
//! any of these processes may be killed at any moment.
//!
//! Each entry point blocks and makes its own runtime, except [`csi::BlockController`].

pub mod csi;
mod device;
mod disk;
mod error;
mod fuse;
pub mod keeper;
pub mod local;
mod nbd;
mod process;
mod socket;
mod sys;

pub use self::device::DeviceError;
pub use self::error::Error;
pub use self::process::become_io_flusher;
pub use self::socket::ListenError;
