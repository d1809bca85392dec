//! The CSI drivers for block volumes and for shared filesystems.
//!
//! A volume's id is its name, and a node's id is the node's name.

mod access;
mod block;
mod controller;
mod filesystems;
mod format;
mod grow;
mod identity;
mod mounts;
mod node;
mod parameters;
mod plugin;
mod ranges;
mod shared;
mod snapshots;
mod staged;

use cuttle_block::VolumeError;
use cuttle_client::Client;
use cuttle_proto::csi::controller_server::Controller;
use tonic::{Code, Response, Status};

pub use self::controller::BlockController;
pub use self::filesystems::FilesystemController;
pub use self::plugin::{Options, run};

/// The name of [`Driver::Block`].
pub const DRIVER: &str = "block.cuttle.dev";

/// The key under which the controller tells the node which attachment to open.
const ATTACHMENT_KEY: &str = "attachment";

type Answer<T> = Result<Response<T>, Status>;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Driver {
    Block,
    Filesystem,
}

impl Driver {
    pub const ALL: [Self; 2] = [Self::Block, Self::Filesystem];

    pub fn name(self) -> &'static str {
        match self {
            Self::Block => DRIVER,
            Self::Filesystem => "fs.cuttle.dev",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|driver| driver.name() == name)
    }

    /// Its Controller service, to call directly.
    pub fn controller(self, client: Client) -> Box<dyn Controller> {
        match self {
            Self::Block => Box::new(BlockController::new(client)),
            Self::Filesystem => Box::new(FilesystemController::new(client)),
        }
    }

    /// What the plugin and the keeper call a staged volume.
    fn key(self, volume: &str) -> String {
        match self {
            Self::Block => format!("block/{volume}"),
            Self::Filesystem => format!("fs/{volume}"),
        }
    }
}

fn status(error: VolumeError) -> Status {
    let code = match &error {
        VolumeError::Monitor(error) => error.code(),
        _ if error.is_transient() => Code::Unavailable,
        // No volume can have such a name, so to every call but a create it is simply absent.
        VolumeError::NotFound { .. } | VolumeError::Deleting { .. } | VolumeError::InvalidName { .. } => {
            Code::NotFound
        }
        VolumeError::NoSnapshot { .. } => Code::NotFound,
        VolumeError::NoPool { .. } | VolumeError::InvalidOwner { .. } | VolumeError::InvalidLimits => {
            Code::InvalidArgument
        }
        VolumeError::InvalidSize { .. } | VolumeError::Shrink { .. } | VolumeError::TooSmall { .. } => {
            Code::OutOfRange
        }
        VolumeError::TooManySnapshots { .. } | VolumeError::TooDeep { .. } => Code::ResourceExhausted,
        VolumeError::OldHolder { .. } => Code::FailedPrecondition,
        VolumeError::Exists { .. } | VolumeError::OtherMode { .. } => Code::AlreadyExists,
        VolumeError::Attached { .. } | VolumeError::Detached { .. } => Code::FailedPrecondition,
        _ => Code::Internal,
    };
    Status::new(code, error.to_string())
}

/// Makes the error for a local step that failed.
fn cannot(step: impl std::fmt::Display) -> impl FnOnce(std::io::Error) -> Status {
    let step = step.to_string();
    move |error| Status::internal(format!("cannot {step}: {error}"))
}

fn done_if_absent<T>(result: Result<T, VolumeError>) -> Result<(), Status> {
    match result {
        Ok(_)
        | Err(
            VolumeError::NotFound { .. } | VolumeError::InvalidName { .. } | VolumeError::NoSnapshot { .. },
        ) => Ok(()),
        Err(error) => Err(status(error)),
    }
}
