//! Which session may cache or change which inode. It is kept only in memory: clients reclaim their leases.
//!
//! Invariant: while one session has WRITE on an inode, no other has more than PIN. A lease falls only by
//! its holder's release, or once its holder is fenced.

use std::collections::BTreeMap;
use std::time::Duration;

use cuttle_proto::fs::{Lease, Recall, Release};
use rustc_hash::FxHashMap;

/// For so long after a recall, the lease that was recalled is granted only to those who must have it.
const CONTENDED_FOR: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
struct Holding {
    session: u64,
    lease: Lease,
    stamp: u64,
    /// What a recall that is not yet answered lets it keep.
    recalled: Option<Lease>,
}

#[derive(Default)]
pub struct Leases {
    inodes: FxHashMap<u64, Vec<Holding>>,
    counts: BTreeMap<u64, usize>,
    /// The most that is offered, and until when.
    contended: FxHashMap<u64, (Lease, Duration)>,
    last_stamp: u64,
    /// To be sent, each to its session.
    pub recalls: Vec<(u64, Recall)>,
}

impl Leases {
    pub fn of(&self, session: u64, inode: u64) -> Lease {
        self.holding(session, inode).map_or(Lease::None, |holding| holding.lease)
    }

    /// The highest lease of any other session.
    pub fn of_others(&self, session: u64, inode: u64) -> Lease {
        let others = self.holders(inode).iter().filter(|holding| holding.session != session);
        others.map(|holding| holding.lease).max().unwrap_or(Lease::None)
    }

    pub fn is_held(&self, inode: u64) -> bool {
        self.inodes.contains_key(&inode)
    }

    pub fn is_recalled(&self, session: u64, inode: u64) -> bool {
        self.holding(session, inode).is_some_and(|holding| holding.recalled.is_some())
    }

    pub fn count(&self, session: u64) -> usize {
        self.counts.get(&session).copied().unwrap_or_default()
    }

    /// The most that a session can be given with no recall, now or probably soon.
    pub fn on_offer(&self, session: u64, inode: u64) -> Lease {
        let ceiling = self.contended.get(&inode).map_or(Lease::Write, |&(ceiling, _)| ceiling);
        ceiling.min(compatible(self.of_others(session, inode)))
    }

    /// Raises a lease, and returns the grant's stamp.
    pub fn grant(&mut self, session: u64, inode: u64, lease: Lease) -> u64 {
        self.last_stamp += 1;
        self.assume(session, inode, lease, self.last_stamp);
        self.last_stamp
    }

    /// Raises a lease that the client takes for granted, so that it knows no stamp of.
    pub fn assume(&mut self, session: u64, inode: u64, lease: Lease, stamp: u64) {
        assert!(lease <= compatible(self.of_others(session, inode)), "inode {inode} would have two owners");
        let holders = self.inodes.entry(inode).or_insert_with(|| Vec::with_capacity(1));
        match holders.iter_mut().find(|holding| holding.session == session) {
            Some(holding) => (holding.lease, holding.stamp) = (holding.lease.max(lease), stamp),
            None => {
                holders.push(Holding { session, lease, stamp, recalled: None });
                *self.counts.entry(session).or_default() += 1;
            }
        }
    }

    /// Recalls what other sessions have above `keep`. Returns whether none has.
    pub fn recall(&mut self, session: u64, inode: u64, keep: Lease, now: Duration) -> bool {
        let holders = self.inodes.get_mut(&inode).into_iter().flatten();
        let mut is_clear = true;
        for holding in holders.filter(|holding| holding.session != session && holding.lease > keep) {
            is_clear = false;
            if holding.recalled.is_none_or(|recalled| recalled > keep) {
                holding.recalled = Some(keep);
                self.recalls.push(holding.recall(inode, keep));
                self.contended.insert(inode, (keep, now + CONTENDED_FOR));
            }
        }
        is_clear
    }

    pub fn release(&mut self, session: u64, release: &Release) {
        let Some(holders) = self.inodes.get_mut(&release.inode) else { return };
        let Some(holding) = holders.iter_mut().find(|holding| holding.session == session) else { return };
        if release.stamp < holding.stamp {
            // It crossed a grant, which leaves the client with a lease that it thinks is not recalled.
            self.recalls.extend(holding.recalled.map(|keep| holding.recall(release.inode, keep)));
            return;
        }
        holding.lease = holding.lease.min(release.keep());
        holding.recalled.take_if(|keep| holding.lease <= *keep);
        if holding.lease == Lease::None {
            holders.retain(|holding| holding.session != session);
            *self.counts.entry(session).or_insert(1) -= 1;
            if holders.is_empty() {
                self.inodes.remove(&release.inode);
            }
        }
    }

    /// Takes all of a session's leases away, and returns their inodes. It visits every lease.
    pub fn revoke(&mut self, session: u64) -> Vec<u64> {
        let mut revoked = Vec::new();
        if self.counts.remove(&session).is_some() {
            self.inodes.retain(|&inode, holders| {
                revoked.extend(holders.extract_if(.., |holding| holding.session == session).map(|_| inode));
                !holders.is_empty()
            });
        }
        revoked
    }

    pub fn expire_contention(&mut self, now: Duration) {
        self.contended.retain(|_, &mut (_, until)| until > now);
    }

    fn holders(&self, inode: u64) -> &[Holding] {
        self.inodes.get(&inode).map_or(&[], Vec::as_slice)
    }

    fn holding(&self, session: u64, inode: u64) -> Option<&Holding> {
        self.holders(inode).iter().find(|holding| holding.session == session)
    }
}

impl Holding {
    fn recall(&self, inode: u64, keep: Lease) -> (u64, Recall) {
        (self.session, Recall { inode, keep: keep.into(), stamp: self.stamp })
    }
}

/// The most that others may have while one session has `lease`.
pub fn compatible(lease: Lease) -> Lease {
    match lease {
        Lease::None | Lease::Pin => Lease::Write,
        Lease::Read => Lease::Read,
        Lease::Write => Lease::Pin,
    }
}
