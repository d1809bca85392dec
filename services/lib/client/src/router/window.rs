//! One session's writes to one PG, from its floor to its newest.
//!
//! Invariant: the oldest slot is unfinished, and there are no more slots than the PG remembers writes.

use std::collections::VecDeque;

use cuttle_model::limits::SESSION_WRITES_MAX;

use super::Ticket;

#[derive(Clone, Copy, Debug)]
pub struct Slot {
    pub sequence: u64,
    /// The object's, by which a split sorts the slots.
    pub hash: u32,
    /// None once it has finished.
    pub ticket: Option<Ticket>,
}

#[derive(Debug, Default)]
pub struct Window {
    /// In the order of their sequences.
    pub slots: VecDeque<Slot>,
    /// The writes that wait for a slot, oldest first, each with its object's hash.
    pub waiting: VecDeque<(Ticket, u32)>,
}

impl Window {
    /// The lowest unfinished write.
    pub fn floor(&self) -> Option<&Slot> {
        self.slots.front()
    }

    /// Gives the longest waiting write a slot, if there is room.
    pub fn admit(&mut self, sequence: u64) -> Option<Ticket> {
        if self.slots.len() >= SESSION_WRITES_MAX {
            return None;
        }
        let (ticket, hash) = self.waiting.pop_front()?;
        self.slots.push_back(Slot { sequence, hash, ticket: Some(ticket) });
        Some(ticket)
    }

    pub fn finish(&mut self, sequence: u64) {
        if let Ok(index) = self.slots.binary_search_by_key(&sequence, |slot| slot.sequence) {
            self.slots[index].ticket = None;
        }
        while self.slots.pop_front_if(|slot| slot.ticket.is_none()).is_some() {}
    }

    /// Takes over the next of a parent's slots.
    pub fn inherit(&mut self, slot: Slot) {
        if slot.ticket.is_some() || !self.slots.is_empty() {
            self.slots.push_back(slot);
        }
    }
}
