//! Converts versions.

use cuttle_model::{Epoch, Version};

use crate::v1;

impl From<Version> for v1::Version {
    fn from(version: Version) -> Self {
        Self { epoch: version.epoch.0, sequence: version.sequence }
    }
}

impl From<v1::Version> for Version {
    fn from(version: v1::Version) -> Self {
        Self { epoch: Epoch(version.epoch), sequence: version.sequence }
    }
}
