//! The CSI driver for block volumes. A volume's id is its name, and a node's id is the node's name.

mod access;
mod controller;
mod format;
mod identity;
mod mounts;
mod node;
mod plugin;
mod staged;

use cuttle_block::VolumeError;
use tonic::{Code, Response, Status};

pub use self::controller::BlockController;
pub use self::plugin::{Options, run};

pub const DRIVER: &str = "block.cuttle.dev";

/// The key under which the controller tells the node which attachment to open.
const ATTACHMENT_KEY: &str = "attachment";

type Answer<T> = Result<Response<T>, Status>;

fn status(error: VolumeError) -> Status {
    let code = match &error {
        VolumeError::Monitor(error) => error.code(),
        _ if error.is_transient() => Code::Unavailable,
        // No volume can have such a name, so to every call but a create it is simply absent.
        VolumeError::NotFound { .. } | VolumeError::Deleting { .. } | VolumeError::InvalidName { .. } => {
            Code::NotFound
        }
        VolumeError::NoPool { .. } | VolumeError::InvalidOwner { .. } => Code::InvalidArgument,
        VolumeError::InvalidSize { .. } => Code::OutOfRange,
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

fn unsupported<T>(feature: &str) -> Answer<T> {
    Err(Status::unimplemented(format!("{DRIVER} does not support {feature}")))
}
