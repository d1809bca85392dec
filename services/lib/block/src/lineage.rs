//! Keeps track of which volumes may read which others' layers.
//!
//! Invariants:
//! - A layer that any record has in its base is marked as cloned in its own record. The mark is set by the
//!   transaction that creates the clone. It is cleared only if no record was cloned or moved since all were
//!   read, which the version of one more record, the lineage, tells.
//! - A base is read only if its warrant, a record of its own, agrees. A scoped client may write anything into
//!   its volume's record, and must not make a process with wider rights read other volumes for it.

use std::collections::BTreeSet;

use bytes::Bytes;
use cuttle_client::MonitorError;
use cuttle_proto::v1;
use cuttle_proto::v1::record_change::Kind;
use prost::Message;
use tonic::Code;

use crate::layout::Layout;
use crate::record::{LIVE_PREFIX, TRASH_PREFIX};
use crate::volumes::{CHANGES_MAX, Fetched};
use crate::{VolumeError, VolumeInfo, Volumes};

const WARRANT_PREFIX: &str = "clone/";
const LINEAGE_KEY: &str = "volume-lineage";

/// Goes into every transaction that creates a clone or moves a record.
pub fn touch_lineage() -> v1::RecordChange {
    v1::RecordChange { key: LINEAGE_KEY.into(), kind: Some(Kind::Put(v1::PutRecord::default())) }
}

pub fn issue_warrant(layout: &Layout) -> v1::RecordChange {
    let put = v1::PutRecord { value: warrant_value(layout), holding: None };
    v1::RecordChange { key: warrant_key(layout), kind: Some(Kind::Put(put)) }
}

fn warrant_key(layout: &Layout) -> String {
    format!("{WARRANT_PREFIX}{:016x}", layout.warrant)
}

fn warrant_value(layout: &Layout) -> Bytes {
    v1::VolumeLayout { base: layout.base.clone(), ..Default::default() }.encode_to_vec().into()
}

impl Volumes {
    /// Fails if a volume's base is forged. Returns false if `info` is too old to tell.
    pub(crate) async fn is_warranted(&self, info: &VolumeInfo) -> Result<bool, VolumeError> {
        if !info.shares_origin() {
            return Ok(true);
        }
        let warrant = match self.client.get_record(&warrant_key(&info.layout)).await {
            // It is a scoped client itself, whom the OSDs hold to its own rights.
            Err(MonitorError::Refused { code: Code::PermissionDenied, .. }) => return Ok(true),
            outcome => outcome?.record,
        };
        if warrant.is_some_and(|warrant| warrant.value == warrant_value(&info.layout)) {
            return Ok(true);
        }
        match self.fetch(&info.place()).await?.info {
            Some(now) if now.is_revision_of(info) => Err(info.bad_record()),
            _ => Ok(false),
        }
    }

    /// Drops the warrants that no clone holds, and clears the marks of the layers that none reads.
    pub(crate) async fn release_layers(&self) -> Result<(), VolumeError> {
        let version = self.client.get_record(LINEAGE_KEY).await?.record.map_or(0, |record| record.version);
        let lineage = v1::RecordCondition { key: LINEAGE_KEY.into(), version };
        let mut all = self.decode_records(LIVE_PREFIX).await?;
        all.extend(self.decode_records(TRASH_PREFIX).await?);
        // A record that cannot be read may need any layer.
        let all: Vec<_> = all.into_iter().collect::<Result<_, _>>()?;
        // So may the holders of a clone that was just flattened, until each has a new generation.
        if all
            .iter()
            .any(|info| info.origin.is_some() && !info.shares_origin() && !info.rotations().is_empty())
        {
            return Ok(());
        }
        let held: BTreeSet<_> = all.iter().map(|info| warrant_key(&info.layout)).collect();
        let mut spent = self.client.list_records(WARRANT_PREFIX).await?;
        spent.retain(|warrant| !held.contains(&warrant.key));
        while !spent.is_empty() {
            let delete = |v1::Record { key, .. }| v1::RecordChange { key, kind: Some(Kind::Delete(true)) };
            let changes = spent.drain(..spent.len().min(CHANGES_MAX)).map(delete).collect();
            self.commit(vec![lineage.clone()], changes).await?;
        }
        let read: BTreeSet<_> =
            all.iter().flat_map(|info| &info.layout.base).map(|base| (base.namespace, base.tag)).collect();
        let unpinned = |info: &VolumeInfo| {
            let mut after = info.clone();
            after.layout.unpin(|tag| read.contains(&(info.namespace.0, tag)));
            (after != *info).then_some(after)
        };
        for listed in all {
            if unpinned(&listed).is_some()
                && let Fetched { info: Some(info), unchanged, .. } = self.fetch(&listed.place()).await?
                && let Some(info) = unpinned(&info)
            {
                self.commit(vec![lineage.clone(), unchanged], vec![info.place().change(info.put())]).await?;
            }
        }
        Ok(())
    }
}
