//! What a successor needs to go on with this client's session, after a kill at any moment.
//!
//! Invariant: whatever has been answered is durable or has a record here. A tagged call's outcome stays on
//! record until its caller has settled it, so a successor that is asked again does not run it twice.
//!
//! A record is `length: u32 | Record | data`. The successor may be a later version: only add fields.

use std::io;
use std::os::fd::OwnedFd;

use bytes::{Buf, Bytes};
use cuttle_proto::fs as wire;
use prost::Message;
use rustc_hash::FxHashMap;

use crate::slots::{Slot, Slots};

/// Where a record is, if a ledger is kept.
pub type Place = Option<Slot>;

#[derive(Clone, PartialEq, Message)]
struct Envelope {
    #[prost(oneof = "Record", tags = "1, 2, 3, 4, 5, 6, 7, 8")]
    record: Option<Record>,
    #[prost(uint64, tag = "15")]
    tag: u64,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub enum Record {
    #[prost(message, tag = "1")]
    Session(SessionRecord),
    #[prost(message, tag = "2")]
    Deferred(DeferredRecord),
    /// A change that may have run.
    #[prost(message, tag = "3")]
    Call(wire::Call),
    /// Its data follows the record.
    #[prost(message, tag = "4")]
    Write(WriteRecord),
    #[prost(message, tag = "5")]
    Open(OpenRecord),
    #[prost(message, tag = "6")]
    Locker(LockerRecord),
    #[prost(message, tag = "7")]
    Receipt(Outcome),
    /// The inode in `number` has lost changes, and no sync has said so yet.
    #[prost(message, tag = "8")]
    Lost(Outcome),
}

#[derive(Clone, PartialEq, Message)]
pub struct SessionRecord {
    /// For the next stream.
    #[prost(message, required, tag = "1")]
    pub hello: wire::Hello,
    #[prost(uint32, tag = "2")]
    pub pool: u32,
    /// Counts the processes that have had this ledger, so that they never share a call's id.
    #[prost(uint64, tag = "3")]
    pub incarnation: u64,
    /// [`Options`](crate::Options), in JSON.
    #[prost(string, tag = "4")]
    pub options: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct DeferredRecord {
    #[prost(message, required, tag = "1")]
    pub deferred: wire::Deferred,
    /// The inodes whose leases it needs.
    #[prost(uint64, repeated, tag = "2")]
    pub inodes: Vec<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub struct WriteRecord {
    /// The number, sizes and times of the file after the write.
    #[prost(message, required, tag = "1")]
    pub inode: wire::Inode,
    #[prost(uint64, tag = "2")]
    pub offset: u64,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct OpenRecord {
    #[prost(uint64, tag = "1")]
    pub handle: u64,
    #[prost(uint64, tag = "2")]
    pub inode: u64,
    /// Whether it has lost data or a lock, so that its I/O fails.
    #[prost(bool, tag = "3")]
    pub broken: bool,
}

/// An owner that may hold locks on an inode, and the handle through which it last asked.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct LockerRecord {
    #[prost(uint64, tag = "1")]
    pub inode: u64,
    #[prost(uint64, tag = "2")]
    pub owner: u64,
    #[prost(bool, tag = "3")]
    pub flock: bool,
    #[prost(uint64, tag = "4")]
    pub handle: u64,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Outcome {
    #[prost(int32, tag = "1")]
    pub errno: i32,
    /// The inode that was created.
    #[prost(uint64, tag = "2")]
    pub number: u64,
}

/// A record that a predecessor left.
pub struct Found {
    pub place: Place,
    pub record: Record,
    pub tag: u64,
    pub data: Bytes,
}

/// Does nothing unless it was created or opened.
#[derive(Default)]
pub struct Ledger {
    slots: Option<Slots>,
    unsettled: FxHashMap<u64, Unsettled>,
}

#[derive(Default)]
struct Unsettled {
    outcome: Option<Outcome>,
    receipt: Place,
    inherited: bool,
}

impl Ledger {
    pub fn create() -> io::Result<Self> {
        Ok(Self { slots: Some(Slots::create()?), ..Self::default() })
    }

    /// Also returns every record but the receipts, oldest first.
    pub fn open(file: OwnedFd) -> io::Result<(Self, Vec<Found>)> {
        let (slots, records) = Slots::open(file)?;
        let (mut ledger, mut all) = (Self { slots: Some(slots), ..Self::default() }, Vec::new());
        for (slot, bytes) in records {
            let found =
                decode(slot, bytes).ok_or_else(|| io::Error::other("a record is damaged or too new"))?;
            ledger.note(&found.record, found.tag, true);
            match (&found.record, ledger.unsettled.get_mut(&found.tag)) {
                (Record::Receipt(_), Some(unsettled)) => unsettled.receipt = found.place,
                _ => all.push(found),
            }
        }
        Ok((ledger, all))
    }

    pub fn descriptor(&self) -> io::Result<Option<OwnedFd>> {
        self.slots.as_ref().map(Slots::descriptor).transpose()
    }

    /// Takes a function, so that a client without a ledger builds no record.
    pub fn put(&mut self, tag: u64, record: impl FnOnce() -> Record, data: &[u8]) -> Place {
        self.slots.as_ref()?;
        let record = record();
        self.note(&record, tag, false);
        let envelope = Envelope { record: Some(record), tag };
        let mut head = (envelope.encoded_len() as u32).to_le_bytes().to_vec();
        envelope.encode(&mut head).expect("a vector grows");
        self.attempt(|slots| slots.put(&head, data))
    }

    pub fn free(&mut self, place: Place) {
        if let Some(slot) = place {
            self.attempt(|slots| slots.free(slot));
        }
    }

    /// Frees a tagged record. `outcome` is that of a call; other records had theirs from the start.
    pub fn retire(&mut self, place: Place, tag: u64, outcome: Option<Outcome>) {
        if let Some(unsettled) = self.unsettled.get(&tag).filter(|unsettled| unsettled.receipt.is_none()) {
            let outcome = unsettled.outcome.or(outcome).unwrap_or_default();
            let receipt = self.put(tag, || Record::Receipt(outcome), &[]);
            self.unsettled.entry(tag).and_modify(|unsettled| unsettled.receipt = receipt);
        }
        self.free(place);
    }

    /// `None` if no call with this tag has begun, and `Some(None)` while it runs.
    pub fn outcome(&self, tag: u64) -> Option<Option<Outcome>> {
        self.unsettled.get(&tag).map(|unsettled| unsettled.outcome)
    }

    pub fn settle(&mut self, tag: u64) {
        if let Some(unsettled) = self.unsettled.remove(&tag) {
            self.free(unsettled.receipt);
        }
    }

    /// Forgets the finished calls of a predecessor, whose callers had their answers or would have asked again.
    pub fn settle_inherited(&mut self) {
        let finished =
            |_: &u64, unsettled: &mut Unsettled| unsettled.inherited && unsettled.outcome.is_some();
        for (_, unsettled) in self.unsettled.extract_if(finished).collect::<Vec<_>>() {
            self.free(unsettled.receipt);
        }
    }

    pub fn trim(&mut self) {
        self.attempt(Slots::trim);
    }

    fn note(&mut self, record: &Record, tag: u64, inherited: bool) {
        if tag == 0 {
            return;
        }
        let outcome = match record {
            Record::Call(_) => None,
            Record::Receipt(outcome) => Some(*outcome),
            Record::Deferred(DeferredRecord { deferred, .. }) => {
                match deferred.change.as_ref().and_then(|change| change.kind.as_ref()) {
                    Some(wire::change::Kind::Create(create)) => {
                        Some(Outcome { errno: 0, number: create.number })
                    }
                    _ => Some(Outcome::default()),
                }
            }
            _ => Some(Outcome::default()),
        };
        let unsettled = self.unsettled.entry(tag).or_insert(Unsettled { inherited, ..Default::default() });
        unsettled.outcome = unsettled.outcome.or(outcome);
    }

    /// A ledger with a gap would let a successor lose changes silently, so any failure spoils all of it.
    fn attempt<T>(&mut self, change: impl FnOnce(&mut Slots) -> io::Result<T>) -> Option<T> {
        let failed = match change(self.slots.as_mut()?) {
            Ok(done) => return Some(done),
            Err(error) => error,
        };
        tracing::error!(
            "this mount would not survive a restart, since its ledger cannot be written: {failed}"
        );
        self.slots.take()?.spoil();
        None
    }
}

fn decode(slot: Slot, mut bytes: Bytes) -> Option<Found> {
    let length = bytes.try_get_u32_le().ok()? as usize;
    let Envelope { record, tag } = Envelope::decode(bytes.get(..length)?).ok()?;
    Some(Found { place: Some(slot), record: record?, tag, data: bytes.slice(length..) })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn a_successor_knows_an_outcome_until_it_is_settled() {
        let mut ledger = Ledger::create().unwrap();
        let successor =
            |ledger: &Ledger| Ledger::open(ledger.descriptor().unwrap().unwrap()).unwrap().0.outcome(7);
        let outcome = Outcome { errno: 17, number: 3 };
        let place = ledger.put(7, || Record::Call(wire::Call::default()), &[]);
        assert_eq!(successor(&ledger), Some(None));
        ledger.retire(place, 7, Some(outcome));
        assert_eq!(successor(&ledger), Some(Some(outcome)));
        ledger.settle(7);
        assert_eq!(successor(&ledger), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_record_is_read_or_refused(length in 0..12_u32, tail in prop::collection::vec(0..70_u8, 0..16)) {
            let mut slots = Slots::create().unwrap();
            slots.put(&length.to_le_bytes(), &tail).unwrap();
            if let Ok((_, found)) = Ledger::open(slots.descriptor().unwrap()) {
                prop_assert!(found.iter().all(|found| found.data == tail[length as usize..]));
            }
        }
    }
}
