//! Applies committed entries to the state, publishes the result, and takes snapshots of it.

use std::sync::Arc;
use std::{fmt, io};

use bytes::Bytes;
use cuttle_model::ClusterId;
use cuttle_proto::v1;
use futures::{Stream, StreamExt};
use imbl::Vector;
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::{EntryPayload, RaftSnapshotBuilder, StoredMembership};
use prost::Message;
use tokio::sync::watch;

use super::disk::Folder;
use super::frame::{self, Magic};
use super::{Entry, LogId, Types, wire};
use crate::FormatError;
use crate::state::{Applied, Command, Image, Monitors, State};

const SNAPSHOT_MAGIC: Magic = *b"CMSN";
/// The increments that are kept for subscribers. One that is further behind gets the whole map.
const RECENT_MAX: usize = 256;
const RECENT_BYTES_MAX: usize = 1 << 20;

/// A command with the time of its proposal, encoded.
#[derive(Clone, Debug, PartialEq)]
pub struct Stamped(pub Bytes);

#[derive(Clone, PartialEq, Message)]
struct StampedMessage {
    #[prost(
        oneof = "Command",
        tags = "1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20"
    )]
    command: Option<Command>,
    #[prost(uint64, tag = "1000")]
    time: u64,
}

/// The state as of the last applied entry.
pub struct Published {
    pub state: State,
    /// The increments that led to it, each with its size.
    recent: Vector<(Arc<v1::Increment>, usize)>,
}

/// The state after some entry.
#[derive(Clone)]
pub struct Snapshot {
    pub meta: SnapshotMetaOf<Types>,
    pub state: State,
}

#[derive(Clone, PartialEq, Message)]
struct SnapshotMessage {
    #[prost(message, optional, tag = "1")]
    last: Option<v1::RaftLogId>,
    #[prost(message, optional, tag = "2")]
    membership_id: Option<v1::RaftLogId>,
    #[prost(message, required, tag = "3")]
    membership: v1::RaftMembership,
    #[prost(message, required, tag = "4")]
    state: Image,
}

pub struct Machine {
    folder: Arc<Folder>,
    current: Snapshot,
    published: watch::Sender<Arc<Published>>,
}

pub struct Builder {
    folder: Arc<Folder>,
    snapshot: Snapshot,
}

impl Stamped {
    pub fn new(time: u64, command: Command) -> Self {
        Self(StampedMessage { command: Some(command), time }.encode_to_vec().into())
    }
}

impl fmt::Display for Stamped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a command of {} bytes", self.0.len())
    }
}

impl Published {
    /// `None` if the subscriber needs a whole map.
    pub fn increments_after(&self, epoch: u64) -> Option<Vec<v1::Increment>> {
        let known = epoch.checked_sub(self.recent.front()?.0.epoch - 1).filter(|_| epoch > 0)?;
        Some(self.recent.iter().skip(known as usize).map(|(increment, _)| (**increment).clone()).collect())
    }
}

impl Snapshot {
    pub fn empty(cluster: ClusterId) -> Self {
        Self { meta: Default::default(), state: State::new(cluster) }
    }

    /// Fails on a command from a newer version, since skipping it would leave this monitor's state unlike
    /// the others'.
    pub fn apply(&mut self, entry: Entry) -> io::Result<Option<Applied>> {
        self.meta.last_log_id = Some(entry.log_id);
        let (time, command) = match entry.payload {
            EntryPayload::Blank => return Ok(None),
            EntryPayload::Normal(stamped) => match StampedMessage::decode(stamped.0) {
                Ok(StampedMessage { command: Some(command), time }) => (time, command),
                _ => return Err(io::Error::other("the log has a command that this version does not know")),
            },
            EntryPayload::Membership(membership) => {
                let mut voters = wire::encode_membership(&membership).nodes;
                voters.retain(|node| membership.voter_ids().any(|voter| voter == node.id));
                self.meta.last_membership = StoredMembership::new(Some(entry.log_id), membership);
                (0, Command::Monitors(Monitors { voters }))
            }
        };
        Ok(Some(self.state.apply(time, &command)))
    }

    pub fn encode(&self) -> Vec<u8> {
        let message = SnapshotMessage {
            last: self.meta.last_log_id.map(wire::encode_log_id),
            membership_id: self.meta.last_membership.log_id().map(wire::encode_log_id),
            membership: wire::encode_membership(self.meta.last_membership.membership()),
            state: Image::of(&self.state),
        };
        frame::encode(SNAPSHOT_MAGIC, 0, &message.encode_to_vec())
    }

    pub fn decode(file: &[u8]) -> Result<Self, FormatError> {
        let (payload, _) = frame::decode(SNAPSHOT_MAGIC, file, 0)?;
        let parse = || {
            let message = SnapshotMessage::decode(payload).ok()?;
            let membership = wire::decode_membership(message.membership)?;
            let last_membership =
                StoredMembership::new(message.membership_id.map(wire::decode_log_id), membership);
            let meta = SnapshotMetaOf::<Types> {
                last_log_id: message.last.map(wire::decode_log_id),
                last_membership,
            };
            Some(Self { meta, state: message.state.restore()? })
        };
        parse().ok_or(FormatError::Damaged)
    }
}

impl Machine {
    pub fn new(folder: Arc<Folder>, cluster: ClusterId, snapshot: Option<Snapshot>) -> Self {
        let current = snapshot.unwrap_or_else(|| Snapshot::empty(cluster));
        let published =
            watch::Sender::new(Arc::new(Published { state: current.state.clone(), recent: Vector::new() }));
        Self { folder, current, published }
    }

    pub fn published(&self) -> watch::Receiver<Arc<Published>> {
        self.published.subscribe()
    }

    fn publish(&self, increment: Option<v1::Increment>) {
        let mut recent = self.published.borrow().recent.clone();
        if let Some(increment) = increment {
            let size = increment.encoded_len();
            recent.push_back((Arc::new(increment), size));
            let mut bytes: usize = recent.iter().map(|(_, size)| size).sum();
            while recent.len() > RECENT_MAX || (recent.len() > 1 && bytes > RECENT_BYTES_MAX) {
                bytes -= recent.pop_front().map_or(0, |(_, size)| size);
            }
        }
        self.published.send_replace(Arc::new(Published { state: self.current.state.clone(), recent }));
    }
}

impl RaftStateMachine<Types> for Machine {
    /// The snapshot's file.
    type SnapshotData = Bytes;
    type SnapshotBuilder = Builder;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        Ok((self.current.meta.last_log_id, self.current.meta.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.next().await.transpose()? {
            let applied = self.current.apply(entry)?;
            if let Some(applied) = &applied {
                self.publish(applied.increment.as_ref().map(Into::into));
            }
            if let Some(responder) = responder {
                responder.send(applied.map(|applied| applied.reply));
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Builder {
        Builder { folder: self.folder.clone(), snapshot: self.current.clone() }
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMetaOf<Types>, file: Bytes) -> io::Result<()> {
        let (folder, last) = (self.folder.clone(), meta.last_log_id);
        let install = move || {
            let snapshot = Snapshot::decode(&file).map_err(io::Error::other)?;
            folder.write_snapshot(last, &file).map(|()| snapshot)
        };
        self.current = tokio::task::spawn_blocking(install).await??;
        self.published
            .send_replace(Arc::new(Published { state: self.current.state.clone(), recent: Vector::new() }));
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Bytes>>> {
        let folder = self.folder.clone();
        let read = move || {
            let Some(file) = folder.read_snapshot()? else { return Ok(None) };
            let meta = Snapshot::decode(&file).map_err(io::Error::other)?.meta;
            Ok(Some(openraft::Snapshot { meta, snapshot: file.into() }))
        };
        tokio::task::spawn_blocking(read).await?
    }
}

impl RaftSnapshotBuilder<Types> for Builder {
    type SnapshotData = Bytes;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, Bytes>> {
        let (folder, snapshot) = (self.folder.clone(), self.snapshot.clone());
        let build = move || {
            let file = snapshot.encode();
            folder.write_snapshot(snapshot.meta.last_log_id, &file)?;
            Ok(openraft::Snapshot { meta: snapshot.meta, snapshot: file.into() })
        };
        tokio::task::spawn_blocking(build).await?
    }
}
