//! Mount points and mount options.
//!
//! Invariant: nothing here looks inside a mount, since one whose server is gone would fail or hang.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::mount::{self, MountFlags, UnmountFlags};

/// Options that the kernel takes as flags, with whether each sets or clears its flag.
const FLAGS: [(&str, MountFlags, bool); 22] = [
    ("defaults", MountFlags::empty(), true),
    ("ro", MountFlags::RDONLY, true),
    ("rw", MountFlags::RDONLY, false),
    ("nosuid", MountFlags::NOSUID, true),
    ("suid", MountFlags::NOSUID, false),
    ("nodev", MountFlags::NODEV, true),
    ("dev", MountFlags::NODEV, false),
    ("noexec", MountFlags::NOEXEC, true),
    ("exec", MountFlags::NOEXEC, false),
    ("sync", MountFlags::SYNCHRONOUS, true),
    ("async", MountFlags::SYNCHRONOUS, false),
    ("dirsync", MountFlags::DIRSYNC, true),
    ("noatime", MountFlags::NOATIME, true),
    ("atime", MountFlags::NOATIME, false),
    ("nodiratime", MountFlags::NODIRATIME, true),
    ("diratime", MountFlags::NODIRATIME, false),
    ("relatime", MountFlags::RELATIME, true),
    ("norelatime", MountFlags::RELATIME, false),
    ("strictatime", MountFlags::STRICTATIME, true),
    ("lazytime", MountFlags::LAZYTIME, true),
    ("nolazytime", MountFlags::LAZYTIME, false),
    ("nosymfollow", MountFlags::NOSYMFOLLOW, true),
];

/// Splits options into flags and the text that the filesystem itself parses.
pub fn parse_options<'a>(options: impl IntoIterator<Item = &'a str>) -> (MountFlags, String) {
    let (mut flags, mut rest) = (MountFlags::empty(), Vec::new());
    for option in
        options.into_iter().flat_map(|options| options.split(',')).filter(|option| !option.is_empty())
    {
        match FLAGS.iter().find(|(name, ..)| *name == option) {
            Some(&(_, flag, set)) => flags.set(flag, set),
            None => rest.push(option),
        }
    }
    (flags, rest.join(","))
}

/// The topmost mount at a path.
#[derive(Debug, Eq, PartialEq)]
pub struct MountPoint {
    /// The filesystem's device, as `MAJOR:MINOR`.
    pub device: Vec<u8>,
    /// The part of that filesystem which is mounted.
    pub root: Vec<u8>,
    pub read_only: bool,
}

pub fn find(path: &Path) -> io::Result<Option<MountPoint>> {
    // The table has real paths, and the kubelet's folder may be behind a link.
    let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { return Ok(None) };
    match parent.canonicalize() {
        Ok(parent) => Ok(search(&std::fs::read("/proc/self/mountinfo")?, &parent.join(name))),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

fn search(table: &[u8], path: &Path) -> Option<MountPoint> {
    let mut escaped = Vec::new();
    for &byte in path.as_os_str().as_bytes() {
        match byte {
            b' ' | b'\t' | b'\n' | b'\\' => escaped.extend(format!("\\{byte:03o}").bytes()),
            _ => escaped.push(byte),
        }
    }
    table.rsplit(|&byte| byte == b'\n').find_map(|line| {
        let mut fields = line.split(|&byte| byte == b' ').skip(2);
        let (device, root, point, options) = (fields.next()?, fields.next()?, fields.next()?, fields.next()?);
        (point == escaped).then(|| MountPoint {
            device: device.into(),
            root: root.into(),
            read_only: options.starts_with(b"ro"),
        })
    })
}

/// Shows `source` at `target` too. Flags are set afterwards, since a bind takes its source's.
pub fn bind(source: &Path, target: &Path, flags: Option<MountFlags>) -> io::Result<()> {
    mount::mount_bind(source, target)?;
    if let Some(Err(errno)) = flags.map(|flags| mount::mount_remount(target, flags | MountFlags::BIND, "")) {
        mount::unmount(target, UnmountFlags::NOFOLLOW)?;
        return Err(errno.into());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn options_split_into_flags_and_the_filesystems_own() {
        let cases = [
            ("none", vec![], MountFlags::empty(), ""),
            ("mixed", vec!["noatime,discard", "commit=9"], MountFlags::NOATIME, "discard,commit=9"),
            ("the last wins", vec!["ro", "rw", "defaults"], MountFlags::empty(), ""),
            (
                "quoted commas",
                vec!["context=\"a:b:c1,c2\"", "ro"],
                MountFlags::RDONLY,
                "context=\"a:b:c1,c2\"",
            ),
            ("no other kind of mount", vec!["bind", "remount"], MountFlags::empty(), "bind,remount"),
        ];
        for (name, options, flags, rest) in cases {
            assert_eq!(parse_options(options), (flags, rest.to_owned()), "{name}");
        }
    }

    #[test]
    fn the_topmost_mount_is_found_by_its_exact_path() {
        let table = b"1 0 7:0 / /a\\040b rw,relatime - ext4 /dev/loop0 rw\n\
                      2 1 7:0 / /a\\040b ro - ext4 /dev/loop0 rw\n\
                      3 1 7:1 /e /c/d rw - ext4 /dev/loop0 rw\nshort line\n";
        let found = |device: &str, root: &str, read_only| {
            Some(MountPoint { device: device.into(), root: root.into(), read_only })
        };
        assert_eq!(search(table, Path::new("/a b")), found("7:0", "/", true));
        assert_eq!(search(table, Path::new("/c/d")), found("7:1", "/e", false));
        assert_eq!(search(table, Path::new("/c")), None);
    }
}
