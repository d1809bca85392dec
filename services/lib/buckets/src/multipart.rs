//! Uploads in parts.
//!
//! Invariant: a part changes only together with its upload's row, and so never once that row is gone. Then the
//! parts are the object's, or loose. Completing an upload therefore moves no data and rewrites no part.

use bytes::Bytes;
use cuttle_accounts::UserId;

use crate::access::{Access, Target};
use crate::buckets::{Buckets, Open};
use crate::catalog::TRIES_MAX;
use crate::draft::{Draft, Step};
use crate::error::{BucketError, Result};
use crate::index::{Attempt, Guard, Index, Purpose};
use crate::limits::{OBJECT_BYTES_MAX, PAGE_ITEMS_MAX, PART_BYTES_MAX, PART_BYTES_MIN, PARTS_MAX};
use crate::object::{Checksum, Condition, Description, Digest, Object, Part, Upload, UploadId};
use crate::rows::{Key, Table, after, position};
use crate::spool::{Body, Spool};
use crate::stored::{Blob, Data, Entry, Fate, Id, Loose, OpenUpload, PartSet, StoredPart, now, time};
use crate::versions::{Found, History, find};

/// A part on its way in. Dropping it stores nothing.
pub struct PartWriter {
    spool: Spool,
    upload: Upload,
    number: u32,
}

impl Buckets {
    /// `checksum` says how the parts will be summed.
    pub async fn create_upload(
        &self,
        target: Target<'_>,
        description: Description,
        checksum: Option<Checksum>,
    ) -> Result<UploadId> {
        let (key, digest) = (&Key::new(target.key)?, Digest { etag: String::new(), checksum });
        description.check()?;
        digest.check()?;
        let upload = &OpenUpload {
            id: Id::new(),
            initiator: target.caller.map_or(0, |user| user.id.0),
            started: now(),
            sums: digest.into(),
            about: description.into(),
            ..OpenUpload::default()
        };
        self.attempt(target.caller, target.bucket, Access::Write, |open| async move {
            let (row, value) = (key.upload(upload.id), upload.clone());
            let insert = move |draft: &mut Draft| draft.insert(row.clone(), &value);
            open.index.change(open.guard, Purpose::Store, key, Vec::new(), insert).await
        })
        .await?;
        Ok(UploadId(upload.id.into()))
    }

    /// The part replaces any of the same number.
    pub async fn put_part(
        &self,
        target: Target<'_>,
        id: UploadId,
        number: u32,
        length: Option<u64>,
    ) -> Result<PartWriter> {
        let key = &Key::new(target.key)?;
        if !(1..=PARTS_MAX).contains(&number) {
            return Err(BucketError::InvalidPartNumber);
        }
        let find = |open: Open| async move { Ok((read_upload(&open, key, id).await?, open)) };
        let (upload, open) = self.attempt(target.caller, target.bucket, Access::Write, find).await?;
        let spool =
            Spool::new(self, target, open, length, PART_BYTES_MAX, Some(key.part(upload.id, number))).await?;
        Ok(PartWriter { spool, upload: Upload::new(target.key.into(), upload), number })
    }

    /// The upload, its parts with numbers above `after`, and whether there are more.
    pub async fn list_parts(
        &self,
        target: Target<'_>,
        id: UploadId,
        after: u32,
        limit: usize,
    ) -> Result<(Upload, Vec<Part>, bool)> {
        let (key, limit) = (&Key::new(target.key)?, limit.min(PAGE_ITEMS_MAX));
        self.attempt(target.caller, target.bucket, Access::Write, |open| async move {
            let parts = scan_parts(&open.index, open.guard, key, id.0.into(), after, limit + 1).await?;
            let upload = Upload::new(target.key.into(), read_upload(&open, key, id).await?);
            let has_more = parts.len() > limit;
            Ok((upload, parts.into_iter().take(limit).map(Part::from).collect(), has_more))
        })
        .await
    }

    /// Makes an object of the parts that are named by number and ETag, and frees the others. `digest` sums
    /// them or refuses them, and may run more than once. While the object is the latest, a repeat succeeds.
    pub async fn complete_upload<E>(
        &self,
        target: Target<'_>,
        id: UploadId,
        parts: &[(u32, String)],
        condition: Condition,
        digest: impl Fn(&Upload, &[Part]) -> Result<Digest, E> + Send + Sync,
    ) -> Result<Result<Object, E>> {
        let (key, condition, digest) = (&Key::new(target.key)?, &condition, &digest);
        if parts.is_empty() || !parts.is_sorted_by(|a, b| a.0 < b.0) {
            return Err(BucketError::InvalidPartOrder);
        }
        if let Some(&(number, _)) = parts.iter().find(|(number, _)| !(1..=PARTS_MAX).contains(number)) {
            return Err(BucketError::InvalidPart { number });
        }
        let set = &PartSet::new(id.0.into(), parts.iter().map(|&(number, _)| number));
        self.attempt(target.caller, target.bucket, Access::Write, |open| async move {
            let rows = vec![key.upload(set.upload), key.head()];
            for _ in 0..TRIES_MAX {
                let look = |draft: &mut Draft| progress(draft, key, set);
                let progress = open.index.look(open.guard, key, rows.clone(), look).await?;
                let all = scan_parts(&open.index, open.guard, key, set.upload, 0, usize::MAX).await?;
                let (has_others, chosen) = (all.len() > parts.len(), choose(all, parts)?);
                let upload = match progress {
                    Progress::Open(upload) => upload,
                    Progress::Completed(found) => return Ok(Ok(open.object(target.key.into(), found))),
                };
                let sums = match digest(&Upload::new(target.key.into(), upload.clone()), &chosen) {
                    Ok(digest) => digest.check().map(|()| digest.into())?,
                    Err(refusal) => return Ok(Err(refusal)),
                };
                let (size, data) = (chosen.iter().map(|part| part.size).sum(), Data::Parts(set.clone()));
                let entry = Entry {
                    size,
                    sums,
                    about: upload.about.clone(),
                    data: Some(data.clone()),
                    ..Entry::default()
                };
                let (history, condition) = (self.history(&open, key), condition.clone());
                let complete = move |draft: &mut Draft| {
                    let row = history.key.upload(upload.id);
                    if draft.get::<OpenUpload>(&row)?.as_ref() != Some(&upload) {
                        return Ok(None);
                    }
                    draft.remove(row)?;
                    if has_others {
                        draft
                            .set(history.key.loose(upload.id), &Loose::new(Fate::Doomed, 0, data.clone()))?;
                    }
                    history.add(draft, entry.clone(), &Bytes::new(), &condition).map(Some)
                };
                if let Some(entry) =
                    open.index.change(open.guard, Purpose::Store, key, rows.clone(), complete).await?
                {
                    return Ok(Ok(open.object(target.key.into(), Found { entry, is_latest: true })));
                }
            }
            Err(BucketError::Interrupted.into())
        })
        .await
    }

    pub async fn abort_upload(&self, target: Target<'_>, id: UploadId) -> Result<()> {
        let key = &Key::new(target.key)?;
        let abort = |open: Open| async move { abort(&open, key, id.0.into()).await };
        self.attempt(target.caller, target.bucket, Access::Write, abort).await
    }
}

impl PartWriter {
    pub fn upload(&self) -> &Upload {
        &self.upload
    }

    /// After an error, or if the call is cancelled, the part can no longer be committed.
    pub async fn write(&mut self, data: Bytes) -> Result<()> {
        self.spool.write(&data).await
    }

    pub async fn commit(mut self, digest: Digest) -> Result<Part> {
        digest.check()?;
        let blob = match self.spool.finish(0).await? {
            Body::Blob(blob) => blob,
            Body::Inline(_) => Blob::default(),
        };
        let (key, id) = (Key::new(&self.upload.key)?, Id::from(self.upload.id.0));
        let part = StoredPart { number: self.number, blob, modified: now(), sums: digest.into() };
        let rows = vec![key.upload(id), key.part(id, part.number)];
        let store = move |draft: &mut Draft, _: &History| {
            let (mut upload, row) = (get_upload(draft, &key, id)?, key.part(id, part.number));
            if let Some(StoredPart { blob: old, .. }) =
                draft.get(&row)?.filter(|old: &StoredPart| old.blob.size > 0)
            {
                upload.size = upload.size.saturating_sub(old.size);
                draft.set(key.loose(old.id), &Loose::new(Fate::Doomed, 0, Data::Blob(old)))?;
            }
            (upload.size, upload.puts) = (upload.size.saturating_add(blob.size), upload.puts.wrapping_add(1));
            draft.set(key.upload(id), &upload)?;
            draft.set(row, &part)?;
            Ok(part.clone())
        };
        Ok(self.spool.commit(rows, store).await?.1.into())
    }
}

enum Progress {
    Open(OpenUpload),
    Completed(Found),
}

fn progress(draft: &mut Draft, key: &Key, set: &PartSet) -> Step<Progress> {
    if let Some(upload) = draft.get(&key.upload(set.upload))? {
        return Ok(Progress::Open(upload));
    }
    let same = |found: &Found| matches!(&found.entry.data, Some(Data::Parts(has)) if has == set);
    Ok(Progress::Completed(find(draft, key, None)?.filter(same).ok_or(BucketError::NoUpload)?))
}

/// Both lists are in ascending order.
fn choose(all: Vec<StoredPart>, named: &[(u32, String)]) -> Result<Vec<Part>> {
    let mut all = all.into_iter();
    let find = |(number, etag): &(u32, String)| {
        let part = all.find(|part| part.number == *number).filter(|part| part.sums.etag == *etag);
        part.map(Part::from).ok_or(BucketError::InvalidPart { number: *number })
    };
    let chosen = named.iter().map(find).collect::<Result<Vec<_>>>()?;
    if let Some(small) = chosen.iter().rev().skip(1).rfind(|part| part.size < PART_BYTES_MIN) {
        return Err(BucketError::PartTooSmall { number: small.number });
    }
    if chosen.iter().map(|part| part.size).fold(0, u64::saturating_add) > OBJECT_BYTES_MAX {
        return Err(BucketError::TooLarge { limit: OBJECT_BYTES_MAX });
    }
    Ok(chosen)
}

fn get_upload(draft: &mut Draft, key: &Key, id: Id) -> Step<OpenUpload> {
    Ok(draft.get(&key.upload(id))?.ok_or(BucketError::NoUpload)?)
}

async fn read_upload(open: &Open, key: &Key, id: UploadId) -> Attempt<OpenUpload> {
    let id = Id::from(id.0);
    open.index.look(open.guard, key, vec![key.upload(id)], |draft| get_upload(draft, key, id)).await
}

pub(crate) async fn abort(open: &Open, key: &Key, id: Id) -> Attempt<()> {
    let (rows, owned) = (vec![key.upload(id)], key.clone());
    let abort = move |draft: &mut Draft| {
        get_upload(draft, &owned, id)?;
        draft.remove(owned.upload(id))?;
        draft.set(owned.loose(id), &Loose::new(Fate::Doomed, 0, Data::Parts(PartSet::new(id, []))))
    };
    open.index.change(open.guard, Purpose::Free, key, rows, abort).await
}

/// Up to `limit` parts with numbers above `above`.
pub(crate) async fn scan_parts(
    index: &Index,
    guard: Guard,
    key: &Key,
    upload: Id,
    above: u32,
    limit: usize,
) -> Attempt<Vec<StoredPart>> {
    let (from, until) = (after(&key.part(upload, above)), key.part(upload, u32::MAX));
    let (mut scan, mut parts) = (index.scan(guard, Table::Parts, &from, position(&until), limit), Vec::new());
    while parts.len() < limit
        && let Some((_, part)) = scan.next().await?
    {
        parts.push(part);
    }
    Ok(parts)
}

impl Upload {
    pub(crate) fn new(key: String, upload: OpenUpload) -> Self {
        Self {
            key,
            id: UploadId(upload.id.into()),
            initiator: UserId(upload.initiator),
            started: time(upload.started),
            description: upload.about.into(),
            checksum: Digest::from(upload.sums).checksum,
        }
    }
}

impl From<StoredPart> for Part {
    fn from(part: StoredPart) -> Self {
        Self {
            number: part.number,
            size: part.blob.size,
            modified: time(part.modified),
            digest: part.sums.into(),
        }
    }
}
