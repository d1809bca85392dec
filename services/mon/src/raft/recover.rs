//! Makes one surviving monitor a whole cluster again.
//!
//! The survivor takes a new id, so its old peers can neither lead it nor count on it. It keeps every
//! entry that it has, committed or not, since it cannot know which were.

use std::collections::BTreeMap;
use std::path::Path;

use cuttle_model::{Epoch, MonId};
use openraft::{BasicNode, EntryPayload};
use serde::Serialize;

use super::disk::{Contents, Folder, Stored};
use super::machine::Snapshot;
use super::{Entry, LogId, Membership, Vote, stopped};
use crate::Error;

#[derive(Clone, Debug, Eq, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Recovered {
    /// The survivor's new id.
    pub monitor: MonId,
    pub epoch: Epoch,
    /// The addresses of the other monitors. Each must be emptied before it runs again.
    pub removed: Vec<String>,
}

/// Rewrites the folder of a monitor that is not running, so that it is its cluster's only monitor.
/// Changes that only the other monitors had are lost. If it is interrupted, run it again.
pub fn recover(data: &Path) -> Result<Recovered, Error> {
    let nothing = || Error::NothingToRecover(data.to_owned());
    if !data.is_dir() {
        return Err(nothing());
    }
    let folder = Folder::lock(data)?;
    let Stored { log, snapshot } = folder.load()?.ok_or_else(nothing)?;
    let mut snapshot = snapshot.unwrap_or_else(|| Snapshot::empty(log.cluster));
    for entry in log.entries.into_values() {
        // A crash while a snapshot was being installed leaves entries that it has overtaken.
        if entry.log_id.index == snapshot.meta.last_log_id.map_or(0, |last| last.index + 1) {
            snapshot.apply(entry).map_err(stopped)?;
        }
    }
    let last = snapshot.meta.last_log_id.ok_or_else(nothing)?;
    let mut others: BTreeMap<_, _> =
        snapshot.meta.last_membership.nodes().map(|(&id, node)| (id, node.clone())).collect();
    // A monitor that finds another address recorded for it corrects that when it starts.
    let node = others.remove(&log.monitor.0).unwrap_or_else(|| BasicNode::new("localhost:7400"));

    let mut fresh = Contents::new(log.cluster);
    let term = log.vote.map_or(0, |vote| vote.leader_id.term).max(last.leader_id.term) + 1;
    let vote = Vote::new(term, fresh.monitor.0);
    let log_id = LogId::new(vote.leader_id, last.index + 1);
    let alone = Membership::new(vec![[fresh.monitor.0].into()], BTreeMap::from([(fresh.monitor.0, node)]));
    snapshot
        .apply(Entry { log_id, payload: EntryPayload::Membership(alone.map_err(stopped)?) })
        .map_err(stopped)?;
    snapshot.state.skip_lost_commands();
    (fresh.vote, fresh.purged) = (Some(vote), Some(log_id));
    folder.write_snapshot(Some(log_id), &snapshot.encode()).map_err(|cause| folder.failed(cause))?;
    folder.write_log(&fresh.to_batch()).map_err(|cause| folder.failed(cause))?;

    let mut removed: Vec<_> = others.into_values().map(|node| node.addr).collect();
    removed.sort();
    Ok(Recovered { monitor: fresh.monitor, epoch: snapshot.state.map().epoch, removed })
}
