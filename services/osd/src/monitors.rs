//! The OSD's calls to the monitors: booting, heartbeats, proposals and leaving.

use std::collections::BTreeMap;
use std::time::Duration;

use cuttle_client::{MonitorError, Monitors};
use cuttle_model::{BootCount, Epoch, OsdId};
use cuttle_proto::v1::{self, boot_reply};
use futures::StreamExt;
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, timeout};
use tonic::Code;

use crate::shard::Event;

const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// The leader answers every beat. After this long without an answer, there may be another leader.
const BEAT_PATIENCE: Duration = Duration::from_millis(1500);
/// Proposals sent as one monitor entry. More go in the next.
pub const PROPOSALS_MAX: usize = 1024;
/// A stopping OSD waits no longer for the monitors. Its peers report it anyway.
const LEAVE_PATIENCE: Duration = Duration::from_secs(1);

pub enum Booted {
    Accepted(OsdId, Epoch),
    Stale(BootCount),
    Refused(MonitorError),
}

pub async fn boot(monitors: Monitors, request: v1::BootRequest, events: mpsc::Sender<Event>) {
    let outcome = loop {
        let attempt = |mut stub: cuttle_client::MonitorStub| {
            let request = request.clone();
            async move { Ok(stub.boot(request).await?.into_inner().outcome) }
        };
        let pause = match monitors.call(attempt).await {
            Ok(Some(boot_reply::Outcome::Booted(booted))) => {
                break Booted::Accepted(OsdId(booted.osd), Epoch(booted.map_epoch));
            }
            Ok(Some(boot_reply::Outcome::Stale(recorded))) => break Booted::Stale(BootCount(recorded)),
            Ok(Some(boot_reply::Outcome::WaitMilliseconds(wait))) => Duration::from_millis(wait),
            Ok(None) => RETRY_PAUSE,
            Err(error) if error.is_transient() || error.code() == Code::AlreadyExists => {
                tracing::warn!(%error, "cannot join yet");
                RETRY_PAUSE
            }
            Err(error) => break Booted::Refused(error),
        };
        sleep(pause).await;
    };
    events.send(Event::Booted(outcome)).await.ok();
}

/// Sends each beat that the shard publishes, so a shard that is stuck sends none.
pub async fn heartbeats(monitors: Monitors, mut beats: watch::Receiver<Option<v1::Beat>>) {
    while beats.wait_for(Option::is_some).await.is_ok() {
        let open = |mut stub: cuttle_client::MonitorStub| {
            let outgoing = changes(beats.clone());
            async move { Ok(stub.heartbeat(outgoing).await?.into_inner()) }
        };
        if let Ok(mut replies) = monitors.call_apart(open).await {
            let mut leader = monitors.leader();
            loop {
                tokio::select! {
                    biased;
                    reply = timeout(BEAT_PATIENCE, replies.next()) => match reply {
                        Ok(Some(Ok(reply))) => monitors.expect(Epoch(reply.map_epoch)),
                        _ => break,
                    },
                    _ = leader.changed() => break,
                }
            }
        }
        sleep(RETRY_PAUSE / 4).await;
    }
}

/// The beats of one boot, starting with the latest, each without the reports already sent.
fn changes(mut beats: watch::Receiver<Option<v1::Beat>>) -> impl futures::Stream<Item = v1::Beat> {
    beats.mark_changed();
    let start = (beats, None, BTreeMap::<u64, v1::PgReport>::new());
    futures::stream::unfold(start, |(mut beats, mut boot, sent)| async move {
        beats.changed().await.ok()?;
        let mut beat =
            beats.borrow_and_update().clone().filter(|beat| *boot.get_or_insert(beat.boot) == beat.boot)?;
        let all = beat.pgs.iter().map(|report| (report.pg, report.clone())).collect();
        beat.pgs.retain(|report| sent.get(&report.pg) != Some(report));
        Some((beat, (beats, boot, all)))
    })
}

/// A proposal that fails is dropped, since the primary repeats it.
pub async fn propose(monitors: Monitors, mut proposals: mpsc::Receiver<(OsdId, BootCount, v1::Proposal)>) {
    let mut batch = Vec::new();
    while proposals.recv_many(&mut batch, PROPOSALS_MAX).await > 0 {
        let (osd, boot, _) = *batch.last().expect("at least one was received");
        let current = batch.drain(..).filter(|(_, made_in, _)| *made_in == boot);
        let latest: BTreeMap<_, _> = current.map(|(_, _, proposal)| (proposal.pg, proposal)).collect();
        let request =
            v1::ProposeRequest { osd: osd.0, boot: boot.0, proposals: latest.into_values().collect() };
        let attempt = |mut stub: cuttle_client::MonitorStub| {
            let request = request.clone();
            async move { stub.propose(request).await }
        };
        match monitors.call(attempt).await {
            Ok(committed) => monitors.expect(Epoch(committed.into_inner().map_epoch)),
            Err(error) => tracing::warn!(%error, "a proposal got no answer"),
        }
    }
}

pub async fn leave(monitors: &Monitors, osd: OsdId, boot: BootCount) {
    let request = v1::LeaveRequest { osd: osd.0, boot: boot.0 };
    timeout(LEAVE_PATIENCE, monitors.call(|mut stub| async move { stub.leave(request).await })).await.ok();
}
