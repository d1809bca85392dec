//! The gRPC services and messages of Cuttle, and their conversions to and from `cuttle_model`.

/// Everything in the package `cuttle.v1`.
#[allow(clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("cuttle.v1");
}

/// The service of the auth daemons, package `cuttle.auth.v1`.
pub mod auth {
    tonic::include_proto!("cuttle.auth.v1");
}

/// The Container Storage Interface, package `csi.v1`.
pub mod csi {
    tonic::include_proto!("csi.v1");
}

/// The records and the service of the iSCSI gateways, package `cuttle.iscsi.v1`.
pub mod iscsi {
    tonic::include_proto!("cuttle.iscsi.v1");
}

/// The kubelet's plugin registration.
pub mod registration {
    tonic::include_proto!("pluginregistration");
}

#[allow(clippy::large_enum_variant)]
pub mod fs;

mod codec;
mod map;
pub mod ranges;
mod traffic;
mod version;

pub use map::{LEADER_METADATA, MapError, decode_location, decode_uuid, encode_location, encode_uuid};
// The generated code of `fs` looks for its parent package's messages here.
use v1::FilesystemSource;
