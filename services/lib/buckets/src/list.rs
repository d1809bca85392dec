//! Lists objects, versions and uploads.
//!
//! Invariant: a page shows every change that was acknowledged before it was asked for.

use crate::access::{Access, Caller};
use crate::buckets::{Buckets, Open};
use crate::error::Result;
use crate::index::{Attempt, Scan};
use crate::limits::PAGE_ITEMS_MAX;
use crate::object::{Object, Page, Query, Upload, UploadId, VersionId};
use crate::rows::{END, Key, Table, after, position, raise};
use crate::stored::{Head, OpenUpload, Version};
use crate::versions::Found;

/// Fills a page from keys that come in order.
struct Pager<'a, T, Id> {
    query: Query<'a>,
    page: Page<T, Id>,
    last: Option<(String, Option<Id>)>,
}

enum Offer {
    Take,
    /// The key is under a common prefix, which ends here.
    SkipTo(Vec<u8>),
    Full,
}

/// Every version, by key and then newest first.
pub(crate) struct Versions {
    heads: Scan,
    rows: Scan,
    /// `heads.reads()` when `rows` was restarted. Rows that were read before their head could lack the
    /// version that has since moved out of it.
    rows_as_of: u64,
    /// The end of the key whose rows are being given.
    within: Option<Vec<u8>>,
    /// Of this key, only versions older than this are given.
    resume: Option<(Key, VersionId)>,
}

impl Buckets {
    /// The latest version of each key, unless that is a delete marker.
    pub async fn list_objects(
        &self,
        caller: Caller<'_>,
        bucket: &str,
        query: Query<'_>,
    ) -> Result<Page<Object>> {
        self.attempt(caller, bucket, Access::List, |open| async move {
            let mut pager = Pager::new(query);
            let mut heads = pager.scan(&open, Table::Heads, &pager.past_marker()).await?;
            while let Some((key, Head { entry, .. })) = heads.next().await? {
                if entry.is_marker {
                    continue;
                }
                let key = key.text()?;
                match pager.offer(&key) {
                    Offer::Take => {
                        pager.take(key.clone(), (), open.object(key, Found { entry, is_latest: true }))
                    }
                    Offer::SkipTo(position) => heads.skip_to(&position),
                    Offer::Full => break,
                }
            }
            Ok(pager.page)
        })
        .await
    }

    /// With `after`, it starts among the versions of the key `query.after`.
    pub async fn list_versions(
        &self,
        caller: Caller<'_>,
        bucket: &str,
        query: Query<'_>,
        after: Option<VersionId>,
    ) -> Result<Page<Object, VersionId>> {
        self.attempt(caller, bucket, Access::List, |open| async move {
            let (mut pager, resume) = (Pager::new(query), Key::new(query.after).ok().zip(after));
            let from = resume.as_ref().map_or_else(|| pager.past_marker(), |(key, _)| key.start().to_vec());
            let heads = pager.scan(&open, Table::Heads, &from).await?;
            let mut versions =
                Versions { resume, ..Versions::new(heads, pager.scan(&open, Table::Versions, &from).await?) };
            while let Some((key, found)) = versions.next().await? {
                let key = key.text()?;
                match pager.offer(&key) {
                    Offer::Take => pager.take(key.clone(), found.entry.version(), open.object(key, found)),
                    Offer::SkipTo(position) => versions.skip_to(&position),
                    Offer::Full => break,
                }
            }
            Ok(pager.page)
        })
        .await
    }

    /// By key and then oldest first. With `after`, it starts among the uploads of the key `query.after`.
    pub async fn list_uploads(
        &self,
        caller: Caller<'_>,
        bucket: &str,
        query: Query<'_>,
        after: Option<UploadId>,
    ) -> Result<Page<Upload, UploadId>> {
        // Whoever may upload must be able to find their uploads again. The public may not.
        let granted = self.bucket(caller, bucket, Access::Any).await?;
        let access = if Access::Write.allows(caller, &granted) { Access::Write } else { Access::List };
        caller.ok_or(crate::BucketError::Denied)?;
        self.attempt(caller, bucket, access, |open| async move {
            let (mut pager, resume) = (Pager::new(query), Key::new(query.after).ok().zip(after));
            let from =
                resume.map_or_else(|| pager.past_marker(), |(key, id)| self::after(&key.upload(id.0.into())));
            let mut uploads = pager.scan(&open, Table::Uploads, &from).await?;
            while let Some((key, upload)) = uploads.next::<OpenUpload>().await? {
                let key = key.text()?;
                match pager.offer(&key) {
                    Offer::Take => {
                        pager.take(key.clone(), UploadId(upload.id.into()), Upload::new(key, upload))
                    }
                    Offer::SkipTo(position) => uploads.skip_to(&position),
                    Offer::Full => break,
                }
            }
            Ok(pager.page)
        })
        .await
    }
}

impl<'a, T, Id> Pager<'a, T, Id> {
    fn new(query: Query<'a>) -> Self {
        let query = Query { limit: query.limit.min(PAGE_ITEMS_MAX), ..query };
        Self { query, page: Page { items: Vec::new(), prefixes: Vec::new(), next: None }, last: None }
    }

    fn past_marker(&self) -> Vec<u8> {
        [raise(self.query.after), vec![1]].concat()
    }

    async fn scan(&self, open: &Open, table: Table, from: &[u8]) -> Attempt<Scan> {
        let prefix = raise(self.query.prefix);
        let (from, until) = (from.max(&prefix), [&prefix[..], &[END]].concat());
        if *from >= *until {
            // No shard will be read, so none would say that the caller's access has ended.
            open.index.confirm(open.guard).await?;
        }
        Ok(open.index.scan(open.guard, table, from, &until, self.query.limit + 1))
    }

    fn offer(&mut self, key: &str) -> Offer {
        let Query { prefix, delimiter, after, limit } = self.query;
        let found =
            key.strip_prefix(prefix).filter(|_| !delimiter.is_empty()).and_then(|rest| rest.find(delimiter));
        let common = found.map(|at| &key[..prefix.len() + at + delimiter.len()]);
        if common.is_none_or(|common| common > after) {
            if self.page.items.len() + self.page.prefixes.len() == limit {
                self.page.next = self.last.take();
                return Offer::Full;
            }
            if let Some(common) = common {
                self.page.prefixes.push(common.into());
                self.last = Some((common.into(), None));
            }
        }
        common.map_or(Offer::Take, |common| Offer::SkipTo([raise(common), vec![END]].concat()))
    }

    fn take(&mut self, key: String, id: Id, item: T) {
        self.page.items.push(item);
        self.last = Some((key, Some(id)));
    }
}

impl Versions {
    pub fn new(heads: Scan, rows: Scan) -> Self {
        Self { heads, rows, rows_as_of: 0, within: None, resume: None }
    }

    pub async fn next(&mut self) -> Attempt<Option<(Key, Found)>> {
        loop {
            if let Some(end) = &self.within
                && let Some((key, Version { entry, newer, .. })) = self.rows.next_before(end).await?
            {
                return Ok(Some((key, Found { entry, is_latest: newer.is_none() })));
            }
            self.within = None;
            let Some((key, head)) = self.heads.next::<Head>().await? else { return Ok(None) };
            let marker = self.resume.take().filter(|(of, _)| *of == key).map(|(_, version)| version);
            if !head.has_rows {
                if marker == Some(VersionId::NULL) {
                    continue;
                }
                return Ok(Some((key, Found { entry: head.entry, is_latest: true })));
            }
            // If the null version is gone, so is its place. Then to repeat versions is better than to miss some.
            let stamp =
                marker.and_then(|id| if id == VersionId::NULL { head.null } else { Some(id.0.into()) });
            let from =
                stamp.map_or_else(|| position(&key.head()).to_vec(), |stamp| after(&key.version(stamp)));
            if std::mem::replace(&mut self.rows_as_of, self.heads.reads()) == self.heads.reads() {
                self.rows.skip_to(&from);
            } else {
                self.rows.restart_at(&from);
            }
            self.within = Some(key.end());
        }
    }

    fn skip_to(&mut self, position: &[u8]) {
        self.within = None;
        self.heads.skip_to(position);
    }
}
