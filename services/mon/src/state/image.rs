//! The state as one message, for snapshots. Its tags are part of the monitors' disk format.

use std::collections::BTreeMap;

use bytes::Bytes;
use cuttle_model::{Member, OsdId, PgId, StoreId};
use cuttle_proto::{decode_uuid, encode_uuid, v1};
use prost::Message;

use super::{Counters, History, Reply, State, Store};

#[derive(Clone, PartialEq, Message)]
pub struct Image {
    #[prost(message, required, tag = "1")]
    map: v1::ClusterMap,
    #[prost(message, required, tag = "2")]
    settings: v1::Settings,
    #[prost(message, required, tag = "3")]
    counters: Counters,
    #[prost(message, repeated, tag = "4")]
    stores: Vec<StoreImage>,
    #[prost(uint32, repeated, tag = "5")]
    down_out: Vec<u32>,
    #[prost(uint32, repeated, tag = "6")]
    reweighted: Vec<u32>,
    #[prost(btree_map = "fixed64, message", tag = "7")]
    histories: BTreeMap<u64, HistoryImage>,
    #[prost(message, repeated, tag = "8")]
    records: Vec<v1::Record>,
    /// Oldest first.
    #[prost(message, repeated, tag = "9")]
    answers: Vec<Answer>,
}

#[derive(Clone, PartialEq, Message)]
struct StoreImage {
    #[prost(bytes = "bytes", tag = "1")]
    id: Bytes,
    #[prost(message, required, tag = "2")]
    last: Store,
}

#[derive(Clone, PartialEq, Message)]
struct HistoryImage {
    #[prost(message, repeated, tag = "1")]
    resigned: Vec<v1::Member>,
    #[prost(message, repeated, tag = "2")]
    left: Vec<v1::Member>,
}

#[derive(Clone, PartialEq, Message)]
struct Answer {
    #[prost(oneof = "Reply", tags = "1, 2, 3, 4, 5, 6, 7")]
    reply: Option<Reply>,
    #[prost(bytes = "bytes", tag = "100")]
    request: Bytes,
}

impl Image {
    pub fn of(state: &State) -> Self {
        let members = |members: &[Member]| members.iter().map(|&member| member.into()).collect();
        let history =
            |of: &History| HistoryImage { resigned: members(&of.resigned), left: members(&of.left) };
        let answer =
            |request: &Bytes| Answer { reply: state.answers.get(request).cloned(), request: request.clone() };
        Self {
            map: (&state.map).into(),
            settings: state.settings,
            counters: state.counters,
            stores: state
                .stores
                .iter()
                .map(|(id, &last)| StoreImage { id: encode_uuid(id.0), last })
                .collect(),
            down_out: state.down_out.iter().map(|osd| osd.0).collect(),
            reweighted: state.reweighted.iter().map(|osd| osd.0).collect(),
            histories: state.histories.iter().map(|(id, of)| (id.pack(), history(of))).collect(),
            records: state.records.values().cloned().collect(),
            answers: state.answered.iter().map(answer).collect(),
        }
    }

    /// `None` if it is not the image of a state.
    pub fn restore(self) -> Option<State> {
        let members = |members: Vec<v1::Member>| {
            members.into_iter().map(|member| member.try_into().ok()).collect::<Option<_>>()
        };
        let history = |(id, of): (u64, HistoryImage)| {
            Some((PgId::unpack(id)?, History { resigned: members(of.resigned)?, left: members(of.left)? }))
        };
        let store = |store: StoreImage| Some((StoreId(decode_uuid(&store.id).ok()?), store.last));
        let record_bytes = self.records.iter().map(|record| record.encoded_len() as u64).sum();
        let state = State {
            map: self.map.try_into().ok()?,
            settings: self.settings,
            counters: Counters { record_bytes, ..self.counters },
            stores: self.stores.into_iter().map(store).collect::<Option<_>>()?,
            down_out: self.down_out.into_iter().map(OsdId).collect(),
            reweighted: self.reweighted.into_iter().map(OsdId).collect(),
            histories: self.histories.into_iter().map(history).collect::<Option<_>>()?,
            records: self.records.into_iter().map(|record| (record.key.clone(), record)).collect(),
            answered: self.answers.iter().map(|answer| answer.request.clone()).collect(),
            answers: self
                .answers
                .into_iter()
                .filter_map(|answer| Some((answer.request, answer.reply?)))
                .collect(),
        };
        state.map.pgs.keys().all(|pg| state.map.pools.contains_key(&pg.pool())).then_some(state)
    }
}
