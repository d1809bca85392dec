//! What the primary of an erasure-coded PG does beyond that of a replicated one.
//!
//! Its own copy has only committed writes applied, and each object has at most one batch of writes under way.
//! Requests for that object wait, so each is planned against a version that every member has.

mod fetch;
mod read;
pub mod rebuild;
pub mod repair;
pub mod settle;
#[cfg(test)]
mod tests;
mod write;

use std::collections::{BTreeMap, VecDeque};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use cuttle_model::Epoch;
use cuttle_proto::v1::request::Action;
use cuttle_store::Device;
use read::Reading;
use write::{Batch, Encoded};

use super::Primary;
use crate::budget::Meter;
use crate::erasure::Code;
use crate::error::Result;
use crate::node::Node;
use crate::replica::Replica;
use crate::request::{Pending, Waiter};

/// No more batches start while those under way hold this much in blocks.
const ENCODED_BYTES_MAX: u64 = 16 << 20;

type Task<T> = Pin<Box<dyn Future<Output = T>>>;

pub struct Coded {
    code: Rc<Code>,
    reads: Vec<Reading>,
    /// A batch takes in writes, waits for old blocks, waits for its turn, and then goes to the window.
    gathering: BTreeMap<Bytes, Batch>,
    encoding: VecDeque<(Batch, Task<Encoded>)>,
    ready: VecDeque<(Batch, Encoded)>,
    /// The objects that have a batch at any of those steps, each with the map in which the batch began.
    pub busy: BTreeMap<Bytes, Epoch>,
    bytes: Meter,
}

impl Coded {
    pub fn new(code: Rc<Code>) -> Self {
        Self {
            code,
            reads: Vec::new(),
            gathering: BTreeMap::new(),
            encoding: VecDeque::new(),
            ready: VecDeque::new(),
            busy: BTreeMap::new(),
            bytes: Meter::default(),
        }
    }

    /// A read waits too: the batch has passed its fence, and must not land after a later owner has looked.
    /// A listing waits for the batches that began before its map, since that map may have fenced them.
    pub fn must_wait(&self, pending: &Pending) -> bool {
        if matches!(pending.action, Action::List(_)) {
            return self.busy.values().any(|began| began.0 < pending.map_epoch);
        }
        let is_write = matches!(pending.action, Action::Write(_));
        match self.gathering.get(&pending.key) {
            Some(batch) => !batch.takes(pending),
            None => {
                self.busy.contains_key(&pending.key) || (is_write && self.bytes.total() >= ENCODED_BYTES_MAX)
            }
        }
    }

    pub fn into_waiters(self) -> impl Iterator<Item = Waiter> {
        let started = self.encoding.into_iter().map(|(batch, _)| batch);
        let batches = started.chain(self.ready.into_iter().map(|(batch, _)| batch));
        let writes = batches.chain(self.gathering.into_values()).flat_map(Batch::into_requests);
        writes.chain(self.reads.into_iter().map(|read| read.pending)).map(|pending| pending.waiter)
    }
}

impl Primary {
    fn coded(&mut self) -> &mut Coded {
        self.coded.as_mut().expect("the pool is erasure-coded")
    }

    /// Takes each read and batch as far as it can go.
    pub(super) fn advance_coded<D: Device>(
        &mut self,
        node: &mut Node<D>,
        replica: &mut Replica,
    ) -> Result<()> {
        if self.coded.is_some() {
            self.finish_reads(node);
            self.start_batches(node)?;
            self.stage_batches(node, replica)?;
        }
        Ok(())
    }

    /// Has the waiting requests looked at again.
    fn unblock(&mut self) {
        self.control.get().unblocked = true;
    }
}

fn poll<T>(task: &mut Task<T>) -> Option<T> {
    match task.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(outcome) => Some(outcome),
        Poll::Pending => None,
    }
}
