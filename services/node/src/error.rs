//! Why a server cannot start or go on.

use std::io;
use std::path::PathBuf;

use crate::{DeviceError, ListenError, ShareError};

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Connect(#[from] cuttle_client::ConnectError),
    #[error(transparent)]
    Volume(#[from] cuttle_block::VolumeError),
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Device(#[from] DeviceError),
    #[error(transparent)]
    Share(#[from] ShareError),
    #[error("volume {name:?} is already mapped on this machine; `losetup` shows its device")]
    AlreadyMapped { name: String },
    #[error("cannot use {path}: {cause}; run as root, and check that its filesystem is writable")]
    Folder { path: PathBuf, cause: io::Error },
    #[error("cannot serve health checks: {0}; choose another address")]
    Health(io::Error),
    #[error("the system refused a thread, socket or signal handler: {0}; check this process's limits")]
    Process(io::Error),
}
