//! What clients ask, and a model of what an object must then hold.
//!
//! An object's data is a row of cells that ignore block boundaries. Each write has a stamp, from which
//! the bytes of its cells follow, so a read shows which write each cell came from, or that none did.

use bytes::Bytes;
use cuttle_proto::v1::{self, condition, request::Action, step};
use rand::Rng;

const CELLS: usize = 24;
const KEYS: usize = 3;
const ATTRIBUTE: Bytes = Bytes::from_static(b"a");

pub type Stamp = u32;

#[derive(Clone, Debug, Default, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Contents {
    exists: bool,
    /// The cell at which it ends, unless it has no size at all.
    end: Option<usize>,
    /// 0 for zeroes.
    cells: [Stamp; CELLS],
    attribute: Option<Stamp>,
    keys: [Option<Stamp>; KEYS],
}

#[derive(Clone, Debug)]
pub struct Write {
    stamp: Stamp,
    /// The attribute that it expects.
    condition: Option<Option<Stamp>>,
    changes: Vec<Change>,
}

#[derive(Clone, Copy, Debug)]
enum Change {
    Fill(usize, usize),
    Zero(usize, usize),
    Truncate(usize),
    Remove,
    Attribute(bool),
    Key(usize, bool),
}

/// Where an object's cells lie.
#[derive(Clone, Copy)]
pub struct Grid {
    start: usize,
    cell_bytes: usize,
}

impl Grid {
    /// Every third object straddles the size at which objects are copied in parts.
    pub fn new(object: usize, cell_bytes: usize) -> Self {
        Self {
            start: if object.is_multiple_of(3) { (4 << 20) - CELLS / 2 * cell_bytes } else { 0 },
            cell_bytes,
        }
    }

    fn offset(self, cell: usize) -> u64 {
        (self.start + cell * self.cell_bytes) as u64
    }

    fn cell(self, stamp: Stamp, cell: usize) -> Vec<u8> {
        if stamp == 0 {
            vec![0; self.cell_bytes]
        } else {
            [stamp, cell as u32].map(u32::to_le_bytes).concat().repeat(self.cell_bytes / 8)
        }
    }
}

fn value(stamp: Stamp) -> Bytes {
    stamp.to_le_bytes().to_vec().into()
}

fn stamp_of(bytes: &[u8]) -> Option<Stamp> {
    Some(Stamp::from_le_bytes(*bytes.first_chunk()?))
}

impl Write {
    pub fn draw(rng: &mut impl Rng, stamp: Stamp, seen: &Contents) -> Self {
        let change = |rng: &mut dyn rand::RngCore| {
            let first = rng.random_range(0..CELLS);
            let end = (first + if rng.random_bool(0.85) { rng.random_range(1..4) } else { CELLS }).min(CELLS);
            match rng.random_range(0..24) {
                0 => Change::Remove,
                1 => Change::Truncate(first),
                2..=3 => Change::Zero(first, end),
                4..=5 => Change::Attribute(rng.random_bool(0.8)),
                6..=9 => Change::Key(first % KEYS, rng.random_bool(0.7)),
                _ => Change::Fill(first, end),
            }
        };
        let mut changes: Vec<_> = (0..rng.random_range(1..3)).map(|_| change(rng)).collect();
        // A compare-and-swap that ran twice would report that it had failed.
        let condition = rng.random_bool(0.3).then_some(seen.attribute);
        changes.extend(condition.map(|_| Change::Attribute(true)));
        Self { stamp, condition, changes }
    }

    pub fn action(&self, grid: Grid) -> Action {
        let key = |index: usize| Bytes::from(vec![index as u8]);
        let step = |change: &Change| match *change {
            Change::Fill(first, end) => {
                let data: Vec<_> = (first..end).map(|cell| grid.cell(self.stamp, cell)).collect();
                step::Kind::Write(v1::Extent { offset: grid.offset(first), data: data.concat().into() })
            }
            Change::Zero(first, end) => step::Kind::Zero(v1::Range {
                offset: grid.offset(first),
                length: ((end - first) * grid.cell_bytes) as u64,
            }),
            Change::Truncate(end) => step::Kind::Truncate(grid.offset(end + 1)),
            Change::Remove => step::Kind::Remove(true),
            Change::Attribute(true) => {
                step::Kind::SetAttribute(v1::Pair { key: ATTRIBUTE, value: value(self.stamp) })
            }
            Change::Attribute(false) => step::Kind::RemoveAttribute(ATTRIBUTE),
            Change::Key(index, true) => {
                step::Kind::SetKey(v1::Pair { key: key(index), value: value(self.stamp) })
            }
            Change::Key(index, false) => step::Kind::RemoveKey(key(index)),
        };
        let expect = |stamp: Option<Stamp>| {
            condition::Kind::Attribute(v1::Expected { key: ATTRIBUTE, value: stamp.map(value) })
        };
        Action::Write(v1::Write {
            conditions: self
                .condition
                .into_iter()
                .map(|stamp| v1::Condition { kind: Some(expect(stamp)) })
                .collect(),
            steps: self.changes.iter().map(|change| v1::Step { kind: Some(step(change)) }).collect(),
            ..v1::Write::default()
        })
    }

    /// The contents afterwards, unless its condition fails.
    pub fn apply(&self, before: &Contents) -> Option<Contents> {
        if self.condition.is_some_and(|expected| expected != before.attribute) {
            return None;
        }
        let mut after = before.clone();
        for &change in &self.changes {
            match change {
                Change::Fill(first, end) => {
                    after.cells[first..end].fill(self.stamp);
                    after.end = after.end.max(Some(end));
                }
                Change::Zero(first, end) => after.cells[first..end].fill(0),
                Change::Truncate(end) => {
                    after.cells[end + 1..].fill(0);
                    after.end = Some(end + 1);
                }
                Change::Remove => after = Contents::default(),
                Change::Attribute(set) => after.attribute = set.then_some(self.stamp),
                Change::Key(index, set) => after.keys[index] = set.then_some(self.stamp),
            }
            after.exists |= matches!(
                change,
                Change::Fill(..) | Change::Truncate(_) | Change::Attribute(true) | Change::Key(_, true)
            );
        }
        Some(after)
    }
}

pub fn read_action(grid: Grid) -> Action {
    let data = Some(v1::Range { offset: grid.offset(0), length: (CELLS * grid.cell_bytes) as u64 });
    Action::Read(v1::Read {
        data,
        attributes: true,
        scan: Some(v1::KeyScan::default()),
        ..v1::Read::default()
    })
}

/// What a reply to [`read_action`] shows, unless it has bytes that no write made.
pub fn observe(grid: Grid, reply: &v1::Reply) -> Option<Contents> {
    let mut data = vec![0; CELLS * grid.cell_bytes];
    for extent in &reply.extents {
        let start = extent.offset.checked_sub(grid.offset(0))? as usize;
        data.get_mut(start..start + extent.data.len())?.copy_from_slice(&extent.data);
    }
    let mut contents = Contents {
        exists: reply.version.is_some_and(|version| version.sequence != 0),
        ..Contents::default()
    };
    for (cell, bytes) in data.chunks(grid.cell_bytes).enumerate() {
        contents.cells[cell] = stamp_of(bytes).filter(|&stamp| bytes == grid.cell(stamp, cell))?;
    }
    if reply.size != 0 {
        contents.end = Some((1..=CELLS).find(|&end| grid.offset(end) == reply.size)?);
    }
    contents.attribute = reply.attributes.first().and_then(|pair| stamp_of(&pair.value));
    for pair in &reply.keys {
        *contents.keys.get_mut(usize::from(*pair.key.first()?))? = stamp_of(&pair.value);
    }
    Some(contents)
}
