//! A disk in memory that misbehaves on request, and the same way for the same seed.
//!
//! Asynchronous I/O and checkpoints stay pending until [`SimDisk::step`]; call [`crate::Store::poll`] after
//! it. A store that was open during a crash, power loss, wipe or restore must only be dropped.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use bytes::Bytes;
use rand::seq::{IteratorRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::buffer::lock;
use crate::device::{Completion, Content, Device, Job, Media, Request};
use crate::{BLOCK, BLOCK_U64};

const SECTOR: usize = 512;
static ZEROES: [u8; BLOCK] = [0; BLOCK];

/// A handle: clones share one disk.
#[derive(Clone)]
pub struct SimDisk(Arc<Mutex<State>>);

struct State {
    image: Image,
    rng: ChaCha8Rng,
    pending: Vec<(u64, Pending)>,
    finished: Vec<Completion>,
    misdirect: bool,
    fail_sync: bool,
    /// Writes and syncs left until everything fails.
    fuse: Option<u64>,
}

#[derive(Clone, Default)]
struct Image {
    size: u64,
    /// What a read returns.
    visible: BTreeMap<u64, Bytes>,
    /// What a power loss cannot take.
    durable: BTreeMap<u64, Bytes>,
    /// The volatile cache: (serial, block, contents), oldest first.
    unsynced: Vec<(u64, u64, Bytes)>,
    serial: u64,
    data_blocks: BTreeSet<u64>,
    unreadable: BTreeSet<u64>,
}

enum Pending {
    /// With the serial at its start: a sync covers only the writes that had finished by then.
    Request(Request, u64),
    Job(Job),
}

/// Weak, since a pending checkpoint holds one and the disk holds the checkpoint.
struct SimMedia(Weak<Mutex<State>>);

impl SimDisk {
    pub fn new(size: u64, seed: u64) -> Self {
        Self::from_image(Image { size, ..Image::default() }, ChaCha8Rng::seed_from_u64(seed))
    }

    fn from_image(image: Image, rng: ChaCha8Rng) -> Self {
        let (pending, finished) = (Vec::new(), Vec::new());
        let state = State { image, rng, pending, finished, misdirect: false, fail_sync: false, fuse: None };
        Self(Arc::new(Mutex::new(state)))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.0)
    }

    /// Completes some pending I/O, at least one request, in seeded order. Returns whether any was pending.
    pub fn step(&self) -> bool {
        let mut state = self.state();
        let pending = state.pending.len();
        if pending == 0 {
            return false;
        }
        for _ in 0..state.rng.random_range(1..=pending as u32) {
            let left = state.pending.len() as u32;
            let chosen = state.rng.random_range(0..left);
            let completion = match state.pending.swap_remove(chosen as usize) {
                (token, Pending::Request(mut request, serial)) => {
                    let result = state.perform(&mut request, serial);
                    request.complete(token, result)
                }
                (token, Pending::Job(job)) => {
                    drop(state);
                    job();
                    state = self.state();
                    Completion { token, result: Ok(None) }
                }
            };
            state.finished.push(completion);
        }
        true
    }

    pub fn has_pending(&self) -> bool {
        !self.state().pending.is_empty()
    }

    /// The process dies. The volatile cache survives, and each pending write may have reached it.
    pub fn crash(&self) {
        let mut state = self.state();
        state.fuse = None;
        state.finished.clear();
        for (_, pending) in std::mem::take(&mut state.pending) {
            let (content, offset, data) = match pending {
                Pending::Request(Request::Write { offset, data }, _) => (Content::Data, offset, data),
                Pending::Request(Request::Commit { offset, data }, _) => (Content::Metadata, offset, data),
                _ => continue,
            };
            if state.rng.random_bool(0.7) {
                state.image.write(content, offset, &data);
            }
        }
    }

    /// The machine dies. Unsynced and pending writes are kept, dropped, torn or reordered.
    pub fn power_loss(&self) {
        self.crash();
        let State { image, rng, .. } = &mut *self.state();
        let mut unsynced = std::mem::take(&mut image.unsynced);
        unsynced.shuffle(rng);
        let survival = [0.0, 0.5, 0.9, 1.0][rng.random_range(0..4_u8) as usize];
        for (_, block, contents) in unsynced {
            if rng.random_bool(survival) {
                image.durable.insert(block, contents);
            } else if rng.random_bool(survival / 2.0) {
                let mut torn = image.durable.get(&block).map_or(ZEROES.to_vec(), |old| old.to_vec());
                for (old, new) in torn.chunks_mut(SECTOR).zip(contents.chunks(SECTOR)) {
                    if rng.random() {
                        old.copy_from_slice(new);
                    }
                }
                image.durable.insert(block, torn.into());
            }
        }
        image.visible = image.durable.clone();
    }

    /// After `count` more writes and syncs, all I/O fails until the next crash or power loss. This stops a
    /// store in the middle of a blocking call, such as a checkpoint or opening.
    pub fn fail_after(&self, count: u64) {
        self.state().fuse = Some(count);
    }

    /// Flips a bit in a block that was last written with objects' data. Returns whether there was one.
    pub fn rot_data_block(&self) -> bool {
        let State { image, rng, .. } = &mut *self.state();
        image.data_blocks.iter().copied().choose(rng).map(|block| image.rot(block, rng)).is_some()
    }

    /// Flips a bit in any written block. Returns whether there was one.
    pub fn rot_any_block(&self) -> bool {
        let State { image, rng, .. } = &mut *self.state();
        image.visible.keys().copied().choose(rng).map(|block| image.rot(block, rng)).is_some()
    }

    /// Makes reads of a block of objects' data fail until it is written. Returns whether there was one.
    pub fn break_data_block(&self) -> bool {
        let State { image, rng, .. } = &mut *self.state();
        image.data_blocks.iter().copied().choose(rng).map(|block| image.unreadable.insert(block)).is_some()
    }

    /// The next write reports success, but lands on other written blocks.
    pub fn misdirect_next_write(&self) {
        self.state().misdirect = true;
    }

    /// The next sync or commit fails. What it covered stays readable, but never becomes durable.
    pub fn fail_next_sync(&self) {
        self.state().fail_sync = true;
    }

    /// Replaces the disk with a blank one.
    pub fn wipe(&self) {
        let size = self.state().image.size;
        self.replace(Image { size, ..Image::default() });
    }

    /// An independent disk with the same contents and volatile cache, and nothing pending.
    pub fn fork(&self) -> Self {
        let state = self.state();
        Self::from_image(state.image.clone(), state.rng.clone())
    }

    /// Goes back to the contents of a fork.
    pub fn restore(&self, fork: &Self) {
        let image = fork.state().image.clone();
        self.replace(image);
    }

    fn replace(&self, image: Image) {
        self.crash();
        let mut state = self.state();
        (state.image, state.misdirect, state.fail_sync) = (image, false, false);
    }

    /// The bytes that a sparse file with these contents would occupy.
    pub fn occupied_bytes(&self) -> u64 {
        self.state().image.visible.len() as u64 * BLOCK_U64
    }
}

impl Image {
    fn write(&mut self, content: Content, offset: u64, data: &[u8]) {
        self.check(offset, data);
        self.serial += 1;
        for (block, contents) in (offset / BLOCK_U64..).zip(data.chunks(BLOCK)) {
            let contents = Bytes::copy_from_slice(contents);
            self.visible.insert(block, contents.clone());
            self.unsynced.push((self.serial, block, contents));
            self.unreadable.remove(&block);
            match content {
                Content::Data => self.data_blocks.insert(block),
                Content::Metadata => self.data_blocks.remove(&block),
            };
        }
    }

    /// Holds the store to the rules of direct I/O.
    fn check(&self, offset: u64, memory: &[u8]) {
        let aligned =
            (offset | memory.len() as u64 | memory.as_ptr().addr() as u64).is_multiple_of(BLOCK_U64);
        assert!(aligned && offset + memory.len() as u64 <= self.size, "unaligned or stray I/O at {offset}");
    }

    fn rot(&mut self, block: u64, rng: &mut ChaCha8Rng) {
        let bit = rng.random_range(0..BLOCK as u32 * 8);
        let cached = self.unsynced.iter_mut().filter(|entry| entry.1 == block).map(|entry| &mut entry.2);
        for contents in cached.chain(self.visible.get_mut(&block)).chain(self.durable.get_mut(&block)) {
            let mut rotten = contents.to_vec();
            rotten[bit as usize / 8] ^= 1 << (bit % 8);
            *contents = rotten.into();
        }
    }
}

impl State {
    fn perform(&mut self, request: &mut Request, serial: u64) -> io::Result<()> {
        match request {
            Request::Read { offset, buffer } => self.read(*offset, buffer),
            Request::Write { offset, data } => self.write(Content::Data, *offset, data).map(drop),
            Request::Commit { offset, data } => {
                let first = self.write(Content::Metadata, *offset, data)? / BLOCK_U64;
                let blocks = first..first + (data.len() / BLOCK) as u64;
                self.sync(|_, block| blocks.contains(&block))
            }
            Request::Sync => self.sync(|written, _| written <= serial),
            Request::Discard { offset, length } => {
                self.burn_fuse()?;
                let (image, blocks) = (&mut self.image, *offset / BLOCK_U64..(*offset + *length) / BLOCK_U64);
                image.unsynced.retain(|(_, block, _)| !blocks.contains(block));
                for block in blocks {
                    image.visible.remove(&block);
                    image.durable.remove(&block);
                    image.data_blocks.remove(&block);
                }
                Ok(())
            }
        }
    }

    fn burn_fuse(&mut self) -> io::Result<()> {
        if let Some(left) = &mut self.fuse {
            *left = left.checked_sub(1).ok_or_else(failure)?;
        }
        Ok(())
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.image.check(offset, buffer);
        for (block, target) in (offset / BLOCK_U64..).zip(buffer.chunks_mut(BLOCK)) {
            if self.image.unreadable.contains(&block) {
                return Err(failure());
            }
            target.copy_from_slice(self.image.visible.get(&block).map_or(&ZEROES, |contents| contents));
        }
        Ok(())
    }

    /// Returns the offset at which the write landed.
    fn write(&mut self, mut content: Content, mut offset: u64, data: &[u8]) -> io::Result<u64> {
        self.burn_fuse()?;
        if std::mem::take(&mut self.misdirect) {
            let last = (self.image.size - data.len() as u64) / BLOCK_U64;
            let victim = self.image.visible.keys().copied().choose(&mut self.rng).unwrap_or(last);
            (content, offset) = (Content::Metadata, victim.min(last) * BLOCK_U64);
        }
        self.image.write(content, offset, data);
        Ok(offset)
    }

    fn sync(&mut self, covers: impl Fn(u64, u64) -> bool) -> io::Result<()> {
        self.burn_fuse()?;
        let covered = self.image.unsynced.extract_if(.., |(serial, block, _)| covers(*serial, *block));
        if std::mem::take(&mut self.fail_sync) {
            covered.for_each(drop);
            return Err(failure());
        }
        self.image.durable.extend(covered.map(|(_, block, contents)| (block, contents)));
        Ok(())
    }
}

fn failure() -> io::Error {
    io::Error::from_raw_os_error(libc::EIO)
}

impl Device for SimDisk {
    fn attach(&mut self) -> Arc<dyn Media> {
        // Whatever an earlier store left unfinished died with it.
        let mut state = self.state();
        state.pending.clear();
        state.finished.clear();
        Arc::new(SimMedia(Arc::downgrade(&self.0)))
    }

    fn start(&mut self, token: u64, request: Request) {
        let mut state = self.state();
        let serial = state.image.serial;
        state.pending.push((token, Pending::Request(request, serial)));
    }

    fn spawn(&mut self, token: u64, job: Job) {
        self.state().pending.push((token, Pending::Job(job)));
    }

    fn dispatch(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn reap(&mut self, completions: &mut Vec<Completion>) {
        completions.append(&mut self.state().finished);
    }

    fn wait(&mut self) -> io::Result<()> {
        // With nothing pending or finished, the disk was crashed under the store.
        if self.step() || !self.state().finished.is_empty() { Ok(()) } else { Err(failure()) }
    }
}

impl SimMedia {
    fn with<T>(&self, action: impl FnOnce(&mut State) -> T) -> T {
        action(&mut lock(&self.0.upgrade().expect("a store holds its disk")))
    }
}

impl Media for SimMedia {
    fn size(&self) -> u64 {
        self.with(|state| state.image.size)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.with(|state| state.read(offset, buffer))
    }

    fn write(&self, content: Content, pieces: Vec<(u64, Bytes)>) -> io::Result<()> {
        self.with(|state| {
            pieces.iter().try_for_each(|(offset, data)| state.write(content, *offset, data).map(drop))
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.with(|state| state.sync(|_, _| true))
    }

    fn random(&self) -> u64 {
        self.with(|state| state.rng.random())
    }
}
