//! Takes and drops a volume's snapshots, and fills a volume that starts as a copy of one.
//!
//! Invariant: the set of snapshots changes only between a takeover and the opening of the volume, once no
//! PG serves a generation from before it. So a snapshot is what a crash of the server and all clients would
//! have left, and it opens as a volume does after one.

use std::collections::BTreeSet;

use cuttle_client::{Client, MonitorError};
use cuttle_history::{collect, restore};
use cuttle_model::Namespace;
use cuttle_proto::fs::copy_key;
use cuttle_proto::v1::record_change::Kind;
use cuttle_proto::v1::{FilesystemHistory, FilesystemSource, Holding, Record, VolumeRecord};
use prost::Message;

use super::objects::Osds;
use super::records::{Filesystem, Halt, Tenure, assignment_key, change, objects, patiently, put};
use crate::disk::DiskError;
use crate::stored::FormatError;

/// Two changes each, of the monitors' 64 in a transaction.
const ROTATIONS_MAX: usize = 32;

/// The snapshots that are being copied, as namespace and id.
#[derive(Default)]
pub struct Pins(BTreeSet<(u64, u64)>);

impl Pins {
    pub fn among<'a>(records: impl IntoIterator<Item = &'a Record>) -> Self {
        let prefix = copy_key("");
        let copies = records.into_iter().filter(|record| record.key.starts_with(&prefix));
        let sources = copies.filter_map(|record| FilesystemSource::decode(record.value.clone()).ok());
        Self(sources.map(|source| (source.namespace, source.snapshot)).collect())
    }

    /// List them after reading the volume's record, since no copy can begin of a snapshot that is deleted.
    async fn list(client: &Client) -> Result<Self, MonitorError> {
        let prefix = copy_key("");
        Ok(Self::among(&patiently(|| client.list_records(&prefix)).await?))
    }
}

impl Filesystem {
    pub fn history(&self) -> FilesystemHistory {
        self.value.history.clone().unwrap_or_default()
    }

    /// The snapshots that exist, oldest first.
    pub fn taken(&self) -> Vec<u64> {
        self.history().snapshots.iter().filter(|it| it.taken).map(|it| it.id).collect()
    }

    /// Those that should.
    pub fn wanted(&self, pins: &Pins) -> Vec<u64> {
        let snapshots = self.history().snapshots.into_iter();
        let kept = snapshots.filter(|it| !it.deleted || pins.0.contains(&(self.data.namespace, it.id)));
        kept.map(|it| it.id).collect()
    }
}

impl Tenure {
    /// Does what the volume's record asks for, and returns that record. Nothing has been written in this
    /// tenure. It returns nothing if the volume is to be erased. While there are sessions, it takes only the
    /// snapshots in `flushed`, for which their clients have handed over what they had buffered.
    pub async fn prepare(&self, flushed: &[u64]) -> Result<Option<(Filesystem, u64)>, Halt> {
        let (filesystem, _) = self.filesystem().await?;
        let (history, taken) = (filesystem.history(), filesystem.taken());
        let pins =
            if history.snapshots.is_empty() { Pins::default() } else { Pins::list(&self.client).await? };
        let mut wanted = filesystem.wanted(&pins);
        if filesystem.value.deleting && wanted.is_empty() {
            return Ok(None);
        }
        if filesystem.sessions().next().is_some() {
            wanted.retain(|id| taken.contains(id) || flushed.contains(id));
        }
        if history.copying {
            self.fill(history.view.is_none()).await?;
        }
        if wanted != taken {
            self.stop_all_writers().await?;
            self.edit(&[], |history| {
                history.littered |= taken.iter().any(|id| !wanted.contains(id));
                history.snapshots.retain(|it| !it.taken || wanted.contains(&it.id));
                history.snapshots.iter_mut().for_each(|it| it.taken |= wanted.contains(&it.id));
            })
            .await?;
            tracing::info!(volume = self.name, snapshots = ?wanted, "its snapshots have changed");
        }
        self.filesystem().await.map(Some)
    }

    /// Frees what only deleted snapshots had, while the volume is served.
    pub async fn collect(&self, filesystem: &Filesystem) -> Result<(), Halt> {
        if filesystem.history().littered {
            collect(&self.data, &filesystem.taken()).await?;
            collect(&self.metadata, &filesystem.taken()).await?;
            self.edit(&[], |history| history.littered = false).await?;
        }
        Ok(())
    }

    /// Gives every session a new generation, which its client learns only from the next `Welcome`.
    async fn stop_all_writers(&self) -> Result<(), Halt> {
        let (filesystem, _) = self.filesystem().await?;
        for old in filesystem.record.attachments.chunks(ROTATIONS_MAX) {
            let rotate = |now: &Filesystem| {
                let left = old.iter().filter(|attachment| now.record.attachments.contains(attachment));
                let kinds = left.flat_map(|it| [Kind::Fence(it.generation), Kind::Open(it.holder.clone())]);
                kinds.map(|kind| change(&now.record.key, kind)).collect()
            };
            self.always_change(rotate).await?;
        }
        // A predecessor may have fenced a session that no PG has heard of yet.
        for pool in BTreeSet::from([self.data.objects.pool(), self.metadata.objects.pool()]) {
            self.client.barrier(pool, Namespace(self.namespace)).await?;
        }
        Ok(())
    }

    /// After a takeover it starts again, and writes the same.
    async fn fill(&self, with_data: bool) -> Result<(), Halt> {
        let record = async |key: String| {
            let found = patiently(|| self.client.get_record(&key)).await?.record;
            found.ok_or(Halt::Disk(DiskError::Format(FormatError::Damaged("origin"))))
        };
        let source = FilesystemSource::decode(record(copy_key(&self.name)).await?.value).unwrap_or_default();
        let metadata = record(assignment_key(source.namespace)).await?.holding.unwrap_or_default();
        let data = Holding { pool: source.pool, namespace: source.namespace };
        for (from, to) in
            [(metadata, &self.metadata)].into_iter().chain(with_data.then_some((data, &self.data)))
        {
            restore(&objects(&self.client, from), source.snapshot, &Osds::new(to.objects.clone())).await?;
        }
        self.edit(&[copy_key(&self.name)], |history| history.copying = false).await
    }

    async fn edit(&self, deleted: &[String], edit: impl Fn(&mut FilesystemHistory)) -> Result<(), Halt> {
        let plan = |now: &Filesystem| {
            let mut history = now.history();
            edit(&mut history);
            let value = VolumeRecord { history: Some(history), ..now.value.clone() };
            let deletions = deleted.iter().map(|key| change(key, Kind::Delete(true)));
            deletions.chain([change(&now.record.key, put(&value, None))]).collect()
        };
        self.always_change(plan).await.map(drop)
    }
}
