//! The calls that have begun and are not yet answered, and what each waits for.
//!
//! Invariant: a call that waits for recalls has a claim on those inodes, and no later call is granted a
//! lease on them. So the oldest call waits only for clients, and none starves.

use std::collections::{BTreeMap, BTreeSet};

use cuttle_proto::fs::Call;
use rustc_hash::FxHashMap;

/// Orders calls by their arrival.
#[derive(Clone, Copy, Default, Eq, Ord, PartialEq, PartialOrd)]
pub struct Ticket(u64);

struct Task {
    session: u64,
    call: Call,
    waits_on: Vec<u64>,
}

#[derive(Default)]
pub struct Tasks {
    all: BTreeMap<Ticket, Task>,
    runnable: BTreeSet<Ticket>,
    loading: Vec<Ticket>,
    /// For each inode, the calls that wait on it, and whether each has a claim.
    waiting: FxHashMap<u64, BTreeMap<Ticket, bool>>,
    /// The call that is running, if one is.
    pub current: Option<Ticket>,
    last: Ticket,
}

impl Tasks {
    pub fn add(&mut self, session: u64, call: Call) {
        self.last.0 += 1;
        self.all.insert(self.last, Task { session, call, waits_on: Vec::new() });
        self.runnable.insert(self.last);
    }

    pub fn has_runnable(&self) -> bool {
        !self.runnable.is_empty()
    }

    /// The oldest that can run, with its session.
    pub fn next(&mut self) -> Option<(Ticket, u64, Call)> {
        let ticket = std::iter::from_fn(|| self.runnable.pop_first()).find(|it| self.all.contains_key(it))?;
        let task = &self.all[&ticket];
        Some((ticket, task.session, task.call.clone()))
    }

    pub fn find(&self, session: u64, id: u64) -> Option<Ticket> {
        self.all.iter().find(|(_, task)| task.session == session && task.call.id == id).map(|(&it, _)| it)
    }

    pub fn wait_for_load(&mut self, ticket: Ticket) {
        self.loading.push(ticket);
    }

    /// Has the current call run again when something happens to an inode.
    pub fn wait_on(&mut self, inode: u64, claims: bool) {
        if let Some(ticket) = self.current
            && self.waiting.entry(inode).or_default().insert(ticket, claims).is_none()
        {
            self.all.get_mut(&ticket).expect("the current call has a task").waits_on.push(inode);
        }
    }

    /// Whether a call older than the current one has a claim on an inode.
    pub fn is_claimed(&self, inode: u64) -> bool {
        let waiting = self.waiting.get(&inode).into_iter().flatten();
        waiting.take_while(|&(&ticket, _)| Some(ticket) < self.current).any(|(_, &claims)| claims)
    }

    pub fn wake(&mut self, inode: u64) {
        self.runnable.extend(self.waiting.get(&inode).into_iter().flat_map(BTreeMap::keys));
    }

    pub fn wake_loading(&mut self) {
        self.runnable.extend(self.loading.drain(..));
    }

    pub fn wake_all(&mut self) {
        self.runnable.extend(self.all.keys());
    }

    pub fn remove(&mut self, ticket: Ticket) {
        for inode in self.all.remove(&ticket).into_iter().flat_map(|task| task.waits_on) {
            let waiting = self.waiting.get_mut(&inode).expect("a task is listed where it waits");
            waiting.remove(&ticket);
            if waiting.is_empty() {
                self.waiting.remove(&inode);
            }
            self.wake(inode);
        }
    }

    pub fn remove_all(&mut self, session: u64) {
        let tickets = self.all.iter().filter(|(_, task)| task.session == session).map(|(&ticket, _)| ticket);
        tickets.collect::<Vec<_>>().into_iter().for_each(|ticket| self.remove(ticket));
    }
}
