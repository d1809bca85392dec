//! Converts openraft's types to our own messages, so that its versions never change our formats.

use std::collections::{BTreeMap, BTreeSet};

use cuttle_proto::v1;
use cuttle_proto::v1::raft_entry::Payload;
use openraft::impls::leader_id_adv::LeaderId;
use openraft::{BasicNode, EntryPayload};

use super::machine::Stamped;
use super::{Entry, LogId, Membership, Vote};

pub fn encode_vote(vote: Vote) -> v1::RaftVote {
    v1::RaftVote { term: vote.leader_id.term, monitor: vote.leader_id.node_id, committed: vote.committed }
}

pub fn decode_vote(vote: v1::RaftVote) -> Vote {
    Vote { leader_id: LeaderId { term: vote.term, node_id: vote.monitor }, committed: vote.committed }
}

pub fn encode_log_id(id: LogId) -> v1::RaftLogId {
    v1::RaftLogId { term: id.leader_id.term, monitor: id.leader_id.node_id, index: id.index }
}

pub fn decode_log_id(id: v1::RaftLogId) -> LogId {
    LogId::new(LeaderId { term: id.term, node_id: id.monitor }, id.index)
}

pub fn encode_membership(membership: &Membership) -> v1::RaftMembership {
    let voters = |voters: &BTreeSet<u64>| v1::RaftVoters { monitors: voters.iter().copied().collect() };
    v1::RaftMembership {
        voters: membership.get_joint_config().iter().map(voters).collect(),
        nodes: membership
            .nodes()
            .map(|(&id, node)| v1::RaftNode { id, address: node.addr.clone() })
            .collect(),
    }
}

pub fn decode_membership(membership: v1::RaftMembership) -> Option<Membership> {
    if membership == v1::RaftMembership::default() {
        return Some(Membership::default());
    }
    let voters = membership.voters.into_iter().map(|voters| voters.monitors.into_iter().collect()).collect();
    let nodes: BTreeMap<_, _> =
        membership.nodes.into_iter().map(|node| (node.id, BasicNode::new(node.address))).collect();
    Membership::new(voters, nodes).ok()
}

pub fn encode_entry(entry: &Entry) -> v1::RaftEntry {
    let payload = match &entry.payload {
        EntryPayload::Blank => None,
        EntryPayload::Normal(stamped) => Some(Payload::Command(stamped.0.clone())),
        EntryPayload::Membership(membership) => Some(Payload::Membership(encode_membership(membership))),
    };
    v1::RaftEntry { id: Some(encode_log_id(entry.log_id)), payload }
}

pub fn decode_entry(entry: v1::RaftEntry) -> Option<Entry> {
    let payload = match entry.payload {
        None => EntryPayload::Blank,
        // A copy, so that the log does not keep a network buffer alive.
        Some(Payload::Command(command)) => EntryPayload::Normal(Stamped(command.to_vec().into())),
        Some(Payload::Membership(membership)) => EntryPayload::Membership(decode_membership(membership)?),
    };
    Some(Entry { log_id: decode_log_id(entry.id?), payload })
}
