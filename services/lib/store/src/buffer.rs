//! Memory aligned for direct I/O. Buffers are reused, since faulting in fresh pages costs more than the I/O.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;

use crate::BLOCK;

/// Locks whatever a panicking thread left: the panic itself is what gets reported.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A pool of buffers. Its clones share it.
#[derive(Clone)]
pub struct Buffers(Arc<Mutex<Spares>>);

struct Spares {
    /// Entry `n` holds allocations with room for `2^n` aligned blocks.
    classes: Vec<Vec<Vec<u8>>>,
    /// How many more bytes may be kept.
    room: usize,
}

/// Whole blocks of aligned memory, holding anything at first.
pub struct Buffer {
    memory: Vec<u8>,
    start: usize,
    length: usize,
    class: usize,
    home: Buffers,
}

impl Buffers {
    pub fn new(spare_bytes: usize) -> Self {
        Self(Arc::new(Mutex::new(Spares {
            classes: vec![Vec::new(); usize::BITS as usize],
            room: spare_bytes,
        })))
    }

    pub fn take(&self, blocks: usize) -> Buffer {
        let class = blocks.next_power_of_two().trailing_zeros() as usize;
        let spare = {
            let mut spares = lock(&self.0);
            spares.classes[class].pop().inspect(|memory| spares.room += memory.len())
        };
        let memory = spare.unwrap_or_else(|| vec![0; (BLOCK << class) + BLOCK - 1]);
        let start = memory.as_ptr().addr().wrapping_neg() % BLOCK;
        Buffer { memory, start, length: blocks * BLOCK, class, home: self.clone() }
    }

    pub(crate) fn free_spares(&self) {
        let Spares { classes, room } = &mut *lock(&self.0);
        *room += classes.iter_mut().flat_map(std::mem::take).map(|memory| memory.len()).sum::<usize>();
    }

    /// `data` itself if direct I/O can use it; otherwise a copy, padded with zeroes.
    pub(crate) fn align(&self, data: Bytes) -> Bytes {
        if data.as_ptr().addr().is_multiple_of(BLOCK) && data.len().is_multiple_of(BLOCK) {
            return data;
        }
        let mut buffer = self.take(data.len().div_ceil(BLOCK));
        buffer[..data.len()].copy_from_slice(&data);
        buffer[data.len()..].fill(0);
        buffer.freeze()
    }
}

impl Buffer {
    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..][..self.length]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..][..self.length]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let mut spares = lock(&self.home.0);
        let Spares { classes, room } = &mut *spares;
        // Larger buffers give way, so that a past stream of large writes does not starve small ones.
        if *room < self.memory.len() {
            *room += classes[self.class + 1..].iter_mut().find_map(Vec::pop).map_or(0, |larger| larger.len());
        }
        if *room >= self.memory.len() {
            *room -= self.memory.len();
            classes[self.class].push(std::mem::take(&mut self.memory));
        }
    }
}
