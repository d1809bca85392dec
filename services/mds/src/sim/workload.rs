//! What the clients do: few names and few directories, so that they are always in each other's way.

use bytes::Bytes;
use cuttle_history::memory::at_once;
use cuttle_model::limits::STRIPE_BYTES;
use cuttle_proto::fs::change::Kind;
use cuttle_proto::fs::{
    Acquire, Change, CreateInode, FetchFragment, FileLock, HASH_END, Lease, LinkInode, LockKind, Lookup,
    ROOT, ReadDirectory, Rename, SetAttributes, SetLock, SetXattr, Timestamp, Unlink, call, data_object,
};
use cuttle_proto::v1::{self, step};
use rand::Rng;
use rand::seq::{IndexedRandom, IteratorRandom};

use super::model::{DIRECTORY, FILE};
use super::{Pending, World};

const NAMES: u8 = 40;

pub fn lock(kind: LockKind) -> call::Kind {
    let lock = Some(FileLock { flock: true, kind: kind.into(), ..FileLock::default() });
    call::Kind::SetLock(SetLock { inode: ROOT, lock, wait: false })
}

impl World<'_> {
    /// The client has no call in flight.
    pub fn act(&mut self, who: usize) {
        let (directory, inode) = (self.directory(who), self.inode(who));
        let name = self.name(directory);
        let kind = match self.rng.random_range(0..24) {
            _ if self.clients[who].reserved.is_empty() => call::Kind::Reserve(super::RESERVATION),
            0 => call::Kind::Lookup(Lookup { directory, names: vec![name, self.name(ROOT)] }),
            1 => call::Kind::ReadDirectory(ReadDirectory {
                directory,
                from: self.rng.random_range(..HASH_END),
            }),
            2 => call::Kind::FetchFragment(FetchFragment { directory, name }),
            3 => call::Kind::Acquire(Acquire { inode, lease: self.rng.random_range(0..4) }),
            4 => call::Kind::Acquire(Acquire { inode: directory, lease: Lease::Write.into() }),
            5 if std::mem::take(&mut self.clients[who].has_lock) => lock(LockKind::Unlocked),
            5 => lock(LockKind::Exclusive),
            6..9 => return self.write(who, true),
            _ => {
                let kind = self.random_change(who, directory, name, inode);
                return self.change(who, kind);
            }
        };
        self.call(who, kind);
    }

    /// Gives up some lease unasked, which may cross a grant.
    pub fn release(&mut self, who: usize) {
        let inode = if self.rng.random() { self.inode(who) } else { self.directory(who) };
        let keep = Lease::try_from(self.rng.random_range(0..3)).unwrap();
        self.clients[who].release(inode, keep, 0);
    }

    /// Writes one byte to some file. A client that is about to die does not say so.
    pub fn write(&mut self, who: usize, reports: bool) {
        let files = self.clients[who].leases.iter().filter(|(inode, _)| !self.model.is_directory(**inode));
        let Some((&inode, &held)) = files.choose(&mut self.rng) else { return };
        let (offset, size) = (self.offset(), self.model.0[&inode].size);
        if held.lease == Lease::Write && offset < held.reach && (reports || offset >= size) {
            let byte = step::Kind::Write(v1::Extent { offset: offset % STRIPE_BYTES, data: vec![1].into() });
            at_once(self.cluster.data.write(data_object(inode, offset / STRIPE_BYTES), vec![byte])).unwrap();
            if reports {
                self.model.item(inode).data.insert(offset);
                let size = Some(size.max(offset + 1));
                self.change(
                    who,
                    Kind::SetAttributes(SetAttributes { inode, size, allocated: size, ..Default::default() }),
                );
            }
        } else if reports {
            let reach = Some([offset + 1, 1 << 40][usize::from(self.rng.random_ratio(1, 8))]);
            self.change(who, Kind::SetAttributes(SetAttributes { inode, reach, ..Default::default() }));
        }
    }

    pub fn call(&mut self, who: usize, kind: call::Kind) {
        self.serial += 1;
        self.clients[who].start(self.serial, kind);
    }

    fn random_change(&mut self, who: usize, directory: u64, name: Bytes, inode: u64) -> Kind {
        // The tree grows and shrinks by turns, so that fragments split and merge.
        let creates = if self.serial % 400 < 200 { 12 } else { 2 };
        match self.rng.random_range(0..20) {
            roll if roll < creates => {
                let (name, mode) = (self.any_name(), [FILE, FILE, DIRECTORY][roll % 3]);
                Kind::Create(CreateInode { directory, name, mode, ..CreateInode::default() })
            }
            ..14 => {
                let found = self.model.0[&directory].entries.as_ref().and_then(|entries| entries.get(&name));
                let is_directory =
                    found.is_some_and(|&it| self.model.is_directory(it)) ^ self.rng.random_ratio(1, 10);
                Kind::Unlink(Unlink { directory, name, is_directory })
            }
            14 => Kind::Link(LinkInode { inode, directory, name: self.any_name() }),
            15 => {
                Kind::SetAttributes(SetAttributes { inode, size: Some(self.offset()), ..Default::default() })
            }
            16 => Kind::SetXattr(SetXattr {
                inode,
                name: "user.a".into(),
                value: Some(name),
                ..Default::default()
            }),
            _ => {
                let (new_directory, flags) = (self.directory(who), self.rng.random_range(0..5));
                let new_name = if self.rng.random() { self.name(new_directory) } else { self.any_name() };
                Kind::Rename(Rename {
                    directory,
                    name,
                    new_directory,
                    new_name,
                    no_replace: flags == 0,
                    exchange: flags == 1,
                })
            }
        }
    }

    /// Defers a change if the protocol allows it. Otherwise it is a call, unless another's is in flight.
    fn change(&mut self, who: usize, kind: Kind) {
        self.serial += 1;
        let must_call = match &kind {
            Kind::SetAttributes(set) => set.reach.is_some() || set.size < Some(self.model.0[&set.inode].size),
            _ => false,
        };
        let time = Some(Timestamp { seconds: self.serial as i64, nanoseconds: 0 });
        let (mut change, client) = (Change { time, kind: Some(kind) }, &mut self.clients[who]);
        let number = client.reserved.start;
        if let Ok((next, altered)) = self.model.after(&change, number)
            && !must_call
            && !altered.is_empty()
            && altered.iter().all(|&inode| inode == number || client.lease(inode) == Lease::Write)
            && !matches!(&change.kind, Some(Kind::Rename(it)) if it.directory != it.new_directory
                && altered[2..].iter().any(|&inode| next.is_directory(inode)))
        {
            if let Some(Kind::Create(create)) = &mut change.kind {
                create.number = client.reserved.next().unwrap();
                client.hold(number, Lease::Write, 0);
            }
            client.defer(change);
            self.commit(who, next, &altered);
        } else if self.pending.is_none() {
            self.pending = Some(Pending { who, change: change.clone(), errnos: Vec::new(), created: None });
            self.foresee();
            self.call(who, call::Kind::Change(change));
        }
    }

    fn directory(&mut self, who: usize) -> u64 {
        let held = self.clients[who].leases.keys().filter(|&&inode| self.model.is_directory(inode));
        held.choose(&mut self.rng).copied().filter(|_| self.rng.random()).unwrap_or(ROOT)
    }

    fn inode(&mut self, who: usize) -> u64 {
        self.clients[who].leases.keys().choose(&mut self.rng).copied().unwrap_or(ROOT)
    }

    /// One that is there, if any is.
    fn name(&mut self, directory: u64) -> Bytes {
        let entry = self.model.0[&directory].entries.iter().flatten().choose(&mut self.rng);
        entry.map(|(name, _)| name.clone()).unwrap_or_else(|| self.any_name())
    }

    /// Never UTF-8.
    fn any_name(&mut self) -> Bytes {
        vec![0xff, b'A' + self.rng.random_range(..NAMES)].into()
    }

    fn offset(&mut self) -> u64 {
        [0, 0, 1, 2].choose(&mut self.rng).unwrap() * STRIPE_BYTES + self.rng.random_range(0..4)
    }
}
