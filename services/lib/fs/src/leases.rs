//! Takes leases, and gives them back.
//!
//! Invariant: a lease goes back only when nothing uses it, all that was done under it is durable, and what
//! was promised under it has run out. None of that waits for another client, so recalls cannot deadlock.

use std::sync::Arc;

use cuttle_proto::fs::{self as wire, Lease, call, client_item};
use rustix::io::Errno;

use crate::cache::Key;
use crate::calls::Lane;
use crate::state::{Node, Shared, State};

/// Keeps a lease from being given back. Never wait for another client while holding one, and never drop one
/// under the state's lock.
pub struct Hold {
    shared: Arc<Shared>,
    pub inode: u64,
    pub era: u64,
}

impl Hold {
    /// Fails if the session has been lost meanwhile.
    pub fn node<'a>(&self, state: &'a mut State) -> Result<&'a mut Node, Errno> {
        state.nodes.get_mut(&self.inode).filter(|_| state.era == self.era).ok_or(Errno::IO)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut state = self.shared.lock();
        let Ok(node) = self.node(&mut state) else { return };
        node.users -= 1;
        let is_awaited = node.recall.is_some();
        state.tidy(self.inode);
        drop(state);
        if is_awaited {
            self.shared.update(|_| ());
        }
    }
}

impl Shared {
    pub async fn hold(&self, inode: u64, lease: Lease) -> Result<Hold, Errno> {
        if lease == Lease::Write && self.options.read_only {
            return Err(Errno::ROFS);
        }
        loop {
            let held = self.until(|state| {
                let is_valid = state.is_valid();
                match state.cached(inode) {
                    // The lease goes to the client that is waiting first.
                    Some(node) if node.recall.is_some() => None,
                    Some(node) if node.lease >= lease => Some(state.hold(inode)),
                    _ => is_valid.then_some(None),
                }
            });
            if let Some(hold) = held.await? {
                return Ok(hold);
            }
            let acquire = call::Kind::Acquire(wire::Acquire { inode, lease: lease.into() });
            if let Some(hold) = self.call(Lane::General, acquire, 0).await?.hold {
                return Ok(hold);
            }
        }
    }
}

impl State {
    pub fn hold(&mut self, inode: u64) -> Option<Hold> {
        self.nodes.get_mut(&inode)?.users += 1;
        Some(Hold { shared: self.shared(), inode, era: self.era })
    }

    /// The inode, if a change to it may be deferred.
    pub fn owned(&mut self, inode: u64) -> Option<&mut Node> {
        self.cached(inode)
            .filter(|node| node.lease == Lease::Write && node.recall.is_none() && node.calling == 0)
    }

    pub fn recalled(&mut self, recall: wire::Recall) {
        self.counters.recalls += 1;
        let node = self.node(recall.inode);
        node.stamp = node.stamp.max(recall.stamp);
        node.recall = Some(node.recall.unwrap_or(Lease::Write).min(recall.keep()));
        self.tidy(recall.inode);
    }

    /// Gives back as much of a lease as has been recalled or is of no more use, or starts what must happen
    /// first. Whatever it waits for calls it again.
    pub fn tidy(&mut self, inode: u64) {
        let Some(node) = self.nodes.get(&inode).filter(|node| node.users == 0) else { return };
        let is_gone = node.lease >= Lease::Read && node.inode.links == 0 && node.opens == 0;
        let keep = match node.lease.min(node.recall.unwrap_or(Lease::Write)) {
            _ if is_gone => Lease::None,
            Lease::None | Lease::Pin if node.opens == 0 => Lease::None,
            Lease::None => node.lease.min(Lease::Pin),
            keep => keep,
        };
        if node.recall.is_none() && keep == node.lease && keep != Lease::None {
            return;
        }
        let (deferred, is_recalled) = (node.deferred, node.recall.is_some());
        if is_gone {
            self.discard(inode);
        }
        if self.buffers.contains_key(&inode) {
            return self.start_flush(inode);
        }
        if deferred > self.durable {
            if is_recalled {
                self.send_deferred();
            }
            return;
        }
        if keep < Lease::Read && !is_gone {
            let left = self.promise_left(inode);
            if !left.is_zero() {
                return self.later(left, move |state| state.tidy(inode));
            }
        }
        self.release(inode, keep);
    }

    pub fn release(&mut self, inode: u64, keep: Lease) {
        let Some(node) = self.nodes.get_mut(&inode) else { return };
        (node.lease, node.recall) = (keep, None);
        let release = wire::Release { inode, keep: keep.into(), stamp: node.stamp };
        if keep < Lease::Read {
            (node.validated, node.read_ahead, node.promised, node.misses) = (false, None, None, 0);
            for hash in node.names.take().iter().flat_map(|names| names.hashes()) {
                self.order.remove(&Key::Name(inode, hash));
            }
        }
        if keep == Lease::None && node.opens == 0 && node.calling == 0 {
            self.nodes.remove(&inode);
            self.order.remove(&Key::Inode(inode));
        }
        self.send(client_item::Kind::Release(release));
    }
}
