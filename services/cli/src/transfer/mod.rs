//! Copies between volumes and local files. Zeroes are neither sent nor stored, so holes stay holes.
//!
//! Files are read and written on other threads, so that a slow pipe never holds up the connections.

mod export;
mod import;
mod local;

use std::ops::Range;

use cuttle_model::limits::STRIPE_BYTES;
pub use export::Export;
pub use import::Import;
pub use local::Local;

const CHUNK_BYTES: u64 = STRIPE_BYTES;
/// Keeps several OSDs busy, and bounds memory.
const CHUNKS_IN_FLIGHT_MAX: usize = 6;
const BLOCK_BYTES: usize = 4096;
/// A shorter run of zeroes between data costs more as a hole than as data.
const HOLE_BYTES_MIN: usize = 32 << 10;

/// The parts of `data` that are worth storing. The rest is zeroes.
fn dense_ranges(data: &[u8]) -> Vec<Range<usize>> {
    let mut ranges: Vec<Range<usize>> = Vec::new();
    for (start, block) in (0..).step_by(BLOCK_BYTES).zip(data.chunks(BLOCK_BYTES)) {
        match ranges.last_mut() {
            _ if block == &[0; BLOCK_BYTES][..block.len()] => {}
            Some(last) if start - last.end < HOLE_BYTES_MIN => last.end = start + block.len(),
            _ => ranges.push(start..start + block.len()),
        }
    }
    ranges
}

/// Names this process as the owner of an attachment.
fn owner(verb: &str) -> String {
    format!("{verb} on {} (pid {})", rustix::system::uname().nodename().to_string_lossy(), std::process::id())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_long_runs_of_zeroes_become_holes() {
        let mut data = vec![0; 100_000];
        assert!(dense_ranges(&data).is_empty());
        for at in [4096, 16_384, 99_999] {
            data[at] = 1;
        }
        assert_eq!(dense_ranges(&data), [4096..20_480, 98_304..100_000]);
    }
}
