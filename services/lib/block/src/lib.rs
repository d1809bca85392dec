//! Thin block volumes, striped over 4 MiB objects.
//!
//! Invariant: a write is answered only once it is durable on every replica, so there is nothing to flush.
//! A volume has one writer unless its writers agree to share it, and a writer's predecessor is fenced before
//! it can do any I/O. Snapshots and clones are frozen layers of objects, of which OSDs know nothing.
//!
//! ```no_run
//! use cuttle_block::{Access, NewVolume, Volumes};
//! use cuttle_client::{Client, Config};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let volumes = Volumes::new(Client::connect(&Config::from_env()?).await?);
//! volumes.create(&NewVolume::new("scratch", 1 << 30)).await?;
//! let volume = volumes.attach("scratch", &Access::writer("my-host")).await?;
//! volume.write(4096, "hello".into()).await?;
//! assert_eq!(volume.read(4096, 5).await?, "hello");
//! volume.detach().await?;
//! # Ok(()) }
//! ```

mod attach;
mod cache;
mod clone;
mod cluster;
mod compare;
mod delete;
mod error;
mod grip;
mod layout;
mod limits;
mod lineage;
mod merge;
mod purge;
mod read;
mod record;
mod revise;
#[cfg(test)]
mod simulation;
mod snapshot;
mod space;
mod spec;
mod stripes;
mod tier;
mod trash;
mod view;
mod volume;
mod volumes;
mod write;

pub use attach::{Access, WRITERS_MAX};
pub use compare::Comparison;
pub use error::{IoError, VolumeError};
pub use layout::LAYERS_MAX;
pub use limits::Limits;
pub use record::{Attachment, AttachmentId, Usage, VolumeInfo};
pub use snapshot::{NewSnapshot, SNAPSHOTS_MAX, SnapshotInfo, split_snapshot};
pub use space::Space;
pub use spec::{CLAIM_LABEL, NAME_BYTES_MAX, NewVolume, SIZE_MAX, check_name};
pub use volume::Volume;
pub use volumes::Volumes;
