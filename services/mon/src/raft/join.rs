//! How a monitor finds its cluster, or founds it.
//!
//! Invariant: a cluster is founded only when every monitor of the configuration says that it has never
//! held an entry, and with all of them as voters. So while any monitor of a cluster has its data, no
//! order of starts and wipes makes a second cluster.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cuttle_proto::v1;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use openraft::BasicNode;

use super::Consensus;
use crate::Error;

/// The pause between searches starts short, for a quick start, and doubles.
const PAUSE_MIN: Duration = Duration::from_millis(25);
const PAUSE_MAX: Duration = Duration::from_millis(800);
/// Searches between two complaints in the log.
const COMPLAINT_INTERVAL: u32 = 40;

impl Consensus {
    pub(super) fn identity(&self) -> v1::MonitorIdentity {
        v1::MonitorIdentity {
            id: self.id.0,
            address: self.address.clone(),
            started: self.log.has_started(),
            format_level: cuttle_model::FORMAT_LEVEL,
            leader: self.leader.borrow().as_ref().map(|leader| leader.address.clone()).unwrap_or_default(),
        }
    }

    /// Returns only if this monitor has been removed.
    pub(super) async fn stay_a_member(&self) -> Error {
        let (mut pause, mut searches) = (PAUSE_MIN, 0);
        loop {
            let is_recorded =
                self.membership().get_node(&self.id.0).is_some_and(|node| node.addr == self.address);
            if is_recorded && self.leader.borrow().is_some() {
                (pause, searches) = (PAUSE_MAX, 0);
            } else {
                searches += 1;
                match self.search().await {
                    Progress::Removed => return Error::Removed(self.folder.clone()),
                    Progress::Waiting(reason) if searches % COMPLAINT_INTERVAL == 8 => {
                        tracing::warn!("{reason}")
                    }
                    Progress::Waiting(_) | Progress::Joining => {}
                }
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(PAUSE_MAX);
        }
    }

    async fn search(&self) -> Progress {
        let answers = self.ask_around().await;
        let own = self.identity();
        let is_listed =
            self.seeds.iter().any(|seed| answers.get(seed).is_some_and(|answer| answer.id == own.id));
        if !own.started && !is_listed {
            return Progress::Waiting(format!(
                "{0} is not in the configuration; add it, or run `cuttle mon add {0}`",
                own.address
            ));
        }
        if let Some(answer) = answers.values().find(|answer| !answer.leader.is_empty()) {
            return match self.peers.join(&answer.leader, own).await {
                Ok(reply) if reply.removed => Progress::Removed,
                Ok(_) => Progress::Joining,
                Err(status) => {
                    Progress::Waiting(format!("cannot join through {}: {}", answer.leader, status.message()))
                }
            };
        }
        let silent: Vec<_> =
            self.seeds.iter().filter(|seed| !answers.contains_key(*seed)).map(String::as_str).collect();
        if answers.values().any(|answer| answer.started) {
            let remedy = "start the other monitors; if most have lost their data, run `cuttle mon recover` on a survivor";
            return Progress::Waiting(format!("no quorum (not answering: {silent:?}); {remedy}"));
        }
        if !silent.is_empty() {
            return Progress::Waiting(format!(
                "a new cluster needs all of its monitors; waiting for {silent:?}"
            ));
        }
        if self.seeds.iter().min().is_some_and(|first| answers[first].id == own.id) {
            let founders = answers.values().map(|answer| (answer.id, BasicNode::new(&answer.address)));
            match self.raft.initialize(founders.collect::<BTreeMap<_, _>>()).await {
                Ok(()) => tracing::info!("founded a new cluster"),
                Err(error) => return Progress::Waiting(format!("cannot found the cluster: {error}")),
            }
        }
        Progress::Joining
    }

    /// Who answers at the addresses of the configuration and of the members, this monitor included.
    async fn ask_around(&self) -> BTreeMap<String, v1::MonitorIdentity> {
        let members: Vec<_> = self.membership().nodes().map(|(_, node)| node.addr.clone()).collect();
        let others: BTreeSet<_> =
            self.seeds.iter().cloned().chain(members).filter(|other| *other != self.address).collect();
        let ask = async |address: String| self.peers.identify(&address).await.map(|answer| (address, answer));
        let asked: FuturesUnordered<_> = others.into_iter().map(ask).collect();
        let mut answers: BTreeMap<_, _> = asked.collect::<Vec<_>>().await.into_iter().flatten().collect();
        answers.insert(self.address.clone(), self.identity());
        answers
    }
}

enum Progress {
    Joining,
    /// With the reason, for the log.
    Waiting(String),
    Removed,
}
