//! Which ways of using a block volume are allowed, and the checks that every request shares.

use std::collections::HashMap;
use std::path::{Component, PathBuf};

use cuttle_proto::csi::VolumeCapability;
use cuttle_proto::csi::volume_capability::AccessType;
use cuttle_proto::csi::volume_capability::access_mode::Mode;
use serde::{Deserialize, Serialize};
use tonic::Status;

/// The kernel's limit.
const PATH_BYTES_MAX: usize = 4096;

#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Filesystem {
    Ext4,
    Xfs,
}

impl Filesystem {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ext4 => "ext4",
            Self::Xfs => "xfs",
        }
    }
}

/// A capability that the driver supports.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Access {
    /// `None` for a raw block device.
    pub filesystem: Option<Filesystem>,
    pub options: Vec<String>,
    pub read_only: bool,
    /// At most one pod may use the volume.
    pub exclusive: bool,
}

impl Access {
    pub fn parse(capability: Option<&VolumeCapability>) -> Result<Self, Status> {
        let capability = capability.ok_or_else(|| missing("volume capability"))?;
        let mode = capability.access_mode.map_or(Mode::Unknown, |access| access.mode());
        let read_only = match mode {
            Mode::SingleNodeWriter | Mode::SingleNodeSingleWriter | Mode::SingleNodeMultiWriter => false,
            Mode::SingleNodeReaderOnly | Mode::MultiNodeReaderOnly => true,
            Mode::MultiNodeSingleWriter | Mode::MultiNodeMultiWriter => {
                return Err(Status::invalid_argument(
                    "a block volume is written from one node at a time; ask for ReadWriteOnce, \
                     ReadWriteOncePod or ReadOnlyMany",
                ));
            }
            Mode::Unknown => return Err(missing("access mode")),
        };
        let (filesystem, options) =
            match capability.access_type.as_ref().ok_or_else(|| missing("access type"))? {
                AccessType::Block(_) => (None, Vec::new()),
                AccessType::Mount(mount) => match mount.fs_type.as_str() {
                    "" | "ext4" => (Some(Filesystem::Ext4), mount.mount_flags.clone()),
                    "xfs" => (Some(Filesystem::Xfs), mount.mount_flags.clone()),
                    other => {
                        let refusal =
                            format!("the filesystem {other:?} is not supported; choose ext4 or xfs");
                        return Err(Status::invalid_argument(refusal));
                    }
                },
            };
        Ok(Self { filesystem, options, read_only, exclusive: mode == Mode::SingleNodeSingleWriter })
    }
}

pub fn missing(what: &str) -> Status {
    Status::invalid_argument(format!("the request has no {what}"))
}

pub fn required<'a>(value: &'a str, what: &str) -> Result<&'a str, Status> {
    if value.is_empty() { Err(missing(what)) } else { Ok(value) }
}

pub fn required_path(value: &str, what: &str) -> Result<PathBuf, Status> {
    let path = PathBuf::from(required(value, what)?);
    let is_plain = path.components().all(|part| part != Component::ParentDir);
    if !path.is_absolute() || !is_plain || value.len() > PATH_BYTES_MAX {
        return Err(Status::invalid_argument(format!("the {what} must be an absolute path without `..`")));
    }
    Ok(path)
}

/// The pool that a StorageClass's parameters name. A misspelt one must not quietly mean the default.
pub fn pool(parameters: &HashMap<String, String>) -> Result<&str, Status> {
    match parameters.keys().find(|key| *key != "pool" && !key.starts_with("csi.storage.k8s.io/")) {
        Some(key) => {
            Err(Status::invalid_argument(format!("unknown parameter {key:?}; the only one is `pool`")))
        }
        None => Ok(parameters.get("pool").map_or("default", String::as_str)),
    }
}

#[cfg(test)]
mod tests {
    use cuttle_proto::csi::volume_capability::{AccessMode, BlockVolume, MountVolume};

    use super::*;

    #[test]
    fn only_one_writing_node_and_two_filesystems_are_allowed() {
        let mount =
            |name: &str| Some(AccessType::Mount(MountVolume { fs_type: name.into(), ..Default::default() }));
        let block = || Some(AccessType::Block(BlockVolume {}));
        let cases = [
            ("ext4 by default", mount(""), Mode::SingleNodeWriter, Some((Some(Filesystem::Ext4), false))),
            ("many readers", mount("xfs"), Mode::MultiNodeReaderOnly, Some((Some(Filesystem::Xfs), true))),
            ("raw", block(), Mode::SingleNodeMultiWriter, Some((None, false))),
            ("many writers", mount("ext4"), Mode::MultiNodeMultiWriter, None),
            ("readers beside a writer", block(), Mode::MultiNodeSingleWriter, None),
            ("another filesystem", mount("../sh"), Mode::SingleNodeWriter, None),
            ("no mode", block(), Mode::Unknown, None),
            ("no type", None, Mode::SingleNodeWriter, None),
        ];
        for (name, access_type, mode, expected) in cases {
            let capability =
                VolumeCapability { access_type, access_mode: Some(AccessMode { mode: mode.into() }) };
            let access = Access::parse(Some(&capability)).ok();
            assert_eq!(access.map(|access| (access.filesystem, access.read_only)), expected, "{name}");
        }
    }

    #[test]
    fn a_misspelt_parameter_is_refused() {
        let parameters = |key: &str| HashMap::from([(key.to_owned(), "fast".to_owned())]);
        assert_eq!(pool(&parameters("pool")).unwrap(), "fast");
        assert_eq!(pool(&parameters("csi.storage.k8s.io/fstype")).unwrap(), "default");
        assert!(pool(&parameters("Pool")).unwrap_err().message().contains("\"Pool\""));
    }
}
