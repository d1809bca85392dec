//! Memory aligned for direct I/O. Buffers are reused, since faulting in fresh pages costs more than the I/O.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use memmap2::{Advice, MmapMut};

use crate::BLOCK;

/// A device takes such a page as one segment. In 4 KiB segments, a virtual disk moved under half as much.
const HUGE_PAGE: usize = 2 << 20;

/// Locks whatever a panicking thread left: the panic itself is what gets reported.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A pool of buffers. Its clones share it.
#[derive(Clone)]
pub struct Buffers(Arc<Mutex<Spares>>);

struct Spares {
    /// Entry `n` holds allocations with room for `2^n` aligned blocks.
    classes: Vec<Vec<Memory>>,
    /// How many more bytes may be kept.
    room: usize,
}

/// Whole blocks of aligned memory, holding anything at first.
pub struct Buffer {
    memory: Memory,
    start: usize,
    length: usize,
    class: usize,
    home: Buffers,
}

/// It has slack, so that an aligned part of the wanted size fits.
enum Memory {
    Heap(Vec<u8>),
    Huge(MmapMut),
}

impl Memory {
    fn new(bytes: usize) -> Self {
        let huge = (bytes >= HUGE_PAGE).then(|| MmapMut::map_anon(bytes + HUGE_PAGE - BLOCK).ok()).flatten();
        // A kernel without huge pages refuses the advice, and small ones do as well.
        let huge = huge.inspect(|map| _ = map.advise(Advice::HugePage));
        huge.map_or_else(|| Self::Heap(vec![0; bytes + BLOCK - 1]), Self::Huge)
    }

    fn aligned_start(&self) -> usize {
        match self {
            Self::Heap(bytes) => bytes.as_ptr().addr().wrapping_neg() % BLOCK,
            Self::Huge(map) => map.as_ptr().addr().wrapping_neg() % HUGE_PAGE,
        }
    }

    /// What it takes. A mapping's slack is never touched.
    fn len(&self) -> usize {
        match self {
            Self::Heap(bytes) => bytes.len(),
            Self::Huge(map) => map.len() - (HUGE_PAGE - BLOCK),
        }
    }
}

impl Buffers {
    pub fn new(spare_bytes: usize) -> Self {
        Self(Arc::new(Mutex::new(Spares {
            classes: (0..usize::BITS).map(|_| Vec::new()).collect(),
            room: spare_bytes,
        })))
    }

    pub fn take(&self, blocks: usize) -> Buffer {
        let class = blocks.next_power_of_two().trailing_zeros() as usize;
        let spare = {
            let mut spares = lock(&self.0);
            spares.classes[class].pop().inspect(|memory| spares.room += memory.len())
        };
        let memory = spare.unwrap_or_else(|| Memory::new(BLOCK << class));
        let start = memory.aligned_start();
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
        let all: &[u8] = match &self.memory {
            Memory::Heap(bytes) => bytes,
            Memory::Huge(map) => map,
        };
        &all[self.start..][..self.length]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        let all: &mut [u8] = match &mut self.memory {
            Memory::Heap(bytes) => bytes,
            Memory::Huge(map) => map,
        };
        &mut all[self.start..][..self.length]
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
            classes[self.class].push(std::mem::replace(&mut self.memory, Memory::Heap(Vec::new())));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_is_aligned_and_is_kept_while_there_is_room() {
        let buffers = Buffers::new(5 << 20);
        for (blocks, alignment) in [(1, BLOCK), (256, BLOCK), (257, HUGE_PAGE), (1024, HUGE_PAGE)] {
            buffers.free_spares();
            let (mut first, mut second) = (buffers.take(blocks), buffers.take(blocks));
            assert_eq!((first.len(), first.as_ptr().addr() % alignment), (blocks * BLOCK, 0));
            first.fill(1);
            second.fill(2);
            drop((first, second));
            let newest_kept = if blocks == 1024 { 1 } else { 2 };
            assert_eq!(buffers.take(blocks).last(), Some(&newest_kept));
        }
    }
}
