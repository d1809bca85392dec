//! The inputs and outputs of the state machine. Their tags are part of the monitors' disk format.

use bytes::Bytes;
use cuttle_model::Epoch;
use cuttle_proto::v1;

#[derive(Clone, PartialEq, prost::Oneof)]
#[non_exhaustive]
pub enum Command {
    #[prost(message, tag = "1")]
    Boot(v1::BootRequest),
    #[prost(message, tag = "2")]
    Propose(v1::ProposeRequest),
    #[prost(message, tag = "3")]
    Leave(v1::LeaveRequest),
    #[prost(message, tag = "4")]
    Transact(v1::TransactRequest),
    /// From a client that may change records, but not create them, delete them or redirect them.
    #[prost(message, tag = "5")]
    ScopedTransact(v1::TransactRequest),
    #[prost(message, tag = "6")]
    CreatePool(v1::CreatePoolRequest),
    #[prost(message, tag = "7")]
    UpdatePool(v1::UpdatePoolRequest),
    #[prost(message, tag = "8")]
    DeletePool(v1::DeletePoolRequest),
    #[prost(message, tag = "9")]
    ScrubPool(v1::ScrubPoolRequest),
    #[prost(message, tag = "10")]
    UpdateOsd(v1::UpdateOsdRequest),
    #[prost(message, tag = "11")]
    RemoveOsd(v1::RemoveOsdRequest),
    #[prost(message, tag = "12")]
    LoseOsd(v1::LoseOsdRequest),
    #[prost(message, tag = "13")]
    UpdateSettings(v1::UpdateSettingsRequest),
    #[prost(message, tag = "14")]
    Down(Down),
    /// Marks OSDs out if they are still down.
    #[prost(message, tag = "15")]
    DownOut(Down),
    #[prost(message, tag = "16")]
    Place(Place),
    #[prost(message, tag = "17")]
    Split(Split),
    #[prost(message, tag = "18")]
    Quota(Quota),
    #[prost(message, tag = "19")]
    Monitors(Monitors),
    /// Publishes the time.
    #[prost(message, tag = "20")]
    Tick(()),
}

/// Names boots, so that it does nothing to an OSD that has booted since.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Down {
    #[prost(message, repeated, tag = "1")]
    pub osds: Vec<v1::LeaveRequest>,
}

/// Sets targets, unless the cluster's shape has changed since they were planned.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Place {
    #[prost(uint64, tag = "1")]
    pub shape: u64,
    #[prost(message, repeated, tag = "2")]
    pub pgs: Vec<Targets>,
    /// Whether some OSD is still owed its share.
    #[prost(bool, tag = "3")]
    pub uneven: bool,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Targets {
    #[prost(fixed64, tag = "1")]
    pub pg: u64,
    #[prost(uint32, repeated, tag = "2")]
    pub osds: Vec<u32>,
}

/// Splits each PG that is still at the epoch in which it was seen to be clean.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Split {
    #[prost(btree_map = "fixed64, uint64", tag = "1")]
    pub epochs: std::collections::BTreeMap<u64, u64>,
}

/// Says whether a pool is at its quota, if that is still `quota_bytes`.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Quota {
    #[prost(uint32, tag = "1")]
    pub pool: u32,
    #[prost(uint64, tag = "2")]
    pub quota_bytes: u64,
    #[prost(bool, tag = "3")]
    pub over: bool,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Monitors {
    #[prost(message, repeated, tag = "1")]
    pub voters: Vec<v1::RaftNode>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
#[non_exhaustive]
pub enum Reply {
    #[prost(message, tag = "1")]
    Committed(v1::Committed),
    #[prost(message, tag = "2")]
    Boot(v1::BootReply),
    #[prost(message, tag = "3")]
    Transact(v1::TransactReply),
    #[prost(message, tag = "4")]
    CreatePool(v1::CreatePoolReply),
    #[prost(message, tag = "5")]
    RemoveOsd(v1::RemoveOsdReply),
    #[prost(message, tag = "6")]
    LoseOsd(v1::LoseOsdReply),
    #[prost(message, tag = "7")]
    Settings(v1::Settings),
}

impl Command {
    /// Set for the commands that would do harm if they ran again.
    pub(super) fn request_id(&self) -> Option<&Bytes> {
        match self {
            Self::Transact(request) | Self::ScopedTransact(request) => Some(&request.request_id),
            Self::CreatePool(request) => Some(&request.request_id),
            Self::UpdatePool(request) => Some(&request.request_id),
            Self::DeletePool(request) => Some(&request.request_id),
            Self::ScrubPool(request) => Some(&request.request_id),
            Self::UpdateOsd(request) => Some(&request.request_id),
            Self::RemoveOsd(request) => Some(&request.request_id),
            Self::LoseOsd(request) => (!request.dry_run).then_some(&request.request_id),
            Self::Boot(_)
            | Self::Propose(_)
            | Self::Leave(_)
            | Self::UpdateSettings(_)
            | Self::Down(_)
            | Self::DownOut(_)
            | Self::Place(_)
            | Self::Split(_)
            | Self::Quota(_)
            | Self::Monitors(_)
            | Self::Tick(()) => None,
        }
    }
}

impl Reply {
    pub(super) fn set_map_epoch(&mut self, epoch: Epoch) {
        match self {
            Self::Committed(reply) => reply.map_epoch = epoch.0,
            Self::Transact(reply) => reply.map_epoch = epoch.0,
            Self::CreatePool(reply) => reply.map_epoch = epoch.0,
            Self::RemoveOsd(reply) => reply.map_epoch = epoch.0,
            Self::LoseOsd(reply) => reply.map_epoch = epoch.0,
            Self::Boot(_) | Self::Settings(_) => {}
        }
    }
}
