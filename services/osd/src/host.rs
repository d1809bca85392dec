//! What the OSD learns from the machine that it runs on.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

const DEFAULT_MEMORY_BYTES: u64 = 512 << 20;

/// Leases need a clock that runs on while the machine is suspended, which `Instant` does not.
pub fn now() -> Duration {
    read(ClockId::Boottime)
}

pub fn cpu_time() -> Duration {
    read(ClockId::ProcessCPUTime)
}

fn read(clock: ClockId) -> Duration {
    Duration::try_from(clock_gettime(clock)).expect("the clock is not negative")
}

pub fn resident_bytes() -> u64 {
    let pages =
        fs::read_to_string("/proc/self/statm").ok().and_then(|statm| statm.split(' ').nth(1)?.parse().ok());
    pages.unwrap_or(0_u64) * rustix::param::page_size() as u64
}

pub fn default_memory() -> u64 {
    let limits = ["/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"];
    limits
        .into_iter()
        .filter_map(|path| fs::read_to_string(path).ok()?.trim().parse().ok())
        .fold(DEFAULT_MEMORY_BYTES, u64::min)
}

/// Nothing under `/dev` is ever created: a name there that is absent is a disk that is missing.
pub fn default_store_size(store: &Path) -> Option<u64> {
    let folder = std::path::absolute(store).ok()?.parent()?.to_owned();
    let space = rustix::fs::statvfs(&folder).ok().filter(|_| !folder.starts_with("/dev"))?;
    Some(space.f_bavail * space.f_frsize / 5 * 4)
}

pub fn device_class(store: &Path) -> &'static str {
    let rotates = fs::metadata(store).is_ok_and(|file| {
        let device = if file.file_type().is_block_device() { file.rdev() } else { file.dev() };
        let folder = format!("/sys/dev/block/{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
        // A partition's queue is its disk's.
        let flag = ["", "/.."]
            .into_iter()
            .find_map(|up| fs::read_to_string(format!("{folder}{up}/queue/rotational")).ok());
        flag.is_some_and(|flag| flag.trim() == "1")
    });
    if rotates { "hdd" } else { "ssd" }
}
