//! Which ways of using a block volume are allowed, and the checks that every request shares.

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
    /// Other nodes may use it in the same way meanwhile.
    pub many_nodes: bool,
}

impl Access {
    pub fn parse(capability: Option<&VolumeCapability>) -> Result<Self, Status> {
        let capability = capability.ok_or_else(|| missing("volume capability"))?;
        let mode = capability.access_mode.map_or(Mode::Unknown, |access| access.mode());
        let read_only = match mode {
            Mode::SingleNodeWriter | Mode::SingleNodeSingleWriter | Mode::SingleNodeMultiWriter => false,
            Mode::SingleNodeReaderOnly | Mode::MultiNodeReaderOnly => true,
            Mode::MultiNodeMultiWriter if matches!(capability.access_type, Some(AccessType::Block(_))) => {
                false
            }
            Mode::MultiNodeSingleWriter | Mode::MultiNodeMultiWriter => {
                return Err(Status::invalid_argument(
                    "a block volume's filesystem is written from one node at a time; ask for ReadWriteOnce, \
                     ReadWriteOncePod or ReadOnlyMany, or for ReadWriteMany in Block mode",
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
        let many_nodes = matches!(mode, Mode::MultiNodeMultiWriter | Mode::MultiNodeReaderOnly);
        Ok(Self {
            filesystem,
            options,
            read_only,
            exclusive: mode == Mode::SingleNodeSingleWriter,
            many_nodes,
        })
    }

    pub fn parse_all(capabilities: &[VolumeCapability]) -> Result<Vec<Self>, Status> {
        if capabilities.is_empty() {
            return Err(missing("volume capabilities"));
        }
        capabilities.iter().map(|capability| Self::parse(Some(capability))).collect()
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

#[cfg(test)]
mod tests {
    use cuttle_proto::csi::volume_capability::{AccessMode, BlockVolume, MountVolume};

    use super::*;

    #[test]
    fn only_a_raw_device_takes_many_writing_nodes_and_there_are_two_filesystems() {
        let mount =
            |name: &str| Some(AccessType::Mount(MountVolume { fs_type: name.into(), ..Default::default() }));
        let block = || Some(AccessType::Block(BlockVolume {}));
        let cases = [
            ("ext4 by default", mount(""), Mode::SingleNodeWriter, Some((Some(Filesystem::Ext4), false))),
            ("many readers", mount("xfs"), Mode::MultiNodeReaderOnly, Some((Some(Filesystem::Xfs), true))),
            ("raw", block(), Mode::SingleNodeMultiWriter, Some((None, false))),
            ("raw, for many writers", block(), Mode::MultiNodeMultiWriter, Some((None, false))),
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
}
