//! Reads an erasure-coded object, at the version that the primary's copy had when the request took its turn.

use cuttle_proto::ranges::{Ranges, span};
use cuttle_proto::v1::{self, Outcome, request::Action};
use cuttle_store::Device;

use super::fetch::Source;
use super::{Task, poll};
use crate::erasure::{Sheet, outline};
use crate::error::Result;
use crate::layout::{self, version};
use crate::node::Node;
use crate::primary::{Held, Primary, read};
use crate::request::{Pending, Refusal};
use crate::timing::TICK;

pub struct Reading {
    pub pending: Pending,
    reply: v1::Reply,
    /// Gives nothing if the read must start over.
    task: Task<Option<Found>>,
}

struct Found {
    /// Or the offset of the first byte that is lost.
    extents: Result<Vec<v1::Extent>, u64>,
    saw_damage: bool,
}

impl Primary {
    pub(in crate::primary) fn read_coded<D: Device>(
        &mut self,
        node: &mut Node<D>,
        pending: Pending,
    ) -> Result<()> {
        let Action::Read(asked) = &pending.action else { unreachable!("a read") };
        let (code, shard) = (self.coded().code.clone(), layout::shard_key(&pending.key));
        let mut reply = read::describe(&mut node.store, &pending.key, asked)?;
        let size = reply.size;
        let clipped = |range: Option<v1::Range>| -> Ranges {
            range.iter().map(span).map(|range| range.start..range.end.min(size)).collect()
        };
        let allocated = outline::within(&mut node.store, &shard, &clipped(asked.allocated))?;
        reply.allocated = read::at_most_enough(allocated.iter().collect());
        let range = clipped(asked.data);
        let outline = outline::within(&mut node.store, &shard, &code.bytes(&code.rows(&range)))?;
        let bytes = outline.shared_with(&range);
        if bytes.is_empty() {
            self.hold(node, Held { barrier: 0, is_read: true, waiter: pending.waiter, reply });
            return Ok(());
        }
        let pg = self.control.clone();
        let mut source = Source::new(&pg, pending.key.clone(), version(reply.version), false);
        let task = Box::pin(async move {
            let (wanted, mut sheet) = (code.data_blocks(&bytes), Sheet::new(code, &outline));
            if source.obtain(&mut sheet, &wanted).await.is_err() {
                // A holder is silent, or a later write has overtaken the fetch.
                pg.sleep(TICK).await;
                return None;
            }
            Some(Found { extents: sheet.object_extents(&bytes), saw_damage: source.saw_damage })
        });
        self.coded().reads.push(Reading { pending, reply, task });
        self.stirred = true;
        Ok(())
    }

    pub(super) fn finish_reads<D: Device>(&mut self, node: &mut Node<D>) {
        for mut read in std::mem::take(&mut self.coded().reads) {
            match poll(&mut read.task) {
                None => self.coded().reads.push(read),
                Some(None) => {
                    self.waiting.push_front(read.pending);
                    self.unblock();
                }
                Some(Some(found)) => self.answer(node, read, found),
            }
        }
    }

    fn answer<D: Device>(&mut self, node: &mut Node<D>, read: Reading, found: Found) {
        if found.saw_damage {
            self.start_repair(read.pending.key);
        }
        let reply = match found.extents {
            Ok(extents) => {
                node.counters.client_read_bytes +=
                    extents.iter().map(|part| part.data.len() as u64).sum::<u64>();
                v1::Reply { extents, ..read.reply }
            }
            Err(offset) => {
                let detail = format!("too few shards of the block at offset {offset} are intact");
                Refusal::new(Outcome::Damaged, detail).into()
            }
        };
        self.hold(node, Held { barrier: 0, is_read: true, waiter: read.pending.waiter, reply });
    }
}
