//! What a machine needs to mount volumes and to run OSDs.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::thread::CapabilitySet;

use super::{Check, Verdict};

/// The first Linux that can resend FUSE requests.
const RESENDING_KERNEL: (u32, u32) = (6, 9);
const FLUSHES: usize = 31;
/// A slow disk is judged on the flushes that fit in this time.
const FLUSH_TIME_MAX: Duration = Duration::from_secs(2);
/// A disk that spins takes about as long.
const SLOW_FLUSH: Duration = Duration::from_millis(10);
/// The magic numbers of tmpfs and ramfs.
const IN_MEMORY: [u32; 2] = [0x0102_1994, 0x8584_58f6];

pub fn checks(folder: &Path) -> Vec<Check> {
    let open = |path| File::options().read(true).write(true).open(path).map(drop);
    vec![
        kernel(&rustix::system::uname().release().to_string_lossy()),
        device("fuse", "/dev/fuse", open("/dev/fuse"), "no volume can be mounted or mapped"),
        device("loop", "/dev/loop-control", open("/dev/loop-control"), "no block volume can be mapped"),
        formatters(),
        io_uring(),
        io_flusher(),
        flush(folder),
    ]
}

fn kernel(release: &str) -> Check {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map_while(|number| number.parse().ok());
    if numbers.next().zip(numbers.next()).is_some_and(|version| version >= RESENDING_KERNEL) {
        return Check::ok("kernel", format!("Linux {release} keeps mounts through a crash of their server"));
    }
    let finding = format!("on Linux {release}, mounts outlive a restart of their server, but not a crash");
    Verdict::Warning.of("kernel", finding, "upgrade to Linux 6.9 or later")
}

/// `name` is also that of the kernel's module.
fn device(name: &'static str, path: &str, opened: io::Result<()>, loss: &str) -> Check {
    match opened {
        Ok(()) => Check::ok(name, format!("{path} opens")),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Verdict::Warning.of(
            name,
            format!("this user may not open {path}"),
            "mount and map volumes as root, or in a privileged container",
        ),
        Err(error) => Verdict::Failed.of(
            name,
            format!("cannot open {path}, so {loss} here: {error}"),
            format!("run `modprobe {name}` on the host; a container must also be given the device"),
        ),
    }
}

fn formatters() -> Check {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let is_absent =
        |program: &&str| !std::env::split_paths(&path).any(|folder| folder.join(program).is_file());
    let absent: Vec<_> = ["mkfs.ext4", "mkfs.xfs"].into_iter().filter(is_absent).collect();
    if absent.is_empty() {
        return Check::ok("mkfs", "volumes can be formatted as ext4 and XFS");
    }
    let finding = format!("not on the PATH: {}", absent.join(", "));
    Verdict::Warning.of("mkfs", finding, "to format volumes here, install e2fsprogs and xfsprogs")
}

fn io_uring() -> Check {
    match io_uring::IoUring::new(2) {
        Ok(_) => Check::ok("io_uring", "it is allowed"),
        Err(error) => Verdict::Warning.of(
            "io_uring",
            format!("it is refused, so an OSD here uses threads and more CPU: {error}"),
            "set the sysctl kernel.io_uring_disabled to 0, and allow io_uring in the seccomp profile",
        ),
    }
}

fn io_flusher() -> Check {
    let capabilities = rustix::thread::capabilities(None);
    if capabilities.is_ok_and(|held| held.effective.contains(CapabilitySet::SYS_RESOURCE)) {
        return Check::ok("flusher", "daemons can be exempt from waiting for writeback");
    }
    Verdict::Warning.of(
        "flusher",
        "without CAP_SYS_RESOURCE, a machine that both stores and mounts volumes can hang when memory is short",
        "give that capability to the daemons",
    )
}

fn flush(folder: &Path) -> Check {
    let shown = std::path::absolute(folder).unwrap_or_else(|_| folder.into());
    let elsewhere = "pass --dir with a writable folder on the disk of an OSD or a monitor";
    if rustix::fs::statfs(folder).is_ok_and(|found| IN_MEMORY.contains(&(found.f_type as u32))) {
        return Verdict::Skipped.of(
            "flush",
            format!("{shown:?} is in memory, where nothing is durable"),
            elsewhere,
        );
    }
    match tempfile::tempfile_in(folder).map(|file| median_flush(&file)) {
        Ok(Ok(median)) => judge_flush(&shown, median),
        Ok(Err(error)) => Verdict::Failed.of(
            "flush",
            format!("cannot write and flush in {shown:?}: {error}"),
            "check that the disk has room, and look for its errors in `dmesg`",
        ),
        Err(error) => {
            Verdict::Skipped.of("flush", format!("cannot create a file in {shown:?}: {error}"), elsewhere)
        }
    }
}

fn median_flush(file: &File) -> io::Result<Duration> {
    let write = |byte: usize| file.write_all_at(&[byte as u8; 4096], 0).and_then(|()| file.sync_data());
    write(0)?; // This one also allocates the block.
    let (began, mut times) = (Instant::now(), Vec::new());
    while times.is_empty() || (times.len() < FLUSHES && began.elapsed() < FLUSH_TIME_MAX) {
        let before = Instant::now();
        write(times.len() + 1)?;
        times.push(before.elapsed());
    }
    times.sort();
    Ok(times[times.len() / 2])
}

fn judge_flush(folder: &Path, median: Duration) -> Check {
    let finding = format!("4 KiB are durable after {:.2} ms in {folder:?}", median.as_secs_f64() * 1e3);
    if median < SLOW_FLUSH {
        return Check::ok("flush", finding);
    }
    Verdict::Warning.of(
        "flush",
        finding,
        "every write waits that long; prefer an SSD with power-loss protection",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn findings_get_their_verdicts() {
        let fuse = |error: ErrorKind| device("fuse", "/dev/fuse", Err(error.into()), "nothing mounts");
        let flush = |milliseconds| judge_flush(Path::new("/srv"), Duration::from_millis(milliseconds));
        for (check, expected) in [
            (kernel("6.9.0"), Verdict::Ok),
            (kernel("6.12.4-arch1"), Verdict::Ok),
            (kernel("7.0"), Verdict::Ok),
            (kernel("6.8.0-45-generic"), Verdict::Warning),
            (kernel("5.15.0"), Verdict::Warning),
            (kernel(""), Verdict::Warning),
            (fuse(ErrorKind::NotFound), Verdict::Failed),
            (fuse(ErrorKind::PermissionDenied), Verdict::Warning),
            (flush(1), Verdict::Ok),
            (flush(40), Verdict::Warning),
        ] {
            assert_eq!(check.verdict, expected, "{}", check.finding);
        }
    }
}
