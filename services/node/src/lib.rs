//! What runs beside workloads: NBD, FUSE, loop devices and CSI.
//!
//! Invariant: any of these processes may be killed at any moment. A block server answers a write after the
//! cluster has. A filesystem's server may answer sooner, and then puts the write where its successor finds it.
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
mod shared;
mod socket;
mod sys;

pub use self::device::DeviceError;
pub use self::error::Error;
pub use self::process::become_io_flusher;
pub use self::shared::ShareError;
pub use self::socket::ListenError;
