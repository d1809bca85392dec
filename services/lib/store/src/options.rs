//! How much memory and log a store uses.

#[derive(Clone, Debug)]
pub struct Options {
    /// The budget for the index cache, changes awaiting a checkpoint, and I/O buffers.
    pub memory_bytes: usize,
    /// The size of a new store's log, if that is at most an eighth of the device.
    pub log_bytes: u64,
    /// A write with this many bytes in whole blocks bypasses the log.
    pub large_write_bytes: usize,
    /// The objects whose stored headers are kept decoded. By default they take a hundredth of the budget.
    pub open_objects: Option<usize>,
}

impl Default for Options {
    fn default() -> Self {
        Self { memory_bytes: 256 << 20, log_bytes: 96 << 20, large_write_bytes: 64 << 10, open_objects: None }
    }
}

impl Options {
    /// For tests: on a disk of a few MiB the log wraps, the cache misses and checkpoints are frequent.
    pub fn small() -> Self {
        Self {
            memory_bytes: 512 << 10,
            log_bytes: 256 << 10,
            large_write_bytes: 16 << 10,
            open_objects: None,
        }
    }

    /// The size at which a layer is checkpointed. Two layers can exist at once.
    pub(crate) fn layer_bytes(&self) -> usize {
        self.memory_bytes / 6
    }

    pub(crate) fn cache_bytes(&self) -> usize {
        self.memory_bytes / 4
    }

    pub(crate) fn open_objects(&self) -> usize {
        self.open_objects.unwrap_or(self.memory_bytes >> 15)
    }

    /// The I/O in flight, in each direction, at which the store is congested.
    pub(crate) fn queue_bytes(&self) -> usize {
        self.memory_bytes / 8
    }

    /// Idle I/O buffers kept for reuse.
    pub(crate) fn spare_buffer_bytes(&self) -> usize {
        self.memory_bytes / 10
    }

    /// The data, written past the log or freed, at which a layer is checkpointed.
    pub(crate) fn turnover_blocks(&self) -> u64 {
        (self.memory_bytes.min(1 << 30) / crate::BLOCK) as u64
    }
}
