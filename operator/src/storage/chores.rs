//! What the `StorageCluster`'s plan asks of the monitors.
//!
//! Invariant: an OSD is named by its store, since a later OSD may have taken its id.

use std::sync::Arc;

use cuttle_client::{Client, MonitorError};
use cuttle_model::{ClusterMap, MonId, OsdId};
use cuttle_proto::v1;
use tokio::time::{Duration, timeout};
use tonic::Status;

use super::view::{self, Sight};
use super::{Storage, StorageError, copies};
use crate::api::conditions::Verdict;

/// Short, since the whole `StorageCluster` waits meanwhile.
const CHORE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, PartialEq)]
pub enum Chore {
    /// No OSD goes out for so many seconds from now.
    Maintenance(u64),
    MarkOut {
        store: String,
        out: bool,
    },
    /// One step in moving these stores' data away and forgetting them. Refused if it would not fit.
    Remove(Vec<String>),
    AddMonitor(String),
    RemoveMonitor(u64),
}

impl Storage {
    /// A view from after this call began, for a decision to stop a daemon.
    pub async fn look(&self) -> Sight {
        let look = async { view::look(&self.connection().ok()?).await.ok() };
        let view = timeout(CHORE_TIMEOUT, look).await.ok().flatten();
        view.map(Arc::new).ok_or_else(|| Verdict::no("NoQuorum", "the monitors do not answer with a quorum"))
    }

    pub async fn perform(&self, chore: &Chore) -> Result<(), StorageError> {
        let result = timeout(CHORE_TIMEOUT, perform(&self.connection()?, chore)).await;
        self.0.refresh.notify_one();
        let late = |_| Err(Status::unavailable("the monitors did not answer in time"));
        result.unwrap_or_else(late).map_err(StorageError::Refused)
    }
}

async fn perform(client: &Client, chore: &Chore) -> Result<(), Status> {
    let refused = |error: MonitorError| Status::new(error.code(), error.to_string());
    match chore {
        Chore::Maintenance(seconds) => {
            let update =
                v1::UpdateSettingsRequest { maintenance_seconds: Some(*seconds), ..Default::default() };
            client.update_settings(update).await.map(drop).map_err(refused)
        }
        Chore::MarkOut { store, out } => {
            let (_, map) = view::status_and_map(client).await.map_err(refused)?;
            let Some(osd) = id_of(&map, store) else { return Ok(()) };
            let update = v1::UpdateOsdRequest { osd: osd.0, out: Some(*out), ..Default::default() };
            client.update_osd(update).await.map_err(refused)
        }
        Chore::Remove(stores) => {
            let (status, map) = view::status_and_map(client).await.map_err(refused)?;
            let leaving: Vec<_> = stores.iter().filter_map(|store| id_of(&map, store)).collect();
            copies::check_room(&map, &status, &leaving).map_err(Status::failed_precondition)?;
            for osd in leaving {
                client.remove_osd(osd).await.map_err(refused)?;
            }
            Ok(())
        }
        Chore::AddMonitor(address) => client.add_monitor(address).await.map(drop).map_err(refused),
        Chore::RemoveMonitor(id) => client.remove_monitor(MonId(*id)).await.map(drop).map_err(refused),
    }
}

fn id_of(map: &ClusterMap, store: &str) -> Option<OsdId> {
    map.osds.iter().find(|(_, osd)| osd.store.0.to_string() == store).map(|(&id, _)| id)
}
