//! Puts, copies, describes and deletes objects.

use bytes::Bytes;
use futures::TryStreamExt;
use md5::{Digest as _, Md5};

use crate::access::{Access, Target};
use crate::buckets::Buckets;
use crate::catalog::TRIES_MAX;
use crate::draft::Draft;
use crate::error::{BucketError, Result};
use crate::index::Purpose;
use crate::limits::OBJECT_BYTES_MAX;
use crate::object::{Condition, Deleted, Description, Digest, Object, VersionId};
use crate::read::Reader;
use crate::rows::Key;
use crate::settings::Versioning;
use crate::spool::{Body, Spool};
use crate::stored::{Data, Entry};
use crate::versions::{Found, History, find_object, likely_rows};

/// An object on its way in. Nothing of it shows until it is committed, and dropping it stores nothing.
pub struct Writer {
    spool: Spool,
    name: String,
    key: Key,
    inline_bytes: usize,
}

impl Buckets {
    /// If the length is known, any other is refused, and the quota is checked before the first byte.
    pub async fn put(&self, target: Target<'_>, length: Option<u64>) -> Result<Writer> {
        let key = Key::new(target.key)?;
        let open = self.open(target.caller, target.bucket, Access::Write).await?;
        let replaces = (open.record.bucket.settings.versioning != Versioning::Enabled).then(|| key.head());
        let spool = Spool::new(self, target, open, length, OBJECT_BYTES_MAX, replaces).await?;
        Ok(Writer { spool, name: target.key.into(), key, inline_bytes: self.0.options.inline_bytes })
    }

    /// The copy has no parts. So if the source has, its ETag is computed afresh, and a checksum of its parts
    /// is dropped.
    pub async fn copy(
        &self,
        source: Reader,
        target: Target<'_>,
        description: Description,
        condition: Condition,
    ) -> Result<Object> {
        description.check()?;
        let Object { size, parts, digest: Digest { etag, checksum }, .. } = source.object().clone();
        let (mut writer, mut data) = (self.put(target, Some(size)).await?, source.stream(0..size));
        let mut md5 = (parts > 0).then(Md5::new);
        while let Some(piece) = data.try_next().await? {
            if let Some(md5) = &mut md5 {
                md5.update(&piece);
            }
            writer.write(piece).await?;
        }
        let etag = md5.map_or(etag, |md5| format!("{:032x}", u128::from_be_bytes(md5.finalize().into())));
        writer
            .commit(
                description,
                Digest { etag, checksum: checksum.filter(|sum| !sum.is_composite) },
                condition,
            )
            .await
    }

    /// Changes a version's description in place. Its time stays. `change` may run more than once.
    pub async fn describe(
        &self,
        target: Target<'_>,
        version: Option<VersionId>,
        change: impl Fn(&mut Description) + Send + Sync,
    ) -> Result<Object> {
        let (key, change) = (&Key::new(target.key)?, &change);
        self.attempt(target.caller, target.bucket, Access::Write, |open| async move {
            for _ in 0..TRIES_MAX {
                let look = |draft: &mut Draft| find_object(draft, key, version);
                let old = open.index.look(open.guard, key, likely_rows(key, version), look).await?.entry;
                let mut description = old.about.clone().into();
                change(&mut description);
                description.check()?;
                let (new, history) =
                    (Entry { about: description.into(), ..old.clone() }, self.history(&open, key));
                let swap = move |draft: &mut Draft| {
                    let Found { entry, is_latest } = find_object(draft, &history.key, version)?;
                    if entry != old {
                        return Ok(None);
                    }
                    history.replace(draft, &new)?;
                    Ok(Some(Found { entry: new.clone(), is_latest }))
                };
                let rows = likely_rows(key, version);
                if let Some(found) = open.index.change(open.guard, Purpose::Store, key, rows, swap).await? {
                    return Ok(open.object(target.key.into(), found));
                }
            }
            Err(BucketError::Interrupted.into())
        })
        .await
    }

    /// Removes the version that is named. Without one, a bucket that has had versioning gets a delete marker.
    pub async fn delete(
        &self,
        target: Target<'_>,
        version: Option<VersionId>,
        condition: Condition,
    ) -> Result<Deleted> {
        let (key, condition) = (&Key::new(target.key)?, &condition);
        self.attempt(target.caller, target.bucket, Access::Delete, |open| async move {
            let (history, condition) = (self.history(&open, key), condition.clone());
            let only_adds = version.is_none() && history.versioning == Versioning::Enabled;
            let purpose = if only_adds { Purpose::Store } else { Purpose::Free };
            let delete = move |draft: &mut Draft| history.delete(draft, version, &condition);
            open.index.change(open.guard, purpose, key, likely_rows(key, version), delete).await
        })
        .await
    }
}

impl Writer {
    /// After an error, or if the call is cancelled, the object can no longer be committed.
    pub async fn write(&mut self, data: Bytes) -> Result<()> {
        self.spool.write(&data).await
    }

    /// Makes it the latest version, if the caller still has access and the condition holds.
    pub async fn commit(
        mut self,
        description: Description,
        digest: Digest,
        condition: Condition,
    ) -> Result<Object> {
        description.check()?;
        digest.check()?;
        let (size, data, inline) = match self.spool.finish(self.inline_bytes).await? {
            Body::Inline(inline) => (inline.len() as u64, None, inline),
            Body::Blob(blob) => (blob.size, Some(Data::Blob(blob)), Bytes::new()),
        };
        let entry = Entry { size, data, sums: digest.into(), about: description.into(), ..Entry::default() };
        let add = move |draft: &mut Draft, history: &History| {
            history.add(draft, entry.clone(), &inline, &condition)
        };
        let (open, entry) = self.spool.commit(vec![self.key.head()], add).await?;
        Ok(open.object(self.name, Found { entry, is_latest: true }))
    }
}
