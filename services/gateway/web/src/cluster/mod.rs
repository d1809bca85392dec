//! What the dashboard shows of the cluster, for administrators. No route here changes anything.
//!
//! Invariant: health and traffic need only the monitors, so they can be seen while data cannot be read.

mod inventory;
mod status;
mod tenants;
mod traffic;

use std::sync::Arc;
use std::time::{Duration, Instant};

use cuttle_accounts::Meters;
use cuttle_client::proto::Warning;
use cuttle_client::{Client, MonitorError};
use futures::future::BoxFuture;
use http::StatusCode;

use crate::Routes;
use crate::refusal::Refusal;

/// Asking costs a connection to each metadata server, so an answer serves for so long.
const MDS_ANSWER_AGE_MAX: Duration = Duration::from_secs(10);

/// Gives a warning if filesystems have no metadata server, which the monitors do not watch.
pub type MdsCheck = fn(Client) -> BoxFuture<'static, Option<Warning>>;

/// The cluster that the dashboard shows. Clones are cheap.
#[derive(Clone)]
pub struct Cluster {
    client: Client,
    meters: Meters,
    check_mds: MdsCheck,
    mds_answer: Arc<tokio::sync::Mutex<Option<MdsAnswer>>>,
}

struct MdsAnswer {
    time: Instant,
    warning: Option<Warning>,
}

impl Cluster {
    pub fn new(client: Client, meters: Meters, check_mds: MdsCheck) -> Self {
        Self { client, meters, check_mds, mds_answer: Arc::default() }
    }

    async fn mds_warning(&self) -> Option<Warning> {
        let mut answer = self.mds_answer.lock().await;
        if answer.as_ref().is_none_or(|answer| answer.time.elapsed() > MDS_ANSWER_AGE_MAX) {
            let warning = (self.check_mds)(self.client.clone()).await;
            *answer = Some(MdsAnswer { time: Instant::now(), warning });
        }
        answer.as_ref()?.warning.clone()
    }
}

pub fn routes() -> Routes {
    status::routes().merge(traffic::routes()).merge(inventory::routes()).merge(tenants::routes())
}

/// These calls only read, so any of them is worth another try.
fn unavailable(error: impl ToString) -> Refusal {
    Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", error)
}

impl From<MonitorError> for Refusal {
    fn from(error: MonitorError) -> Self {
        unavailable(error)
    }
}
