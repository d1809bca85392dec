//! The words that every part of Cuttle shares: ids, epochs, object names, the cluster map and limits.
//!
//! Nothing here performs I/O or reads a clock.

mod ids;
pub mod limits;
mod map;
mod object;
mod pg;
mod policy;
mod size;

pub use ids::{BootCount, ClusterId, Epoch, Generation, MonId, Namespace, OsdId, PoolId, SessionId, StoreId};
pub use map::{
    ClusterMap, Increment, IncrementError, Level, Location, Member, Osd, Pg, Pool, Redundancy, UnknownLevel,
    Weight,
};
pub use object::{NameError, ObjectId};
pub use pg::{PgId, Version};
pub use policy::{Compression, PolicyError, parse_erasure};
pub use size::{SizeError, format_size, parse_size};

/// The newest stored formats that this release knows. It rises with each that the release before cannot read,
/// and the monitors let such a format be used only once every monitor and OSD has its level.
pub const FORMAT_LEVEL: u32 = 1;
