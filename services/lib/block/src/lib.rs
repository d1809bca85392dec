//! Thin block volumes, striped over 4 MiB objects.
//!
//! Invariant: a write is answered only once it is durable on every replica, so there is nothing to flush.
//! A volume has at most one writer, and a writer's predecessor is fenced before it can do any I/O.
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
mod delete;
mod error;
mod grip;
mod record;
mod stripes;
mod volume;
mod volumes;

pub use attach::Access;
pub use error::{IoError, VolumeError};
pub use record::{
    Attachment, AttachmentId, NAME_BYTES_MAX, NewVolume, SIZE_MAX, Usage, VolumeInfo, check_name,
};
pub use volume::Volume;
pub use volumes::Volumes;
