//! Shorthand for driving a store to rest.

use std::ops::Range;
use std::sync::LazyLock;

use bytes::{Bytes, BytesMut};
use cuttle_store::device::{Content, Device};
use cuttle_store::sim::SimDisk;
use cuttle_store::{Error, Op, OpenError, Options, Piece, Store, Ticket, Transaction};
use rand::{RngCore, SeedableRng};
use rand_chacha::ChaCha8Rng;
use uuid::Uuid;

pub const CLUSTER: Uuid = Uuid::from_u128(1);
pub const STORE: Uuid = Uuid::from_u128(2);
pub const MIB: u64 = 1 << 20;

pub fn seeds(usual: u64) -> Range<u64> {
    let number = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().expect("a number"));
    number("STORE_SEED").map_or(0..number("STORE_SEEDS").unwrap_or(usual), |seed| seed..seed + 1)
}

pub fn open(disk: &SimDisk) -> Result<Store<SimDisk>, OpenError> {
    Store::open(disk.clone(), CLUSTER, STORE, Options::small())
}

pub fn transaction(object: &[u8], ops: impl IntoIterator<Item = Op>) -> Transaction {
    let mut transaction = Transaction::new();
    ops.into_iter().for_each(|op| transaction.push(Bytes::copy_from_slice(object), op));
    transaction
}

/// Bytes that differ for every seed and never repeat by block. Cheap even without optimisation.
pub fn noise(seed: u64, length: usize) -> Bytes {
    let mut period = [0; 251];
    ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut period);
    Bytes::from(period.repeat(length.div_ceil(period.len()))).slice(..length)
}

/// Blocks that start with this many random bytes, and end in zeroes.
pub fn diluted(seed: u64, length: usize, random: usize) -> Bytes {
    // Drawing is slow without optimisation. No stretch of this comes twice within a pack.
    static DRAWN: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut drawn = vec![0; 257 * 4096];
        ChaCha8Rng::seed_from_u64(0).fill_bytes(&mut drawn);
        drawn
    });
    let (mut data, first) = (vec![0; length], ChaCha8Rng::seed_from_u64(seed).next_u32() as usize);
    for (index, block) in data.chunks_mut(4096).enumerate() {
        let end = random.min(block.len());
        block[..end].copy_from_slice(&DRAWN[(first + index * 4099) % (256 * 4096)..][..end]);
    }
    data.into()
}

pub fn write(offset: u64, data: &Bytes) -> Op {
    Op::Write { offset, data: data.clone() }
}

pub fn settle(store: &mut Store<SimDisk>, disk: &SimDisk) -> Result<(), Error> {
    store.poll()?;
    while disk.step() {
        store.poll()?;
    }
    assert!(store.is_idle() && !store.is_congested(), "the store is stuck");
    Ok(())
}

/// Submits operations on one object, and waits until they are durable.
pub fn commit(
    store: &mut Store<SimDisk>,
    disk: &SimDisk,
    object: &[u8],
    ops: impl IntoIterator<Item = Op>,
) -> Result<Ticket, Error> {
    let ticket = store.submit(transaction(object, ops))?;
    settle(store, disk)?;
    assert_eq!(store.durable(), ticket);
    Ok(ticket)
}

pub fn read(store: &mut Store<SimDisk>, disk: &SimDisk, object: &[u8]) -> Result<Vec<Piece>, Error> {
    let id = store.read(object, 0..u64::MAX)?;
    settle(store, disk)?;
    let (finished, pieces) = store.take_read().expect("an idle store has finished its reads");
    assert_eq!(finished, id);
    Ok(pieces)
}

/// The bytes of pieces that have neither holes nor damage.
pub fn join(pieces: &[Piece]) -> Bytes {
    let mut joined = Vec::new();
    for piece in pieces {
        match piece {
            Piece::Data { offset, data } if *offset == joined.len() as u64 => joined.extend_from_slice(data),
            _ => panic!("a hole or damage at {}", joined.len()),
        }
    }
    joined.into()
}

/// Replaces the start of a block behind the store's back.
pub fn overwrite(disk: &SimDisk, block: u64, contents: &[u8]) {
    let media = disk.clone().attach();
    let mut aligned = aligned_block();
    media.read(block * 4096, &mut aligned).unwrap();
    aligned[..contents.len()].copy_from_slice(contents);
    media.write(Content::Metadata, vec![(block * 4096, aligned.freeze())]).unwrap();
    media.sync().unwrap();
}

/// The disk's contents, block by block. The disk must not be in use.
pub fn image(disk: &SimDisk) -> Vec<Bytes> {
    let (media, mut block) = (disk.clone().attach(), aligned_block());
    let offsets = (0..media.size()).step_by(4096);
    offsets
        .map(|offset| media.read(offset, &mut block).map(|()| Bytes::copy_from_slice(&block)).unwrap())
        .collect()
}

/// The feature flags in each copy of the superblock. Releases without compression refuse any.
pub fn features(disk: &SimDisk) -> [u8; 2] {
    let image = image(&disk.fork());
    [image[0][12], image[16][12]]
}

fn aligned_block() -> BytesMut {
    let mut memory = BytesMut::zeroed(2 * 4096);
    let mut block = memory.split_off(memory.as_ptr().align_offset(4096));
    block.truncate(4096);
    block
}
