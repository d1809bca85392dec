//! Writes to an erasure-coded object: gathers a batch, gets the old blocks, encodes, and has every member stage
//! its share. A batch takes its place in the log only then, so one that waits for blocks holds up no other.

use std::collections::VecDeque;

use bytes::Bytes;
use cuttle_model::Version;
use cuttle_model::limits::REQUEST_DATA_BYTES_MAX;
use cuttle_proto::ranges::Ranges;
use cuttle_proto::v1::{self, Outcome, request::Action, step::Kind};
use cuttle_store::{Buffers, Device};
use prost::Message;

use super::fetch::Source;
use super::poll;
use crate::budget::Charge;
use crate::erasure::outline::{self, Edit, PIECES_MAX};
use crate::erasure::{BLOCK, Effect, Overwrite};
use crate::error::Result;
use crate::layout::{self, version};
use crate::node::{Deferred, Node};
use crate::primary::control::Handle;
use crate::primary::{InFlight, Primary, WINDOW_ENTRIES_MAX, plan};
use crate::replica::Replica;
use crate::request::Pending;
use crate::timing::TICK;

const BATCH_WRITES_MAX: usize = 32;

/// Writes to one object that commit together. If there are several, each only writes data, with no condition.
pub struct Batch {
    writes: Vec<Planned>,
    /// Held for the blocks.
    charge: Option<Charge>,
}

/// Its entry has no version yet, and is as if it were the first of its batch.
struct Planned {
    pending: Pending,
    entry: v1::Entry,
    steps: Vec<v1::Step>,
    growth: Option<Charge>,
}

pub struct Encoded {
    rows: Ranges,
    /// For each shard. Not set if the batch cannot be stored for want of a block that is lost.
    changes: Option<Vec<v1::ShardChange>>,
    saw_damage: bool,
}

fn write_in(pending: &Pending) -> Option<&v1::Write> {
    if let Action::Write(write) = &pending.action { Some(write) } else { None }
}

/// The write of a request that may share a batch. One that has met damage goes alone, to fail alone.
fn plain(pending: &Pending) -> Option<&v1::Write> {
    let is_data = |step: &v1::Step| matches!(step.kind, Some(Kind::Write(_)));
    let write = write_in(pending).filter(|write| write.conditions.is_empty() && !pending.repaired)?;
    (!write.steps.is_empty() && write.steps.iter().all(is_data)).then_some(write)
}

/// The most that a write can put in one shard: each step may reach into a further row at both ends.
fn share_bytes_max(planned: &Planned) -> u64 {
    planned.pending.bytes + planned.steps.len() as u64 * 2 * BLOCK
}

impl Batch {
    /// The sessions do not know a batch's writes yet, so a repeat of one must wait for its result.
    pub fn takes(&self, pending: &Pending) -> bool {
        let Some(write) = plain(pending) else { return false };
        let is_other =
            |other: &v1::Write| (other.sequence, &other.session) != (write.sequence, &write.session);
        // A share must fit one message, and so must the old blocks that it needs.
        let bytes: u64 = self.writes.iter().map(share_bytes_max).sum();
        self.writes.len() < BATCH_WRITES_MAX
            && bytes < REQUEST_DATA_BYTES_MAX as u64
            && self
                .writes
                .iter()
                .all(|other| !other.steps.is_empty() && plain(&other.pending).is_some_and(is_other))
    }

    pub fn into_requests(self) -> impl DoubleEndedIterator<Item = Pending> {
        self.writes.into_iter().map(|planned| planned.pending)
    }

    fn steps(&self) -> impl DoubleEndedIterator<Item = &v1::Step> {
        self.writes.iter().flat_map(|planned| &planned.steps)
    }

    /// Gives the entries their places after `tip`.
    fn number(&mut self, tip: Version, primary: &Primary, replica: &Replica, time: u64) -> Vec<v1::Entry> {
        let mut entries: Vec<v1::Entry> = Vec::with_capacity(self.writes.len());
        for (planned, sequence) in self.writes.iter_mut().zip(tip.sequence + 1..) {
            let entry = &mut planned.entry;
            entry.version = Some(Version { epoch: primary.epoch, sequence }.into());
            let result = entry.result.get_or_insert_default();
            if !planned.steps.is_empty() && entry.exists {
                result.version = entry.version;
            }
            if let Some(before) = entries.last() {
                entry.prior = before.version;
                result.size = result.size.max(before.result.unwrap_or_default().size);
            }
            if !replica.sessions.knows(&entry.session) {
                entry.horizon = replica.sessions.next_horizon(time);
            }
            entries.push(entry.clone());
        }
        entries
    }
}

impl Planned {
    fn new<D: Device>(
        node: &mut Node<D>,
        pending: Pending,
        growth: Option<Charge>,
        refusal: Option<Outcome>,
    ) -> Result<Self> {
        let mut write = write_in(&pending).expect("a write").clone();
        write.session = Bytes::copy_from_slice(&write.session); // A slice would pin the request's data.
        let (entry, steps) = plan::plan(&mut node.store, &pending.key, write, Version::NONE, refusal)?;
        Ok(Self { pending, entry, steps, growth })
    }
}

impl Primary {
    /// Adds a write that has been admitted to its object's batch.
    pub(in crate::primary) fn write_coded<D: Device>(
        &mut self,
        node: &mut Node<D>,
        pending: Pending,
        growth: Option<Charge>,
        refusal: Option<Outcome>,
    ) -> Result<()> {
        let (coded, object) = (self.coded(), pending.key.clone());
        if refusal.is_some() && coded.gathering.contains_key(&object) {
            self.waiting.push_back(pending);
            return Ok(());
        }
        coded.busy.entry(object.clone()).or_insert(node.map.epoch);
        let batch = coded.gathering.entry(object).or_insert(Batch { writes: Vec::new(), charge: None });
        batch.writes.push(Planned::new(node, pending, growth, refusal)?);
        self.stirred = true;
        Ok(())
    }

    pub(super) fn start_batches<D: Device>(&mut self, node: &mut Node<D>) -> Result<()> {
        while self.coded().bytes.total() < super::ENCODED_BYTES_MAX
            && let Some((object, mut batch)) = self.coded().gathering.pop_first()
        {
            let (code, shard) = (self.coded().code.clone(), layout::shard_key(&object));
            let effect = Effect::of(batch.steps());
            if is_too_scattered(node, &shard, &effect)? {
                self.fail(node, batch, Outcome::Invalid)?;
                continue;
            }
            let outline = outline::within(&mut node.store, &shard, &effect.surroundings(&code))?;
            let overwrite = Overwrite::new(code, effect, &outline);
            let metadata: u64 = batch.writes.iter().map(|planned| planned.pending.weight()).sum();
            batch.charge = Some(self.coded().bytes.charge(overwrite.bytes().max(metadata)));
            let source = Source::new(&self.control, object, version(batch.writes[0].entry.prior), false);
            let task = Box::pin(encode(self.control.clone(), source, overwrite, node.store.buffers()));
            self.coded().encoding.push_back((batch, task));
        }
        for (batch, mut task) in std::mem::take(&mut self.coded().encoding) {
            let Some(encoded) = poll(&mut task) else {
                self.coded().encoding.push_back((batch, task));
                continue;
            };
            if encoded.saw_damage {
                self.start_repair(batch.writes[0].pending.key.clone());
            }
            match encoded.changes {
                Some(_) => self.coded().ready.push_back((batch, encoded)),
                None => self.fail(node, batch, Outcome::Damaged)?,
            }
        }
        Ok(())
    }

    /// Logs a lone write as failed. Those of a larger batch start over, each by itself.
    fn fail<D: Device>(&mut self, node: &mut Node<D>, batch: Batch, outcome: Outcome) -> Result<()> {
        let is_alone = batch.writes.len() == 1;
        for mut pending in batch.into_requests().rev() {
            pending.repaired = true;
            if is_alone {
                return self.write_coded(node, pending, None, Some(outcome));
            }
            self.coded().busy.remove(&pending.key);
            self.waiting.push_front(pending);
        }
        self.unblock();
        Ok(())
    }

    pub(super) fn stage_batches<D: Device>(
        &mut self,
        node: &mut Node<D>,
        replica: &mut Replica,
    ) -> Result<()> {
        let mut held = VecDeque::new();
        while let Some((batch, encoded)) = self.coded().ready.pop_front() {
            let object = &batch.writes[0].pending.key;
            let is_open = self.control.with(|pg| pg.active && !pg.paused && !pg.locked.contains(object));
            if is_open && self.window.len() < WINDOW_ENTRIES_MAX {
                self.stage(node, replica, batch, encoded)?;
            } else {
                held.push_back((batch, encoded));
            }
        }
        self.coded().ready = held;
        Ok(())
    }

    fn stage<D: Device>(
        &mut self,
        node: &mut Node<D>,
        replica: &mut Replica,
        mut batch: Batch,
        encoded: Encoded,
    ) -> Result<()> {
        let (tip, object) = (replica.tip(), batch.writes[0].pending.key.clone());
        let entries = batch.number(tip, self, replica, node.map.time);
        let is_data =
            |step: &v1::Step| matches!(step.kind, Some(Kind::Write(_) | Kind::Zero(_) | Kind::Truncate(_)));
        let steps: Vec<_> = batch.steps().filter(|step| !is_data(step)).cloned().collect();
        let (has_effect, rows) = (batch.steps().next().is_some(), encoded.rows.to_wire());
        let append = |(change, shard)| v1::Append {
            pg: replica.id.pack(),
            epoch: self.epoch.0,
            predecessor: Some(tip.into()),
            committed: Some(replica.head.into()),
            staged: Some(v1::Staged {
                entries: entries.clone(),
                steps: steps.clone(),
                shard,
                change: has_effect.then_some(change),
                rows: rows.clone(),
                placed: Vec::new(),
            }),
            ..v1::Append::default()
        };
        let mut appends: Vec<_> = encoded.changes.into_iter().flatten().zip(0..).map(append).collect();
        let own = appends[replica.info.shard.expect("a primary is complete") as usize].staged.take();
        if !replica.stage(node, own.expect("set above"))? {
            self.coded().busy.remove(&object);
            self.unblock();
            batch.into_requests().for_each(|pending| node.busy(pending.waiter));
            return Ok(());
        }
        let last = replica.tip();
        node.defer(Deferred::Appended { pg: replica.id, epoch: self.epoch, sequence: last.sequence });
        for Planned { pending, entry, steps, growth } in batch.writes {
            node.counters.client_writes += 1;
            node.counters.client_written_bytes +=
                steps.iter().map(|step| step.encoded_len() as u64).sum::<u64>();
            let named = version(entry.version);
            let (appends, charge) = if named == last {
                (std::mem::take(&mut appends), batch.charge.take())
            } else {
                (Vec::new(), None)
            };
            let write = InFlight {
                sequence: named.sequence,
                object: pending.key,
                appends,
                bytes: 0,
                waiter: pending.waiter,
                result: entry.result.expect("every entry has a result"),
                _charges: [growth, charge],
            };
            self.replicate(node, named, write);
        }
        Ok(())
    }
}

fn is_too_scattered<D: Device>(node: &mut Node<D>, shard: &Bytes, effect: &Effect) -> Result<bool> {
    let cuts = (effect.cleared.iter().count() + effect.filled.iter().count()) as u64;
    if effect.replace || outline::totals(&mut node.store, shard)?.pieces + cuts <= PIECES_MAX {
        return Ok(false);
    }
    let edit = Edit::plan(&mut node.store, Some(shard), &effect.cleared, &effect.filled)?;
    Ok(edit.totals.is_some_and(|totals| totals.pieces > PIECES_MAX))
}

/// It keeps trying. The object cannot change meanwhile, and a holder that stays silent ends the epoch.
async fn encode(pg: Handle, mut source: Source, mut overwrite: Overwrite, buffers: Buffers) -> Encoded {
    let mut wanted = overwrite.wanted();
    if wanted.iter().zip(&source.holders).any(|(rows, holder)| holder.is_none() && !rows.is_empty()) {
        overwrite.encode_afresh(&overwrite.rows.clone());
        wanted = overwrite.wanted();
    }
    loop {
        if source.obtain(&mut overwrite.old, &wanted).await.is_err() {
            pg.sleep(TICK).await;
            continue;
        }
        let lost = overwrite.old.lacking(&wanted);
        overwrite.encode_afresh(&lost);
        if lost.is_empty() || overwrite.wanted() == wanted {
            return Encoded {
                changes: overwrite.encode(&buffers, |shard| source.holders[shard].is_some()),
                rows: overwrite.rows,
                saw_damage: source.saw_damage,
            };
        }
        wanted = overwrite.wanted();
    }
}
