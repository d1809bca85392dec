//! Drives a [`Leader`] for as long as this monitor leads a quorum.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cuttle_model::OsdId;
use tokio::sync::{Mutex, Notify, watch};

use crate::leader::{Leader, TICK};
use crate::raft::{Consensus, unix_time};
use crate::state::Command;

/// The pause before asking the quorum again.
const RETRY: Duration = Duration::from_millis(20);

/// One spell of leadership.
pub struct Lead {
    pub leader: Arc<Mutex<Leader>>,
    /// The newest heartbeat stream of each OSD. The end of an older one means nothing.
    pub streams: Mutex<HashMap<OsdId, u64>>,
    /// Asks for a tick at once.
    pub urgent: Notify,
    start: Instant,
}

pub type Leads = watch::Receiver<Option<Arc<Lead>>>;

impl Lead {
    pub fn now(&self) -> Duration {
        self.start.elapsed()
    }
}

pub async fn run(consensus: &Consensus, current: &watch::Sender<Option<Arc<Lead>>>) {
    // A leader that loses its quorum and regains it in one term has only paused, and forgets nothing.
    let (start, mut last) = (Instant::now(), None);
    while let Some(term) = consensus.elected().await {
        // The state must have every earlier leader's commands before anything is decided from it.
        if consensus.catch_up().await.is_err() {
            tokio::time::sleep(RETRY).await;
            continue;
        }
        let leader = match last.take() {
            Some((last_term, leader)) if last_term == term => leader,
            _ => Arc::new(Mutex::new(Leader::new(rand::random(), start.elapsed()))),
        };
        let lead = Arc::new(Lead { leader, streams: Mutex::default(), urgent: Notify::new(), start });
        current.send_replace(Some(lead.clone()));
        tracing::info!(term, "leading");
        tokio::select! {
            () = consensus.deposed(term) => {}
            () = decide(consensus, &lead) => {}
        }
        current.send_replace(None);
        tracing::info!(term, "no longer leading");
        last = Some((term, lead.leader.clone()));
    }
}

async fn decide(consensus: &Consensus, lead: &Lead) {
    let mut published = consensus.published();
    loop {
        let mut leader = lead.leader.clone().lock_owned().await;
        let (now, latest) = (lead.now(), published.borrow_and_update().clone());
        // Planning for a large cluster takes long enough to cost Raft its heartbeats.
        let tick = tokio::task::spawn_blocking(move || leader.tick(now, unix_time(), &latest.state));
        let Ok(commands) = tick.await else { return };
        for command in commands {
            announce(&command);
            if consensus.commit(command).await.is_err() {
                break;
            }
        }
        tokio::select! {
            () = tokio::time::sleep(TICK) => {}
            () = lead.urgent.notified() => {}
            changed = published.changed() => if changed.is_err() { return },
        }
    }
}

fn announce(command: &Command) {
    match command {
        Command::Down(down) => {
            down.osds.iter().for_each(|osd| tracing::warn!("marking osd.{} down", osd.osd))
        }
        Command::DownOut(down) => {
            down.osds.iter().for_each(|osd| tracing::warn!("marking osd.{} out", osd.osd))
        }
        Command::Place(place) if !place.pgs.is_empty() => {
            tracing::info!("giving {} PGs new targets", place.pgs.len())
        }
        Command::Split(split) => tracing::info!("splitting {} PGs", split.epochs.len()),
        Command::Quota(quota) => tracing::info!(quota.pool, quota.over, "a pool has crossed its quota"),
        _ => {}
    }
}
