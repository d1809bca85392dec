//! Which ways of using a volume are allowed, and the checks that every request shares.

use std::path::{Component, PathBuf};

use cuttle_proto::csi::VolumeCapability;
use cuttle_proto::csi::volume_capability::AccessType;
use cuttle_proto::csi::volume_capability::access_mode::Mode;
use serde::{Deserialize, Serialize};
use tonic::Status;

use super::{Driver, mounts};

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
    /// What a block volume is formatted with, unless it is raw.
    pub filesystem: Option<Filesystem>,
    pub options: Vec<String>,
    /// The pod's `fsGroup`, for a shared filesystem.
    pub group: Option<u32>,
    pub read_only: bool,
    /// At most one pod may use the volume.
    pub exclusive: bool,
    /// Other nodes may use it in the same way meanwhile.
    pub many_nodes: bool,
}

impl Access {
    pub fn parse(driver: Driver, capability: Option<&VolumeCapability>) -> Result<Self, Status> {
        let capability = capability.ok_or_else(|| missing("volume capability"))?;
        let mode = capability.access_mode.map_or(Mode::Unknown, |access| access.mode());
        if mode == Mode::Unknown {
            return Err(missing("access mode"));
        }
        let mut access = Self {
            filesystem: None,
            options: Vec::new(),
            group: None,
            read_only: matches!(mode, Mode::SingleNodeReaderOnly | Mode::MultiNodeReaderOnly),
            exclusive: mode == Mode::SingleNodeSingleWriter,
            many_nodes: matches!(mode, Mode::MultiNodeMultiWriter | Mode::MultiNodeReaderOnly),
        };
        let refuse = |refusal: &str| Err(Status::invalid_argument(refusal));
        match (driver, capability.access_type.as_ref().ok_or_else(|| missing("access type"))?) {
            _ if mode == Mode::MultiNodeSingleWriter => {
                return refuse(
                    "one writer among readers cannot be enforced; ask for ReadWriteOnce or ReadWriteMany",
                );
            }
            (Driver::Block, AccessType::Block(_)) => {}
            (Driver::Block, AccessType::Mount(_)) if mode == Mode::MultiNodeMultiWriter => {
                return refuse(
                    "a block volume's filesystem is written from one node at a time; ask for ReadWriteOnce, \
                     ReadWriteOncePod or ReadOnlyMany, or for a shared filesystem",
                );
            }
            (Driver::Block, AccessType::Mount(mount)) => {
                access.filesystem = Some(match mount.fs_type.as_str() {
                    "" | "ext4" => Filesystem::Ext4,
                    "xfs" => Filesystem::Xfs,
                    other => {
                        return refuse(&format!(
                            "the filesystem {other:?} is not supported; choose ext4 or xfs"
                        ));
                    }
                });
                access.options.clone_from(&mount.mount_flags);
            }
            (Driver::Filesystem, AccessType::Block(_)) => {
                return refuse("a shared filesystem is not a device; ask for volumeMode Filesystem");
            }
            (Driver::Filesystem, AccessType::Mount(mount)) => {
                let (_, own) = mounts::parse_options(mount.mount_flags.iter().map(String::as_str));
                if !own.is_empty() {
                    return refuse(&format!("a shared filesystem has no mount option {own:?}; remove it"));
                }
                let group = Some(&mount.volume_mount_group).filter(|group| !group.is_empty());
                let Ok(group) = group.map(|group| group.parse()).transpose() else {
                    return refuse("the mount's group must be a number");
                };
                (access.options, access.group) = (mount.mount_flags.clone(), group);
            }
        }
        Ok(access)
    }

    pub fn parse_all(driver: Driver, capabilities: &[VolumeCapability]) -> Result<Vec<Self>, Status> {
        if capabilities.is_empty() {
            return Err(missing("volume capabilities"));
        }
        capabilities.iter().map(|capability| Self::parse(driver, Some(capability))).collect()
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
            let access = Access::parse(Driver::Block, Some(&capability)).ok();
            assert_eq!(access.map(|access| (access.filesystem, access.read_only)), expected, "{name}");
        }
    }

    #[test]
    fn a_shared_filesystem_takes_a_group_and_only_the_kernels_options() {
        let mount = |option: &str, group: &str| {
            let (mount_flags, volume_mount_group) = (vec![option.into()], group.into());
            AccessType::Mount(MountVolume { mount_flags, volume_mount_group, ..Default::default() })
        };
        let cases = [
            (mount("noexec", ""), Some(None)),
            (mount("", "2000"), Some(Some(2000))),
            (mount("", "staff"), None),
            (mount("discard", ""), None),
            (AccessType::Block(BlockVolume {}), None),
        ];
        for (access_type, expected) in cases {
            let access_mode = Some(AccessMode { mode: Mode::MultiNodeMultiWriter.into() });
            let capability = VolumeCapability { access_type: Some(access_type), access_mode };
            let access = Access::parse(Driver::Filesystem, Some(&capability)).ok();
            assert_eq!(access.map(|access| access.group), expected, "{capability:?}");
        }
    }
}
