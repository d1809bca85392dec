//! Advisory locks, which the MDS keeps.
//!
//! Invariant: an owner is on record here before it asks for a lock, so closing its file always unlocks. Locks
//! need no flush, since leases already keep all I/O coherent.

use cuttle_proto::fs::{self as wire, call, client_item};
use rustix::io::Errno;

use crate::calls::{Lane, check};
use crate::ledger::{LockerRecord, Record};
use crate::state::State;
use crate::{Filesystem, Handle, Lock, LockKind};

impl Filesystem {
    /// Locks, converts or unlocks a range, or fails with `EAGAIN`.
    pub async fn lock(&self, handle: Handle, lock: Lock) -> Result<(), Errno> {
        self.set_lock(handle, lock, false, std::future::pending()).await
    }

    /// Waits for a lock, or fails with `EINTR` once `interrupt` ends. If the future is dropped instead, the lock
    /// may still be granted. Deadlocks are not detected.
    pub async fn wait_for_lock(
        &self,
        handle: Handle,
        lock: Lock,
        interrupt: impl Future<Output = ()>,
    ) -> Result<(), Errno> {
        // A lock that is free must not queue behind those that are not.
        if self.shared.lanes[Lane::Lock as usize].available_permits() == 0 {
            match self.lock(handle, lock).await {
                Err(Errno::AGAIN) => {}
                decided => return decided,
            }
        }
        self.set_lock(handle, lock, true, interrupt).await
    }

    /// A lock that is in the way of this one. Its `pid` is 0 if another client holds it.
    pub async fn test_lock(&self, inode: u64, lock: Lock) -> Result<Option<Lock>, Errno> {
        let test = call::Kind::TestLock(wire::TestLock { inode, lock: Some(encode(lock)?) });
        Ok(self.shared.call(Lane::General, test, 0).await?.answer.conflict.map(decode))
    }

    async fn set_lock(
        &self,
        handle: Handle,
        lock: Lock,
        wait: bool,
        interrupt: impl Future<Output = ()>,
    ) -> Result<(), Errno> {
        let inode = self.shared.lock().opened(handle)?;
        if lock.kind == LockKind::Unlock && (lock.start, lock.end) == (0, u64::MAX) {
            return self
                .unlock_all(inode, |locker| (locker.owner, locker.flock) == (lock.owner, lock.flock))
                .await;
        }
        let locker = LockerRecord { inode, owner: lock.owner, flock: lock.flock, handle: handle.0 };
        let enrol = |state: &mut State| state.opened(handle).map(|_| state.enrol(locker));
        let set = call::Kind::SetLock(wire::SetLock { inode, lock: Some(encode(lock)?), wait });
        let mut interrupt = std::pin::pin!(interrupt);
        let (id, mut reply) = tokio::select! {
            biased;
            started = self.shared.start(if wait { Lane::Lock } else { Lane::General }, set, 0, enrol) => started?,
            () = &mut interrupt => return Err(Errno::INTR),
        };
        let reply = tokio::select! {
            reply = &mut reply => reply,
            () = interrupt => {
                self.shared.lock().cancel(id);
                reply.await
            }
        };
        check(reply.map_err(|_| Errno::IO)?.answer.errno)?;
        // Another thread of the owner may have unlocked everything meanwhile.
        enrol(&mut self.shared.lock())
    }

    pub(crate) async fn unlock_all(
        &self,
        inode: u64,
        is_chosen: impl Fn(&LockerRecord) -> bool,
    ) -> Result<(), Errno> {
        let chosen: Vec<_> = {
            let state = self.shared.lock();
            let lockers = state.lockers.range((inode, 0, false)..=(inode, u64::MAX, true));
            lockers.filter(|(_, (locker, _))| is_chosen(locker)).map(|(&key, _)| key).collect()
        };
        for key @ (_, owner, flock) in chosen {
            let lock =
                encode(Lock { owner, flock, kind: LockKind::Unlock, start: 0, end: u64::MAX, pid: 0 })?;
            let unlock = call::Kind::SetLock(wire::SetLock { inode, lock: Some(lock), wait: false });
            let place = self.shared.lock().lockers.remove(&key).and_then(|(_, place)| place);
            let unlocked = self.shared.call(Lane::General, unlock, 0).await;
            self.shared.lock().ledger.free(place);
            unlocked?;
        }
        Ok(())
    }
}

impl State {
    fn enrol(&mut self, locker: LockerRecord) {
        let key = (locker.inode, locker.owner, locker.flock);
        if self.lockers.get(&key).is_none_or(|(known, _)| *known != locker) {
            let place = self.ledger.put(0, || Record::Locker(locker), &[]);
            let old = self.lockers.insert(key, (locker, place));
            self.ledger.free(old.and_then(|(_, place)| place));
        }
    }

    fn cancel(&mut self, id: u64) {
        if self.calls.contains_key(&id) {
            self.cancelled.insert(id);
            self.send(client_item::Kind::Cancel(id));
        }
    }
}

fn encode(Lock { owner, flock, kind, start, end, pid }: Lock) -> Result<wire::FileLock, Errno> {
    let kind = match kind {
        _ if start >= end => return Err(Errno::INVAL),
        LockKind::Unlock => wire::LockKind::Unlocked,
        LockKind::Shared => wire::LockKind::Shared,
        LockKind::Exclusive => wire::LockKind::Exclusive,
    };
    let end = if end == u64::MAX { end } else { end - 1 };
    Ok(wire::FileLock { owner, flock, kind: kind.into(), start, end, pid })
}

fn decode(lock: wire::FileLock) -> Lock {
    let kind = if lock.kind() == wire::LockKind::Shared { LockKind::Shared } else { LockKind::Exclusive };
    let wire::FileLock { owner, flock, start, end, pid, .. } = lock;
    Lock { owner, flock, kind, start, end: end.saturating_add(1), pid }
}
