//! What is done to every shard: making the first, telling them of new settings, closing and removing them.
//!
//! Invariant: a header is changed here only while its shard is not being split, so a new shard inherits
//! whatever its parent was told.

use super::shard::{Header, exists};
use super::{Attempt, Fault, Guard, Index, ShardId};
use crate::error::BucketError;
use crate::rows::{END, Table};
use crate::stored::Head;

/// The revision of a bucket whose record is gone.
const ERASED: u64 = Guard::NONE.revision;

impl Header {
    pub(super) fn is_erased(&self) -> bool {
        self.revision == ERASED
    }
}

impl Index {
    pub async fn create(&self) -> Attempt<()> {
        self.0
            .shards
            .write(ShardId::FIRST.name(), vec![exists(false)], vec![Header::default().store()])
            .await?;
        Ok(())
    }

    /// From its return, no shard serves a caller who knows an older record.
    pub async fn announce(&self, revision: u64) -> Attempt<()> {
        let mut next = Some(ShardId::FIRST);
        while let Some(shard) = next {
            next = self.announce_to(shard, revision).await?;
        }
        Ok(())
    }

    pub async fn announce_erasure(&self) -> Attempt<()> {
        self.announce(ERASED).await
    }

    /// Also opens the shard, if it was closed at an older revision. Returns the next one.
    pub async fn announce_to(&self, shard: ShardId, revision: u64) -> Attempt<Option<ShardId>> {
        loop {
            let seen = self.settled(shard).await?;
            let told = Header { revision, is_closed: false, ..seen.header.clone() };
            if seen.header.revision >= revision || self.swap_header(&seen, told).await? {
                return Ok(seen.header.next());
            }
        }
    }

    /// Closes every shard, if none has an object. They then stay empty while the record has this revision.
    pub async fn close(&self, revision: u64) -> Attempt<()> {
        // Most refusals need close nothing.
        if self.scan(Guard::NONE, Table::Heads, &[], &[END], 1).next::<Head>().await?.is_some() {
            return Err(BucketError::NotEmpty.into());
        }
        let mut next = Some(ShardId::FIRST);
        while let Some(shard) = next {
            let seen = self.read_range(shard, Table::Heads.at(&[]), Table::Heads.at(&[END]), 1).await?;
            let closed = Header { revision, is_closed: true, ..seen.header.clone() };
            if seen.header.revision > revision {
                return Err(Fault::Stale);
            } else if !seen.header.is_settled() {
                self.settle(shard).await?;
            } else if !seen.rows.is_empty() {
                return Err(BucketError::NotEmpty.into());
            } else if self.write_if(shard, seen.same_everything(), vec![closed.store()]).await? {
                next = seen.header.next();
            }
        }
        Ok(())
    }

    /// Removes the shards from the last to the first, so that after a crash the rest can still be found.
    pub async fn remove_all(&self) -> Attempt<()> {
        let (mut shards, mut next) = (Vec::new(), Some(ShardId::FIRST));
        while let Some(shard) = next {
            next = match self.read_header(shard).await {
                Err(Fault::Stale) => None,
                seen => seen?.header.next(),
            };
            shards.push(shard);
        }
        for shard in shards.into_iter().rev() {
            self.0.shards.delete(shard.name()).await?;
        }
        Ok(())
    }
}
