//! Reads names: lookups, paths, listings, and the prefetch of fragments.

use bytes::Bytes;
use cuttle_proto::fs::{self as wire, HASH_END, LOOKUP_NAMES_MAX, NAME_BYTES_MAX, call, name_hash};
use rustix::fs::FileType;
use rustix::io::Errno;

use crate::cache::{kind, target};
use crate::calls::{Lane, Pending};
use crate::names::Target;
use crate::state::{State, now};
use crate::{Attributes, Entry, Filesystem};

/// The cookie of the first hash. Those below it belong to `.` and `..`.
const FIRST_COOKIE: u64 = 2;

pub fn check_name(name: &[u8]) -> Result<Bytes, Errno> {
    match name {
        _ if name.len() > NAME_BYTES_MAX => Err(Errno::NAMETOOLONG),
        b"" | b"." | b".." => Err(Errno::INVAL),
        _ if name.contains(&b'/') || name.contains(&0) => Err(Errno::INVAL),
        _ => Ok(Bytes::copy_from_slice(name)),
    }
}

impl Filesystem {
    pub async fn lookup(&self, directory: u64, name: &[u8]) -> Result<Attributes, Errno> {
        self.walk(directory, &[check_name(name)?]).await
    }

    /// Follows names separated by `/`. It follows no symbolic link, and refuses `.` and `..`.
    pub async fn resolve(&self, directory: u64, path: &[u8]) -> Result<Attributes, Errno> {
        let names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()).map(check_name);
        match &names.collect::<Result<Vec<_>, _>>()?[..] {
            [] => self.attributes(directory).await,
            names => self.walk(directory, names).await,
        }
    }

    async fn walk(&self, mut directory: u64, mut names: &[Bytes]) -> Result<Attributes, Errno> {
        loop {
            if let Some(found) = self.shared.lock().walk(&mut directory, &mut names)? {
                return Ok(found);
            }
            let most = if self.shared.options.whole_paths { LOOKUP_NAMES_MAX } else { 1 };
            let (asked, rest) = names.split_at(names.len().min(most));
            let lookup = call::Kind::Lookup(wire::Lookup { directory, names: asked.into() });
            self.shared.lock().counters.lookups += 1;
            let inodes = self.shared.call(Lane::General, lookup, 0).await?.answer.inodes;
            self.shared.lock().counters.lookups_saved += asked.len() as u64 - 1;
            let last =
                inodes.get(asked.len()).and_then(|leased| leased.inode.as_ref()).ok_or(Errno::NOTDIR)?;
            if rest.is_empty() {
                return Ok(Attributes::of(last));
            }
            (directory, names) = (last.number, rest);
        }
    }

    /// Lists up to `limit` entries after a cookie, or from the start with 0, and none only at the end. The first
    /// two are `.` and `..`. A name that is there all along comes exactly once.
    pub async fn read_directory(
        &self,
        directory: u64,
        cookie: u64,
        limit: usize,
    ) -> Result<Vec<Entry>, Errno> {
        let mut entries = Vec::new();
        if cookie < FIRST_COOKIE {
            let inode = self.inspect(directory, |inode| (kind(inode), inode.parent)).await?;
            let (FileType::Directory, parent) = inode else { return Err(Errno::NOTDIR) };
            for (cookie, name, inode) in
                [(1, ".", directory), (2, "..", parent)].into_iter().skip(cookie as usize)
            {
                entries.push(Entry {
                    name: name.into(),
                    inode,
                    kind: FileType::Directory,
                    cookie,
                    attributes: None,
                });
            }
        }
        let (dots, mut from) = (entries.len(), cookie.saturating_sub(FIRST_COOKIE));
        while entries.len() == dots && dots < limit && from < HASH_END {
            if let Some(until) = self.shared.lock().list(directory, from, limit - dots, &mut entries) {
                from = until;
                continue;
            }
            let read = call::Kind::ReadDirectory(wire::ReadDirectory { directory, from });
            let listing = self.shared.call(Lane::General, read, 0).await?.answer.listings.pop();
            let listing = listing.filter(|listing| listing.until > from).ok_or(Errno::IO)?;
            let page = listing.entries.into_iter().filter_map(|entry| {
                let (inode, hash) = (entry.inode?.inode?, name_hash(&entry.name));
                let attributes = Some(Attributes::of(&inode));
                (hash >= from).then(|| listed(hash, entry.name, target(&inode), attributes))
            });
            entries.extend(page.take(limit));
            from = listing.until;
        }
        entries.truncate(limit);
        Ok(entries)
    }
}

fn listed(hash: u64, name: Bytes, Target { inode, kind }: Target, attributes: Option<Attributes>) -> Entry {
    Entry { name, inode, kind, cookie: FIRST_COOKIE + hash + 1, attributes }
}

impl State {
    /// Follows as many names as are cached. If it returns nothing, some are left.
    fn walk(&mut self, directory: &mut u64, names: &mut &[Bytes]) -> Result<Option<Attributes>, Errno> {
        while let Some((name, rest)) = names.split_first() {
            let Some(found) = self.cached_name(*directory, name) else {
                self.missed(*directory, name);
                break;
            };
            let found = found.ok_or(Errno::NOENT)?;
            self.heat(*directory, name, found);
            if rest.is_empty() {
                return Ok(self.cached(found.inode).map(|node| Attributes::of(&node.inode)));
            }
            if found.kind != FileType::Directory {
                return Err(Errno::NOTDIR);
            }
            (*directory, *names) = (found.inode, rest);
        }
        Ok(None)
    }

    /// Counts a hit on a name, and fetches its surroundings if it is hot and they are not cached.
    fn heat(&mut self, directory: u64, name: &Bytes, found: Target) {
        let threshold = self.options.prefetch_threshold;
        let names = self.node(directory).names();
        if threshold == 0 || !names.heat(name, now(), threshold) {
            return;
        }
        let has_siblings = names.covers(name);
        // A directory without a lease is contended, and its names could not be kept.
        let lacks_children = found.kind == FileType::Directory
            && self.cached(found.inode).is_some_and(|node| !node.names().covers_any());
        if !has_siblings || lacks_children {
            self.prefetch(directory, name);
        }
    }

    /// A lookup in a directory is a hit on it too, which the kernel's cache would hide. Fragments are fetched
    /// for that only if all of them would fit the cache, or scattered lookups would fetch them again and again.
    fn missed(&mut self, directory: u64, name: &Bytes) {
        let (threshold, entries_max) =
            (self.options.prefetch_threshold, self.options.cache_entries as u64 / 4);
        let node = self.cached(directory).filter(|node| threshold > 0 && node.inode.size <= entries_max);
        if node.is_some_and(|node| node.names().misses.add(now(), threshold)) {
            self.prefetch(directory, name);
        }
    }

    pub fn prefetch(&mut self, directory: u64, name: &Bytes) {
        let is_same = |pending: &Pending| matches!(&pending.call.kind, Some(call::Kind::FetchFragment(fetch)) if fetch.directory == directory);
        let fetch = call::Kind::FetchFragment(wire::FetchFragment { directory, name: name.clone() });
        if !self.calls.values().any(is_same) && self.call_in_background(fetch) {
            self.counters.prefetches += 1;
        }
    }

    /// Adds the cached entries from a hash on, and returns where the cache's knowledge ends.
    fn list(&mut self, directory: u64, from: u64, limit: usize, entries: &mut Vec<Entry>) -> Option<u64> {
        let (children, until) = self.cached(directory)?.names().list(from)?;
        let first = entries.len();
        entries.extend(
            children.take(limit).map(|(hash, name, target)| listed(hash, name.clone(), target, None)),
        );
        for entry in &mut entries[first..] {
            entry.attributes = self.cached(entry.inode).map(|node| Attributes::of(&node.inode));
        }
        Some(until)
    }
}
