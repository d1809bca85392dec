//! Calls to other monitors.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use cuttle_proto::v1;
use cuttle_proto::v1::raft_append_reply::Outcome;
use cuttle_proto::v1::raft_client::RaftClient;
use cuttle_transport::{Channel, Role, Transport};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::SnapshotOf;
use openraft::{BasicNode, RaftNetworkFactory, RaftNetworkV2};
use tonic::{Response, Status};

use super::{Types, Vote, lock, wire};

/// An append includes a sync on the other side.
const APPEND_TIMEOUT: Duration = Duration::from_secs(5);
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(300);
const ASK_TIMEOUT: Duration = Duration::from_secs(1);
const CHUNK_BYTES: usize = 1 << 20;
/// Far more than a cluster needs. Past it, the connections are closed and opened anew.
const CHANNELS_MAX: usize = 64;

#[derive(Clone)]
pub struct Peers {
    transport: Transport,
    channels: Arc<Mutex<HashMap<(String, Lane), Channel>>>,
    /// Where monitors have been found to be. When most have moved at once, no quorum can record it.
    moved: Arc<Mutex<HashMap<u64, String>>>,
}

/// Each has a connection of its own.
#[derive(Clone, Copy, Eq, Hash, PartialEq)]
enum Lane {
    Control,
    Entries,
}

pub struct Peer {
    peers: Peers,
    id: u64,
    node: BasicNode,
}

impl Peers {
    pub fn new(transport: Transport) -> Self {
        Self { transport, channels: Arc::default(), moved: Arc::default() }
    }

    pub fn address(&self, id: u64, recorded: &BasicNode) -> String {
        lock(&self.moved).get(&id).unwrap_or(&recorded.addr).clone()
    }

    pub async fn identify(&self, address: &str) -> Result<v1::MonitorIdentity, Status> {
        let identity =
            within(ASK_TIMEOUT, self.client(address, Lane::Control).identify(v1::IdentifyRequest {})).await?;
        lock(&self.moved).insert(identity.id, identity.address.clone());
        Ok(identity)
    }

    pub async fn join(&self, leader: &str, identity: v1::MonitorIdentity) -> Result<v1::JoinReply, Status> {
        within(APPEND_TIMEOUT, self.client(leader, Lane::Control).join(identity)).await
    }

    fn client(&self, address: &str, lane: Lane) -> RaftClient<Channel> {
        let mut channels = lock(&self.channels);
        if channels.len() > CHANNELS_MAX {
            channels.clear();
        }
        let channel = channels.entry((address.to_owned(), lane));
        RaftClient::new(channel.or_insert_with(|| self.transport.connect_lazily(address, Role::Mon)).clone())
    }
}

impl RaftNetworkFactory<Types> for Peers {
    type Network = Peer;

    async fn new_client(&mut self, id: u64, node: &BasicNode) -> Peer {
        Peer { peers: self.clone(), id, node: node.clone() }
    }
}

impl Peer {
    fn client(&self, lane: Lane) -> RaftClient<Channel> {
        self.peers.client(&self.peers.address(self.id, &self.node), lane)
    }

    async fn ask_for_vote(
        &self,
        request: VoteRequest<Types>,
        pre_vote: bool,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let (vote, last) =
            (Some(wire::encode_vote(request.vote)), request.last_log_id.map(wire::encode_log_id));
        let request = v1::RaftVoteRequest { to: self.id, vote, last, pre_vote };
        let reply =
            within(ASK_TIMEOUT, self.client(Lane::Control).vote(request)).await.map_err(unreachable)?;
        let vote = wire::decode_vote(reply.vote.ok_or_else(malformed)?);
        Ok(VoteResponse::new(vote, reply.last.map(wire::decode_log_id), reply.granted))
    }
}

impl RaftNetworkV2<Types> for Peer {
    type SnapshotData = Bytes;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let lane = if request.entries.is_empty() { Lane::Control } else { Lane::Entries };
        let request = v1::RaftAppend {
            to: self.id,
            vote: Some(wire::encode_vote(request.vote)),
            previous: request.prev_log_id.map(wire::encode_log_id),
            entries: request.entries.iter().map(wire::encode_entry).collect(),
            committed: request.leader_commit.map(wire::encode_log_id),
        };
        let reply = within(APPEND_TIMEOUT, self.client(lane).append(request)).await.map_err(unreachable)?;
        Ok(match reply.outcome.ok_or_else(malformed)? {
            Outcome::Success(_) => AppendEntriesResponse::Success,
            Outcome::Conflict(_) => AppendEntriesResponse::Conflict,
            Outcome::HigherVote(vote) => AppendEntriesResponse::HigherVote(wire::decode_vote(vote)),
        })
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_for_vote(request, false).await
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_for_vote(request, true).await
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: SnapshotOf<Types, Bytes>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let file = snapshot.snapshot;
        let mut chunks = vec![v1::RaftSnapshotChunk {
            to: self.id,
            vote: Some(wire::encode_vote(vote)),
            data: Bytes::new(),
        }];
        chunks.extend(
            file.chunks(CHUNK_BYTES)
                .map(|data| v1::RaftSnapshotChunk { data: file.slice_ref(data), ..Default::default() }),
        );
        let mut client = self.client(Lane::Entries);
        tokio::select! {
            closed = cancel => Err(closed.into()),
            vote = within(SNAPSHOT_TIMEOUT, client.install_snapshot(tokio_stream::iter(chunks))) => {
                Ok(SnapshotResponse::new(wire::decode_vote(vote.map_err(unreachable)?)))
            }
        }
    }
}

async fn within<T>(
    limit: Duration,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Status> {
    let reply =
        tokio::time::timeout(limit, call).await.map_err(|_| Status::deadline_exceeded("no answer"))?;
    reply.map(Response::into_inner)
}

fn unreachable(status: Status) -> Unreachable<Types> {
    Unreachable::new(&status)
}

fn malformed() -> Unreachable<Types> {
    unreachable(Status::internal("the reply is malformed"))
}
