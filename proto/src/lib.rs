//! The gRPC services and messages of Cuttle, and their conversions to and from `cuttle_model`.

/// Everything in the package `cuttle.v1`.
#[allow(clippy::large_enum_variant)]
pub mod v1 {
    tonic::include_proto!("cuttle.v1");
}

mod version;
