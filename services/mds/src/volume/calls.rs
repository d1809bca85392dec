//! Runs calls. Each runs from its beginning as often as it is woken, until it has an answer.
//!
//! Invariant: a call acts, or fails, only on inodes that no other session may be changing, and alters only
//! those that no other session may be caching. Its change and its outcome are in one frame of the journal,
//! so a repeat finds both or neither.

use cuttle_proto::fs::mds_item::Kind as Reply;
use cuttle_proto::fs::{
    Acquire, Answer, Call, Change, DirectoryEntry, FetchFragment, FileLock, HASH_END, LEASES_MAX,
    LOOKUP_NAMES_MAX, Lease, Leased, Listing, LockKind, Lookup, RESERVATION_MAX, ReadDirectory, SetLock,
    TestLock, call, change, name_hash,
};
use rustix::io::Errno;

use super::Volume;
use super::tasks::Ticket;
use crate::leases::compatible;
use crate::namespace::{Draft, Effects, Listed, require};
use crate::stored::{HeldLock, Node, Outcome, Reservation};
use crate::tables::{Attempt, Stop};

const RESERVATIONS_MAX: usize = 4;

impl Volume {
    pub(super) fn run_tasks(&mut self) -> bool {
        let mut progress = false;
        if self.tasks.has_runnable() && self.is_recovered() {
            while self.has_room()
                && let Some((ticket, session, call)) = self.tasks.next()
            {
                progress = true;
                if self.link_of(session).is_some_and(|link| link.reclaimed.is_none()) {
                    self.run_task(ticket, session, &call);
                }
            }
        }
        progress
    }

    /// A change that has been made can no longer be cancelled.
    pub(super) fn cancel(&mut self, session: u64, id: u64) {
        if let Some(ticket) = self.tasks.find(session, id)
            && self.sessions[&session].outcomes.get(id).is_none()
        {
            self.answer(ticket, session, Answer { id, ..failure(Errno::INTR) });
        }
    }

    pub(super) fn commit(&mut self, effects: &mut Effects) {
        self.namespace.commit(effects);
        if let Some(inode) = effects.orphaned {
            self.cleaner.add_orphan(inode);
        }
    }

    fn run_task(&mut self, ticket: Ticket, session: u64, call: &Call) {
        self.namespace.tables.act_for(session);
        self.tasks.current = Some(ticket);
        let outcome = match &call.kind {
            Some(call::Kind::Lookup(lookup)) => self.lookup(session, lookup),
            Some(call::Kind::Acquire(acquire)) => self.acquire(session, acquire),
            Some(call::Kind::ReadDirectory(read)) => self.read_directory(session, read),
            Some(call::Kind::FetchFragment(fetch)) => self.fetch_fragment(session, fetch),
            Some(call::Kind::Change(change)) => self.change(session, call.id, change),
            Some(call::Kind::Reserve(count)) => self.reserve(session, *count),
            Some(call::Kind::SetLock(set)) => self.set_lock(session, set),
            Some(call::Kind::TestLock(test)) => self.test_lock(session, test),
            None => Err(Errno::NOSYS.into()),
        };
        self.tasks.current = None;
        match outcome {
            Ok(answer) => self.answer(ticket, session, Answer { id: call.id, ..answer }),
            Err(Stop::Failed(errno)) => {
                self.answer(ticket, session, Answer { id: call.id, ..failure(errno) })
            }
            Err(Stop::Load) => self.tasks.wait_for_load(ticket),
            Err(Stop::Wait) => {}
        }
    }

    fn answer(&mut self, ticket: Ticket, session: u64, answer: Answer) {
        self.tasks.remove(ticket);
        let horizon = self.namespace.tables.horizon;
        self.link_of(session).expect("tasks end with their stream").push(horizon, Reply::Answer(answer));
    }

    /// Holds the answer back until every change so far is durable.
    fn depend_on_all(&mut self) {
        self.namespace.tables.horizon = self.namespace.tables.latest;
    }

    /// Works on a draft, and recalls the leases that its outcome would contradict.
    fn attempt<T>(
        &mut self,
        session: u64,
        work: impl FnOnce(&mut Draft) -> Attempt<T>,
    ) -> Attempt<(T, Effects)> {
        let mut draft = self.namespace.draft();
        let outcome = work(&mut draft);
        let effects = draft.effects;
        let altered = effects.altered.iter().filter(|_| outcome.is_ok()).map(|&inode| (inode, Lease::Pin));
        let mut is_clear = true;
        for (inode, keep) in altered.chain(effects.seen.iter().map(|&inode| (inode, Lease::Read))) {
            is_clear &= self.recall(session, inode, keep);
        }
        if is_clear { outcome.map(|value| (value, effects)) } else { Err(Stop::Wait) }
    }

    fn recall(&mut self, session: u64, inode: u64, keep: Lease) -> bool {
        let is_clear = self.leases.recall(session, inode, keep, self.clock.now);
        if !is_clear {
            self.tasks.wait_on(inode, true);
        }
        is_clear
    }

    /// Shows an inode, with as much of a lease as is convenient.
    fn offer(&mut self, session: u64, node: Node, most: Lease) -> Leased {
        let number = node.inode.number;
        let mut lease = most.min(self.leases.on_offer(session, number));
        if self.sessions[&session].record.read_only || self.is_unsettled(&node) {
            lease = lease.min(Lease::Read);
        }
        let is_convenient = lease >= Lease::Read
            && node.inode.links > 0
            && self.leases.count(session) < LEASES_MAX
            && !self.tasks.is_claimed(number)
            && !self.leases.is_recalled(session, number);
        self.grant(session, node, if is_convenient { lease } else { Lease::None })
    }

    fn offer_within(&mut self, session: u64, directory: u64, node: Node) -> Leased {
        self.offer(session, node, self.leases.of(session, directory).max(Lease::Read))
    }

    fn grant(&mut self, session: u64, node: Node, lease: Lease) -> Leased {
        let stamp =
            if lease == Lease::None { 0 } else { self.leases.grant(session, node.inode.number, lease) };
        Leased { inode: Some(node.shown_to(session)), lease: lease.into(), stamp }
    }

    fn lookup(&mut self, session: u64, Lookup { directory, names }: &Lookup) -> Attempt<Answer> {
        require(names.len() <= LOOKUP_NAMES_MAX, Errno::INVAL)?;
        let ((path, is_absent), _) = self.attempt(session, |draft| {
            let mut path = vec![draft.directory(*directory)?];
            for name in names {
                let Some(last) = path.last().filter(|last| last.is_directory()) else { break };
                let Some(next) = draft.named(last, name)? else { return Ok((path, true)) };
                path.push(next);
            }
            Ok((path, false))
        })?;
        self.counters.lookups.add(1);
        self.counters.lookup_names.add(path.len() - 1 + usize::from(is_absent));
        let mut answer = if is_absent { failure(Errno::NOENT) } else { Answer::default() };
        let mut above = 0;
        for node in path {
            let directory = std::mem::replace(&mut above, node.inode.number);
            answer.inodes.push(self.offer_within(session, directory, node));
        }
        Ok(answer)
    }

    fn acquire(&mut self, session: u64, acquire: &Acquire) -> Attempt<Answer> {
        let (inode, lease) = (acquire.inode, acquire.lease());
        require(lease < Lease::Write || !self.sessions[&session].record.read_only, Errno::ROFS)?;
        if lease >= Lease::Read {
            let must_queue = self.leases.of(session, inode) < lease && self.tasks.is_claimed(inode);
            if must_queue || self.leases.is_recalled(session, inode) {
                self.tasks.wait_on(inode, true);
                return Err(Stop::Wait);
            } else if !self.recall(session, inode, compatible(lease)) {
                return Err(Stop::Wait);
            }
        }
        let (node, _) = self.attempt(session, |draft| draft.node(inode))?;
        if lease == Lease::Write {
            self.settle(&node)?;
        }
        let offered = (lease < Lease::Read).then(|| self.offer(session, node.clone(), Lease::Read));
        let leased =
            offered.filter(|it| it.lease() >= lease).unwrap_or_else(|| self.grant(session, node, lease));
        Ok(Answer { inodes: vec![leased], ..Answer::default() })
    }

    fn read_directory(&mut self, session: u64, read: &ReadDirectory) -> Attempt<Answer> {
        require(read.from < HASH_END, Errno::INVAL)?;
        let (listing, _) = self.attempt(session, |draft| {
            let directory = draft.directory(read.directory)?;
            let directory = draft.reshape(directory, read.from)?;
            Ok((draft.list(&directory, read.from)?, directory))
        })?;
        Ok(self.show_listings(session, vec![listing]))
    }

    fn fetch_fragment(&mut self, session: u64, fetch: &FetchFragment) -> Attempt<Answer> {
        let (listings, _) = self.attempt(session, |draft| {
            let directory = draft.directory(fetch.directory)?;
            let directory = draft.reshape(directory, name_hash(&fetch.name))?;
            let child = draft.named(&directory, &fetch.name)?;
            let from = draft.fragment(&directory, name_hash(&fetch.name))?.start;
            let mut listings = vec![(draft.list(&directory, from)?, directory)];
            if let Some(child) = child.filter(Node::is_directory) {
                let from = draft.smallest_fragment(&child)?.start;
                listings.push((draft.list(&child, from)?, child));
            }
            Ok(listings)
        })?;
        self.counters.fragment_fetches.add(listings.len());
        Ok(self.show_listings(session, listings))
    }

    fn show_listings(&mut self, session: u64, listings: Vec<(Listed, Node)>) -> Answer {
        let mut answer = Answer::default();
        for (Listed { fragment, from, until, entries }, node) in listings {
            self.namespace.warm(fragment);
            let directory = node.inode.number;
            answer.inodes.push(self.offer(session, node, Lease::Read));
            let show = |(name, node)| DirectoryEntry {
                name,
                inode: Some(self.offer_within(session, directory, node)),
            };
            answer.listings.push(Listing {
                directory,
                from,
                until,
                entries: entries.into_iter().map(show).collect(),
            });
        }
        answer
    }

    fn change(&mut self, session: u64, id: u64, change: &Change) -> Attempt<Answer> {
        let repeated = self.sessions[&session].outcomes.get(id).cloned();
        let outcome = repeated.map_or_else(|| self.make_change(session, id, change), Ok)?;
        self.depend_on_all();
        let (nodes, _) = self.attempt(session, |draft| {
            let nodes = outcome.altered.iter().map(|&inode| draft.node(inode));
            nodes.filter(|node| !matches!(node, Err(Stop::Failed(_)))).collect::<Attempt<Vec<_>>>()
        })?;
        if resized_by(change).is_some() {
            nodes.iter().try_for_each(|node| self.settle(node))?;
        }
        let inodes = nodes.into_iter().map(|node| self.offer(session, node, Lease::Write)).collect();
        Ok(Answer { inodes, number: outcome.created, ..Answer::default() })
    }

    fn make_change(&mut self, session: u64, call: u64, change: &Change) -> Attempt<Outcome> {
        require(!self.sessions[&session].record.read_only, Errno::ROFS)?;
        let grows = match &change.kind {
            Some(change::Kind::Create(create)) => require(create.number == 0, Errno::INVAL).map(|()| true)?,
            Some(change::Kind::SetAttributes(set)) => set.reach.is_some(),
            _ => false,
        };
        self.settle_before(change)?;
        let ((), mut effects) = self.attempt(session, |draft| draft.apply(change))?;
        require(!grows || self.namespace.totals.used_bytes < self.quota_bytes, Errno::DQUOT)?;
        require(!grows || !self.is_pool_full, Errno::NOSPC)?;
        self.commit(&mut effects);
        let outcome =
            Outcome { serial: 0, call, created: effects.created.unwrap_or(0), altered: effects.altered };
        let outcomes = &mut self.sessions.get_mut(&session).expect("it was just read").outcomes;
        outcomes.record(&mut self.namespace.tables, session, outcome.clone());
        Ok(outcome)
    }

    /// A repeat reserves again, which wastes only numbers.
    fn reserve(&mut self, session: u64, count: u32) -> Attempt<Answer> {
        require((1..=RESERVATION_MAX).contains(&count), Errno::INVAL)?;
        require(!self.sessions[&session].record.read_only, Errno::ROFS)?;
        let next = self.namespace.reserve(count.into());
        self.update_session(session, |record| {
            record.reservations.push(Reservation { next, end: next + u64::from(count) });
            record.reservations.drain(..record.reservations.len().saturating_sub(RESERVATIONS_MAX));
        });
        self.depend_on_all();
        Ok(Answer { number: next, ..Answer::default() })
    }

    /// A repeat sets the same lock again, which changes nothing.
    fn set_lock(&mut self, session: u64, set: &SetLock) -> Attempt<Answer> {
        let wanted = checked_lock(session, set.lock)?;
        let is_blocked = self.locks.conflict(set.inode, &wanted).is_some();
        // As in Linux, converting an `flock` lock drops it first, so two holders can both try.
        let unlock = HeldLock { lock: FileLock { kind: LockKind::Unlocked.into(), ..wanted.lock }, session };
        if let Some(new) = if is_blocked { wanted.lock.flock.then_some(unlock) } else { Some(wanted) }
            && self.locks.set(&mut self.namespace.tables, set.inode, new)?
        {
            self.tasks.wake(set.inode);
        }
        self.depend_on_all();
        if is_blocked && set.wait {
            self.tasks.wait_on(set.inode, false);
            return Err(Stop::Wait);
        }
        Ok(require(!is_blocked, Errno::AGAIN).map(|()| Answer::default())?)
    }

    fn test_lock(&mut self, session: u64, test: &TestLock) -> Attempt<Answer> {
        let conflict = self.locks.conflict(test.inode, &checked_lock(session, test.lock)?).map(|held| {
            if held.session == session { held.lock } else { FileLock { owner: 0, pid: 0, ..held.lock } }
        });
        self.depend_on_all();
        Ok(Answer { conflict, ..Answer::default() })
    }
}

/// The file whose size or reach a change sets.
pub fn resized_by(change: &Change) -> Option<u64> {
    match &change.kind {
        Some(change::Kind::SetAttributes(set)) => set.size.or(set.reach).map(|_| set.inode),
        _ => None,
    }
}

fn checked_lock(session: u64, lock: Option<FileLock>) -> Result<HeldLock, Errno> {
    let lock = lock.ok_or(Errno::INVAL)?;
    let lock = if lock.flock { FileLock { start: 0, end: u64::MAX, ..lock } } else { lock };
    require(lock.start <= lock.end && LockKind::try_from(lock.kind).is_ok(), Errno::INVAL)?;
    Ok(HeldLock { session, lock })
}

fn failure(errno: Errno) -> Answer {
    Answer { errno: errno.raw_os_error(), ..Answer::default() }
}
