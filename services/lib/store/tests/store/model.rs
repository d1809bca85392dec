//! What a store should hold, kept the obvious way, and random transactions to change it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use cuttle_store::sim::SimDisk;
use cuttle_store::{Codec, Error, Op, Piece, Stat, Store, Transaction};
use rand::Rng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use crate::support::{diluted, noise, read};

/// Three chunks of the index, so that ranges cross their ends.
pub const SPAN: usize = 384 << 10;
const HOLE: u8 = 0;
const DATA: u8 = 1;
const DAMAGED: u8 = 2;

#[derive(Clone, Default)]
pub struct Model(pub BTreeMap<Bytes, Rc<Object>>);

#[derive(Clone)]
pub struct Object {
    tag: [u8; 16],
    size: usize,
    data: Vec<u8>,
    /// One for each byte.
    states: Vec<u8>,
    attributes: BTreeMap<Bytes, Bytes>,
    keys: BTreeMap<Bytes, Bytes>,
}

/// Whether data may read as damaged although no transaction said so.
#[derive(Clone, Copy, PartialEq)]
pub enum Faults {
    None,
    Injected,
}

impl Default for Object {
    fn default() -> Self {
        let (attributes, keys) = Default::default();
        Self { tag: [0; 16], size: 0, data: vec![0; SPAN], states: vec![HOLE; SPAN], attributes, keys }
    }
}

impl Object {
    fn mark(&mut self, range: Range<usize>, state: u8) {
        let range = range.start.min(SPAN)..range.end.min(SPAN);
        self.states[range.clone()].copy_from_slice(&[state].repeat(range.len()));
    }

    fn is_all(&self, range: Range<usize>, state: u8) -> bool {
        self.states[range.clone()] == [state].repeat(range.len())
    }

    fn apply(&mut self, op: &Op) {
        match op.clone() {
            Op::Tag(tag) => self.tag = tag,
            Op::Write { data, .. } if data.is_empty() => {}
            Op::Write { offset, data } => {
                let range = offset as usize..offset as usize + data.len();
                self.data[range.clone()].copy_from_slice(&data);
                self.size = self.size.max(range.end);
                self.mark(range, DATA);
            }
            Op::Zero { offset, length } => self.mark(offset as usize..(offset + length) as usize, HOLE),
            Op::Damage { offset, length } => self.mark(offset as usize..(offset + length) as usize, DAMAGED),
            Op::Truncate(size) => {
                self.size = size as usize;
                self.mark(self.size..SPAN, HOLE);
            }
            Op::SetAttribute(name, value) => drop(self.attributes.insert(name, value)),
            Op::RemoveAttribute(name) => drop(self.attributes.remove(&name)),
            Op::SetKey(name, value) => drop(self.keys.insert(name, value)),
            Op::RemoveKey(name) => drop(self.keys.remove(&name)),
            Op::RemoveKeys { from, until } => self.keys.retain(|name, _| !is_between(name, &from, &until)),
            other => panic!("the model lacks {other:?}"),
        }
    }

    fn stat(&self) -> Stat {
        let blocks = self.states.chunks(4096).filter(|block| *block != [HOLE; 4096]).count() as u64;
        Stat { tag: self.tag, size: self.size as u64, allocated: blocks * 4096, stored: blocks * 4096 }
    }

    /// Returns whether the pieces show damage that no transaction asked for.
    pub fn check_read(&self, range: Range<u64>, pieces: &[Piece], faults: Faults) -> bool {
        let end = range.end.min(self.size as u64) as usize;
        let (mut done, mut harmed) = ((range.start as usize).min(end), false);
        for piece in pieces {
            let part = match piece {
                Piece::Data { offset, data } => {
                    let part = *offset as usize..*offset as usize + data.len();
                    assert!(
                        self.is_all(part.clone(), DATA) && self.data[part.clone()] == *data,
                        "wrong bytes in {part:?}"
                    );
                    part
                }
                Piece::Damaged { offset, length } => {
                    let part = *offset as usize..(offset + length) as usize;
                    harmed |= !self.is_all(part.clone(), DAMAGED);
                    assert!(!self.states[part.clone()].contains(&HOLE), "a hole is damaged in {part:?}");
                    part
                }
            };
            assert!(
                done <= part.start && part.start < part.end && part.end <= end,
                "{part:?} is out of place"
            );
            assert!(self.is_all(done..part.start, HOLE), "data is missing before {part:?}");
            done = part.end;
        }
        assert!(self.is_all(done..end, HOLE), "data is missing after {done}");
        assert!(!harmed || faults == Faults::Injected, "good data reads as damaged");
        harmed
    }

    fn check_allocated(&self, ranges: &[Range<u64>]) {
        let mut done = 0;
        for range in ranges.iter().map(|range| range.start as usize..range.end as usize) {
            assert!(done == 0 || done < range.start, "allocated ranges touch");
            assert!(self.is_all(done..range.start, HOLE) && !self.states[range.clone()].contains(&HOLE));
            done = range.end;
        }
        assert!(self.is_all(done..self.size, HOLE));
    }
}

impl Model {
    pub fn apply(&mut self, object: &Bytes, op: &Op) {
        match op {
            Op::Remove => drop(self.0.remove(object)),
            _ => Rc::make_mut(self.0.entry(object.clone()).or_default()).apply(op),
        }
    }

    /// Applies a random transaction, and returns it.
    pub fn change(&mut self, rng: &mut ChaCha8Rng, compresses: bool) -> Transaction {
        let (mut transaction, mut object) = (Transaction::new(), object_name(rng));
        if compresses {
            transaction.compress(
                *[None, Some(Codec::Lz4), Some(Codec::Lz4), Some(Codec::Zstd)].choose(rng).unwrap(),
            );
        }
        for _ in 0..*[1, 1, 2, 3, 5, 12].choose(rng).unwrap() {
            if rng.random_bool(0.3) {
                object = object_name(rng);
            }
            for mut op in random_ops(rng) {
                // Packs of every size, and data that makes none.
                if compresses && let Op::Write { offset, data } = &mut op {
                    let length = if rng.random_bool(0.2) {
                        (100 << 10).min(SPAN - *offset as usize)
                    } else {
                        data.len()
                    };
                    *data =
                        diluted(rng.random(), length, *[100, 1000, 2000, 3300, 4096].choose(rng).unwrap());
                }
                self.apply(&object, &op);
                transaction.push(object.clone(), op);
            }
        }
        transaction
    }

    /// Compares everything. Returns whether any data was harmed.
    pub fn check(&self, store: &mut Store<SimDisk>, disk: &SimDisk, faults: Faults) -> Result<bool, Error> {
        let listing: Vec<_> = self.0.iter().map(|(name, object)| (name.clone(), object.stat())).collect();
        assert!(
            store.list(b"", b"", usize::MAX)?.into_iter().map(|(name, stat)| (name, plain(stat))).eq(listing),
            "listings differ"
        );
        let mut harmed = false;
        for (name, object) in &self.0 {
            assert!(store.attributes(name)?.into_iter().eq(object.attributes.clone()), "attributes differ");
            assert!(
                store.keys(name, b"", b"", usize::MAX)?.into_iter().eq(object.keys.clone()),
                "keys differ"
            );
            object.check_allocated(&store.allocated(name, 0..u64::MAX)?);
            harmed |= object.check_read(0..u64::MAX, &read(store, disk, name)?, faults);
        }
        Ok(harmed)
    }

    /// Compares the answers to a few random questions that need no polling.
    pub fn probe(&self, store: &mut Store<SimDisk>, rng: &mut ChaCha8Rng) -> Result<(), Error> {
        let (name, until, limit) = (object_name(rng), bound(rng, object_name), rng.random_range(0..20));
        let listed = self.0.keys().filter(|other| is_between(other, &name, &until)).take(limit);
        assert!(store.list(&name, &until, limit)?.iter().map(|(name, _)| name).eq(listed), "listings differ");

        let object = self.0.get(&name);
        assert_eq!(store.stat(&name)?.map(plain), object.map(|object| object.stat()));
        let (from, until) = (key_name(rng), bound(rng, key_name));
        assert_eq!(store.value(&name, &from)?.as_ref(), object.and_then(|object| object.keys.get(&from)));
        let keys =
            object.iter().flat_map(|object| &object.keys).filter(|(key, _)| is_between(key, &from, &until));
        let found = store.keys(&name, &from, &until, limit)?;
        assert!(found.iter().map(|(key, value)| (key, value)).eq(keys.take(limit)), "ranges of keys differ");
        Ok(())
    }
}

/// As it would be without compression, of which the model knows nothing.
fn plain(stat: Stat) -> Stat {
    assert!(stat.stored <= stat.allocated && (stat.stored > 0 || stat.allocated == 0), "{stat:?}");
    Stat { stored: stat.allocated, ..stat }
}

fn is_between(name: &[u8], from: &[u8], until: &[u8]) -> bool {
    from <= name && (until.is_empty() || name < until)
}

fn bound(rng: &mut ChaCha8Rng, name: fn(&mut ChaCha8Rng) -> Bytes) -> Bytes {
    if rng.random_bool(0.2) { Bytes::new() } else { name(rng) }
}

pub fn object_name(rng: &mut ChaCha8Rng) -> Bytes {
    let names: [&'static [u8]; 6] = [b"", b"a", b"a\0", b"b", &[b'c'; 1400], &[0xff; 2]];
    Bytes::from_static(names.choose(rng).unwrap())
}

/// Long names make the tree deep with few entries.
fn key_name(rng: &mut ChaCha8Rng) -> Bytes {
    let byte = rng.random_range(0..=255_u8);
    [byte].repeat([1, 2, 30, 300, 1400, 1, 0, 9][usize::from(byte % 8)]).into()
}

pub fn random_range(rng: &mut ChaCha8Rng) -> Range<u64> {
    let unit = *[1, 512, 4096, 4096].choose(rng).unwrap();
    let span = *[20 << 10, 150 << 10, SPAN as u64].choose(rng).unwrap();
    let longest = *[100, 4096, 4096, 12 << 10, 40 << 10, 200 << 10].choose(rng).unwrap();
    let start = rng.random_range(0..span) / unit * unit;
    start..(start + rng.random_range(0..=longest as u64).next_multiple_of(unit)).min(SPAN as u64)
}

fn random_ops(rng: &mut ChaCha8Rng) -> Vec<Op> {
    let Range { start: offset, end } = random_range(rng);
    let length = end - offset;
    let value = |rng: &mut ChaCha8Rng| {
        let longest = if rng.random_bool(0.01) {
            128 << 10
        } else {
            *[0, 20, 100, 100, 700, 5000].choose(rng).unwrap()
        };
        noise(rng.random(), rng.random_range(longest / 2..=longest))
    };
    vec![match rng.random_range(0..100) {
        0..40 => Op::Write { offset, data: noise(rng.random(), length as usize) },
        40..48 => Op::Zero { offset, length },
        48..51 => Op::Damage { offset, length },
        51..54 => Op::Truncate(end),
        54..56 => Op::Remove,
        56..62 => Op::Tag(rng.random()),
        62..67 => Op::SetAttribute(key_name(rng), value(rng)),
        67..70 => Op::RemoveAttribute(key_name(rng)),
        70..84 => Op::SetKey(key_name(rng), value(rng)),
        84..88 => return (0..20).map(|_| Op::SetKey(key_name(rng), value(rng))).collect(),
        88..94 => Op::RemoveKey(key_name(rng)),
        _ => Op::RemoveKeys { from: bound(rng, key_name), until: bound(rng, key_name) },
    }]
}
