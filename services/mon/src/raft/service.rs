//! Calls from other monitors.

use std::sync::Arc;
use std::time::Instant;

use cuttle_proto::v1;
use cuttle_proto::v1::raft_append_reply::Outcome;
use cuttle_proto::v1::raft_server::{Raft, RaftServer};
use cuttle_transport::{Role, authorize};
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, VoteRequest};
use tonic::{Request, Response, Status, Streaming};

use super::machine::Snapshot;
use super::{Consensus, MemberError, Vote, lock, wire};

/// Holds the largest command, which gives every PG of a large cluster new targets.
const MESSAGE_BYTES_MAX: usize = 256 << 20;
const SNAPSHOT_BYTES_MAX: usize = 2 << 30;
const MONITORS: &[Role] = &[Role::Mon];

impl Consensus {
    pub fn server(self: Arc<Self>) -> RaftServer<Self> {
        RaftServer::from_arc(self).max_decoding_message_size(MESSAGE_BYTES_MAX)
    }

    /// Refuses a message for the monitor that used to be at this address.
    fn accept(&self, to: u64, vote: Option<v1::RaftVote>) -> Result<Vote, Status> {
        if to != self.id.0 {
            return Err(Status::not_found(format!("this is monitor {}, not {to}", self.id)));
        }
        vote.map(wire::decode_vote).ok_or_else(malformed)
    }
}

#[tonic::async_trait]
impl Raft for Consensus {
    async fn append(
        &self,
        request: Request<v1::RaftAppend>,
    ) -> Result<Response<v1::RaftAppendReply>, Status> {
        authorize(&request, MONITORS)?;
        let request = request.into_inner();
        let request = AppendEntriesRequest {
            vote: self.accept(request.to, request.vote)?,
            prev_log_id: request.previous.map(wire::decode_log_id),
            entries: request
                .entries
                .into_iter()
                .map(wire::decode_entry)
                .collect::<Option<_>>()
                .ok_or_else(malformed)?,
            leader_commit: request.committed.map(wire::decode_log_id),
        };
        if !is_well_formed(&request) {
            return Err(malformed());
        }
        let outcome = match self.raft.append_entries(request).await.map_err(stopped)? {
            AppendEntriesResponse::Success => {
                *lock(&self.obeyed) = Some(Instant::now());
                self.check_contact();
                Outcome::Success(true)
            }
            AppendEntriesResponse::Conflict => Outcome::Conflict(true),
            AppendEntriesResponse::HigherVote(vote) => Outcome::HigherVote(wire::encode_vote(vote)),
            AppendEntriesResponse::PartialSuccess(_) => {
                return Err(Status::unavailable("send the entries again"));
            }
        };
        Ok(Response::new(v1::RaftAppendReply { outcome: Some(outcome) }))
    }

    async fn vote(
        &self,
        request: Request<v1::RaftVoteRequest>,
    ) -> Result<Response<v1::RaftVoteReply>, Status> {
        authorize(&request, MONITORS)?;
        let v1::RaftVoteRequest { to, vote, last, pre_vote } = request.into_inner();
        let request = VoteRequest::new(self.accept(to, vote)?, last.map(wire::decode_log_id));
        let reply = if pre_vote { self.raft.pre_vote(request).await } else { self.raft.vote(request).await };
        let reply = reply.map_err(stopped)?;
        Ok(Response::new(v1::RaftVoteReply {
            vote: Some(wire::encode_vote(reply.vote)),
            granted: reply.vote_granted,
            last: reply.last_log_id.map(wire::encode_log_id),
        }))
    }

    async fn install_snapshot(
        &self,
        request: Request<Streaming<v1::RaftSnapshotChunk>>,
    ) -> Result<Response<v1::RaftVote>, Status> {
        authorize(&request, MONITORS)?;
        let mut chunks = request.into_inner();
        let first = chunks.message().await?.ok_or_else(malformed)?;
        let vote =
            Some(self.accept(first.to, first.vote)?).filter(|vote| vote.committed).ok_or_else(malformed)?;
        let mut file = first.data.to_vec();
        while let Some(chunk) = chunks.message().await? {
            if file.len() + chunk.data.len() > SNAPSHOT_BYTES_MAX {
                return Err(Status::resource_exhausted("the snapshot is too large"));
            }
            file.extend(&chunk.data[..]);
        }
        let meta = Snapshot::decode(&file).map_err(|_| malformed())?.meta;
        let snapshot = openraft::Snapshot { meta, snapshot: file.into() };
        let reply = self.raft.install_full_snapshot(vote, snapshot).await.map_err(stopped)?;
        Ok(Response::new(wire::encode_vote(reply.vote)))
    }

    async fn identify(
        &self,
        request: Request<v1::IdentifyRequest>,
    ) -> Result<Response<v1::MonitorIdentity>, Status> {
        authorize(&request, MONITORS)?;
        Ok(Response::new(self.identity()))
    }

    async fn join(&self, request: Request<v1::MonitorIdentity>) -> Result<Response<v1::JoinReply>, Status> {
        authorize(&request, MONITORS)?;
        match self.admit(&request.get_ref().address).await {
            Ok(()) => Ok(Response::new(v1::JoinReply { removed: false })),
            Err(MemberError::Removed { id, .. }) if id.0 == request.get_ref().id => {
                Ok(Response::new(v1::JoinReply { removed: true }))
            }
            Err(error) => Err(Status::unavailable(error.to_string())),
        }
    }
}

/// openraft asserts these rather than check them.
fn is_well_formed(request: &AppendEntriesRequest<super::Types>) -> bool {
    let ids = request.entries.iter().map(|entry| entry.log_id);
    let mut pairs = std::iter::once(request.prev_log_id).chain(ids.clone().map(Some)).zip(ids);
    let follows = |(before, id): (Option<super::LogId>, super::LogId)| {
        before < Some(id) && before.map_or(Some(0), |before| before.index.checked_add(1)) == Some(id.index)
    };
    request.vote.committed && pairs.all(follows)
}

fn malformed() -> Status {
    Status::invalid_argument("the message is malformed")
}

fn stopped(error: impl std::error::Error) -> Status {
    Status::unavailable(error.to_string())
}
