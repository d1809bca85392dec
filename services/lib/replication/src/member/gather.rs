//! Reads the data of outlined patches, and holds their answer until all of it has arrived.

use std::collections::BTreeMap;

use cuttle_proto::ranges::span;
use cuttle_proto::v1;
use cuttle_store::{Device, Piece, ReadId, Store};

use crate::error::Result;
use crate::node::{Address, Lane};
use crate::patch;

#[derive(Default)]
pub struct Gathers {
    /// Each is named by its first read.
    open: BTreeMap<ReadId, (Gather, usize)>,
    /// The gather and patch that each read belongs to.
    reads: BTreeMap<ReadId, (ReadId, usize)>,
}

pub struct Gather {
    pub to: Address,
    pub lane: Lane,
    pub answer: v1::Answer,
    /// Whether to answer with the digests of the patches in their place.
    pub digest: bool,
    /// Whether the answer is true whatever is durable, and so need not wait.
    pub is_prompt: bool,
}

impl Gathers {
    /// Whether a call is being answered already, so that its repeats cost no memory.
    pub fn has(&self, call: &v1::Answer) -> bool {
        let name = |answer: &v1::Answer| (answer.pg, answer.epoch, answer.id);
        self.open.values().any(|(gather, _)| name(&gather.answer) == name(call))
    }

    /// All reads start now, so they see the same state as the outlines. Returns a gather that needs none.
    pub fn start<D: Device>(&mut self, store: &mut Store<D>, gather: Gather) -> Result<Option<Gather>> {
        let (mut first, mut count) = (None, 0);
        for (index, patch) in gather.answer.patches.iter().enumerate() {
            for range in &patch.ranges {
                let read = store.read(&patch.object, span(range))?;
                self.reads.insert(read, (*first.get_or_insert(read), index));
                count += 1;
            }
        }
        let Some(first) = first else { return Ok(Some(gather.finish())) };
        self.open.insert(first, (gather, count));
        Ok(None)
    }

    /// Returns the gather that this read completes.
    pub fn fill(&mut self, read: ReadId, pieces: Vec<Piece>) -> Option<Gather> {
        let (name, index) = self.reads.remove(&read).expect("every read is a client's or a gather's");
        let (gather, unfinished) = self.open.get_mut(&name).expect("a gather outlives its reads");
        let patch = &mut gather.answer.patches[index];
        for piece in pieces {
            match piece {
                Piece::Data { offset, data } => patch.extents.push(v1::Extent { offset, data }),
                Piece::Damaged { offset, length } => patch.damaged.push(v1::Range { offset, length }),
            }
        }
        *unfinished -= 1;
        (*unfinished == 0).then(|| self.open.remove(&name).expect("found above").0.finish())
    }
}

impl Gather {
    fn finish(mut self) -> Self {
        if self.digest {
            self.answer.digests =
                std::mem::take(&mut self.answer.patches).into_iter().map(patch::digest).collect();
        }
        self
    }
}
