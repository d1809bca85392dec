//! CSDA, the rule that sets the chunk size. Performs no I/O and reads no clock.
//!
//! Large chunks save flushes and round trips. Small ones shorten the wait of whoever is next in the queue.

use std::time::Duration;

use crate::wire::OBJECT_BYTES;

/// The slope is taken over at least so long.
const SAMPLE_PERIOD: Duration = Duration::from_millis(250);
/// In tasks a second.
const SLOPE_MAX: f64 = 0.1;
const CALM_PERIOD: Duration = Duration::from_secs(2);

pub struct Csda {
    workers: usize,
    /// Both are multiples of the object size.
    size: u64,
    range: std::ops::RangeInclusive<u64>,
    /// When the queue was last measured, and its length. Unset before the first task.
    sample: Option<(Duration, usize)>,
    calm_since: Duration,
}

impl Csda {
    pub fn new(workers: usize, range: std::ops::RangeInclusive<u64>) -> Self {
        Self { workers, size: *range.start(), range, sample: None, calm_since: Duration::ZERO }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Takes the number of tasks that wait for a worker.
    pub fn observe(&mut self, now: Duration, waiting: usize) {
        let Some((then, before)) = self.sample else {
            (self.sample, self.calm_since) = (Some((now, waiting)), now);
            return;
        };
        if now < then + SAMPLE_PERIOD {
            return;
        }
        self.sample = Some((now, waiting));
        let slope = (waiting as f64 - before as f64) / (now - then).as_secs_f64();
        let size = match waiting > self.workers && slope > SLOPE_MAX {
            true => self.size / 2 / OBJECT_BYTES * OBJECT_BYTES,
            false if now >= self.calm_since + CALM_PERIOD => self.size + OBJECT_BYTES,
            false => return,
        };
        (self.size, self.calm_since) = (size.clamp(*self.range.start(), *self.range.end()), now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_size_grows_in_calm_and_halves_while_a_long_queue_grows() {
        let mut csda = Csda::new(4, OBJECT_BYTES..=5 * OBJECT_BYTES);
        let steps = [
            ("it starts at the object size, however late", 100.0, 0, 1),
            ("not yet calm for 2 s", 101.9, 0, 1),
            ("calm", 102.2, 0, 2),
            ("a queue that grows, but is short", 104.2, 4, 3),
            ("one step, however long the calm", 200.0, 4, 4),
            ("a long queue that grows too slowly", 220.0, 5, 5),
            ("the limit", 230.0, 5, 5),
            ("too soon for a slope", 230.1, 50, 5),
            ("overload, rounded down", 231.0, 6, 2),
            ("a long queue that is steady", 232.0, 6, 2),
            ("overload again", 232.5, 9, 1),
            ("never below the object size", 233.0, 20, 1),
            ("the calm counts from the last overload", 234.9, 3, 1),
            ("calm again", 235.2, 3, 2),
        ];
        for (name, seconds, waiting, objects) in steps {
            csda.observe(Duration::from_secs_f64(seconds), waiting);
            assert_eq!(csda.size(), objects * OBJECT_BYTES, "{name}");
        }
    }
}
