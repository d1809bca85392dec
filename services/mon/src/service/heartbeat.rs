//! Feeds one OSD's heartbeats to the leader, and tells it when they end.

use std::sync::Arc;

use cuttle_model::{BootCount, OsdId};
use cuttle_proto::v1;
use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use super::redirect;
use crate::lead::{Lead, Leads};
use crate::raft::Consensus;

/// Replies that an OSD has yet to read. Further ones are dropped, since they all say the same.
const REPLIES_MAX: usize = 4;

pub fn answer(
    consensus: Arc<Consensus>,
    mut leads: Leads,
    lead: Arc<Lead>,
    beats: Streaming<v1::Beat>,
) -> BoxStream<'static, Result<v1::BeatReply, Status>> {
    let (replies, stream) = mpsc::channel(REPLIES_MAX);
    tokio::spawn(async move {
        let deposed = async {
            let _ = leads
                .wait_for(|current| !current.as_ref().is_some_and(|current| Arc::ptr_eq(current, &lead)))
                .await;
        };
        tokio::select! {
            () = listen(&consensus, &lead, beats, &replies) => {}
            () = deposed => drop(replies.try_send(Err(redirect(&consensus)))),
        }
    });
    ReceiverStream::new(stream).boxed()
}

async fn listen(
    consensus: &Consensus,
    lead: &Lead,
    mut beats: Streaming<v1::Beat>,
    replies: &mpsc::Sender<Result<v1::BeatReply, Status>>,
) {
    let (stream, mut sender) = (rand::random(), None);
    while let Ok(Some(beat)) = beats.message().await {
        let (osd, is_urgent) = (OsdId(beat.osd), !beat.suspicions.is_empty());
        let mut leader = lead.leader.lock().await;
        let latest = consensus.latest();
        if sender.is_none_or(|(known, _)| known == osd) && latest.state.map().osds.contains_key(&osd) {
            sender = Some((osd, BootCount(beat.boot)));
            lead.streams.lock().await.insert(osd, stream);
            leader.heartbeat(lead.now(), &latest.state, beat);
        }
        if is_urgent {
            lead.urgent.notify_one();
        }
        let _ = replies.try_send(Ok(v1::BeatReply { map_epoch: latest.state.map().epoch.0 }));
    }
    let Some((osd, boot)) = sender else { return };
    let mut leader = lead.leader.lock().await;
    let mut streams = lead.streams.lock().await;
    if streams.get(&osd) == Some(&stream) {
        streams.remove(&osd);
        leader.disconnected(osd, boot);
        lead.urgent.notify_one();
    }
}
