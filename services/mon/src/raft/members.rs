//! How the leader changes the set of monitors. A newcomer is a learner until it has caught up, and then
//! takes the place of any voter that used to be at its address.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::Duration;

use cuttle_model::MonId;
use cuttle_proto::v1;
use openraft::async_runtime::WatchReceiver;
use openraft::{BasicNode, ChangeMembers, Instant};

use super::{COMMIT_TIMEOUT, CONTACT, Consensus, NotLeader};

/// Voters and learners: five, with room to replace them all.
const MONITORS_MAX: usize = 10;
/// A learner this many entries behind has caught up.
const LAG_MAX: u64 = 16;
const CHECK_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Debug, thiserror::Error)]
pub enum MemberError {
    #[error("this monitor does not lead a quorum; try again")]
    NotLeader,
    #[error(
        "no monitor of this cluster answers at {0:?}; start it there first, with that host:port to advertise"
    )]
    Silent(String),
    #[error("the monitor at {address} has been removed; empty its folder so that it can join as a new one")]
    Removed { id: MonId, address: String },
    #[error("there are {MONITORS_MAX} monitors already; remove one first")]
    TooMany,
    #[error("without monitor {0}, too few would be running for a quorum; start or add another first")]
    Needed(MonId),
}

impl From<NotLeader> for MemberError {
    fn from(_: NotLeader) -> Self {
        Self::NotLeader
    }
}

pub fn is_address(text: &str) -> bool {
    let is_plain = text.len() <= 320 && text.bytes().all(|byte| byte.is_ascii_graphic());
    is_plain
        && text.rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok())
}

impl Consensus {
    pub fn monitors(&self) -> Vec<v1::MonitorStatus> {
        let membership = self.membership();
        let status = |(&id, node): (&u64, &BasicNode)| v1::MonitorStatus {
            id,
            address: node.addr.clone(),
            leader: id == self.id.0,
            voter: membership.voter_ids().any(|voter| voter == id),
            reachable: self.is_reachable(id),
        };
        let mut monitors: Vec<_> = membership.nodes().map(status).collect();
        monitors.sort_by(|a, b| a.address.cmp(&b.address));
        monitors
    }

    /// Asks every member, and gives it by address. `None` is for one that does not answer.
    pub async fn format_levels(&self) -> Vec<(String, Option<u32>)> {
        let others = self.monitors().into_iter().filter(|monitor| monitor.id != self.id.0);
        let answers = others.map(|monitor| async move {
            let identity = self.peers.identify(&monitor.address).await.ok().filter(|it| it.id == monitor.id);
            (monitor.address, identity.map(|identity| identity.format_level))
        });
        futures::future::join_all(answers).await
    }

    /// Makes the monitor at an address a learner, or records that a member has moved there.
    pub async fn admit(&self, address: &str) -> Result<(), MemberError> {
        let silent = || MemberError::Silent(address.to_owned());
        if !is_address(address) {
            return Err(silent());
        }
        let identity =
            self.peers.identify(address).await.ok().filter(|identity| is_address(&identity.address));
        let v1::MonitorIdentity { id, address, started, .. } = identity.ok_or_else(silent)?;
        let _changing = self.changing.lock().await;
        self.catch_up().await?;
        let membership = self.membership();
        let node = BTreeMap::from([(id, BasicNode::new(&address))]);
        match membership.get_node(&id) {
            Some(known) if known.addr == address => Ok(()),
            Some(_) => {
                tracing::info!(id, address, "a monitor has moved");
                self.change(ChangeMembers::SetNodes(node)).await
            }
            // Only a member is ever sent entries.
            None if started => Err(MemberError::Removed { id: MonId(id), address }),
            None => {
                let was_here = |id: &u64| membership.get_node(id).is_some_and(|node| node.addr == address);
                let replaced: BTreeSet<_> = membership.learner_ids().filter(was_here).collect();
                if membership.nodes().count() - replaced.len() >= MONITORS_MAX {
                    return Err(MemberError::TooMany);
                }
                tracing::info!(id, address, "admitting a monitor as a learner");
                self.change(ChangeMembers::Batch(vec![
                    ChangeMembers::RemoveNodes(replaced),
                    ChangeMembers::AddNodes(node),
                ]))
                .await
            }
        }
    }

    pub async fn remove(&self, id: MonId) -> Result<(), MemberError> {
        let _changing = self.changing.lock().await;
        self.catch_up().await?;
        let membership = self.membership();
        let mut voters: BTreeSet<_> = membership.voter_ids().collect();
        let change = match (voters.remove(&id.0), membership.get_node(&id.0)) {
            (false, None) => return Ok(()),
            (false, Some(_)) => ChangeMembers::RemoveNodes([id.0].into()),
            (true, _)
                if voters.iter().filter(|&&voter| self.is_reachable(voter)).count() * 2 > voters.len() =>
            {
                ChangeMembers::RemoveVoters([id.0].into())
            }
            (true, _) => return Err(MemberError::Needed(id)),
        };
        tracing::info!(id = id.0, "removing a monitor");
        self.change(change).await
    }

    /// Promotes learners, and finishes what a leader that crashed left half done.
    pub(super) async fn finish_changes(&self) -> Infallible {
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            let _changing = self.changing.lock().await;
            if let Some(voters) = self.term_led().and_then(|_| self.next_voters()) {
                tracing::info!(?voters, "changing the voters");
                // After a failure, the next round tries again.
                let _ = self.change(ChangeMembers::ReplaceAllVoters(voters)).await;
            }
        }
    }

    fn next_voters(&self) -> Option<BTreeSet<u64>> {
        let membership = self.membership();
        if let [_, .., wanted] = &membership.get_joint_config()[..] {
            return Some(wanted.clone());
        }
        let learner = membership.learner_ids().find(|&id| self.is_reachable(id) && self.has_caught_up(id))?;
        let stays = |id: &u64| {
            membership.get_node(id) != membership.get_node(&learner) || self.answers_elsewhere(*id)
        };
        Some(membership.voter_ids().filter(stays).chain([learner]).collect())
    }

    /// Whether a voter has only moved away from its recorded address.
    fn answers_elsewhere(&self, id: u64) -> bool {
        let has_moved =
            self.membership().get_node(&id).is_some_and(|node| self.peers.address(id, node) != node.addr);
        id == self.id.0 || (has_moved && self.is_reachable(id))
    }

    fn is_reachable(&self, id: u64) -> bool {
        let metrics = self.raft.metrics();
        let answered = metrics.borrow_watched().heartbeat.as_ref().and_then(|answers| *answers.get(&id)?);
        id == self.id.0 || answered.is_some_and(|answered| answered.elapsed() < CONTACT)
    }

    fn has_caught_up(&self, id: u64) -> bool {
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow_watched();
        let matched = metrics.replication.as_ref().and_then(|matched| *matched.get(&id)?);
        matched.is_some_and(|matched| Some(matched.index + LAG_MAX) >= metrics.last_log_index)
    }

    async fn change(&self, change: ChangeMembers<u64, BasicNode>) -> Result<(), MemberError> {
        let changed = tokio::time::timeout(COMMIT_TIMEOUT, self.raft.change_membership(change, false)).await;
        if matches!(changed, Ok(Ok(_))) { Ok(()) } else { Err(MemberError::NotLeader) }
    }
}
