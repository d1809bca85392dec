//! The OSD's metrics. A scrape reads the copy that the shard left with its last heartbeat, and never waits for it.

use cuttle_model::OsdId;
use cuttle_proto::v1::{OsdLoad, Outcome};
use cuttle_transport::{Health, Metrics};
use tokio::sync::watch;

use crate::traffic::Totals;

#[derive(Clone, Copy)]
pub struct Reading {
    pub osd: OsdId,
    pub load: OsdLoad,
    pub totals: Totals,
}

/// It has nothing to show until the OSD has joined.
pub fn export(health: &Health) -> watch::Sender<Option<Reading>> {
    let (sender, readings) = watch::channel(None);
    health.export(move |metrics| {
        let reading = *readings.borrow();
        if let Some(reading) = reading {
            describe(&reading, metrics);
        }
    });
    sender
}

fn describe(Reading { osd, load, totals }: &Reading, metrics: &mut Metrics) {
    let id = osd.0.to_string();
    let osd = ("osd", id.as_str());
    metrics
        .histogram("cuttle_osd_request_duration_seconds", "From a client's request to its successful reply")
        .add([osd, ("operation", "read")], totals.reads)
        .add([osd, ("operation", "write")], totals.writes);
    metrics
        .counter("cuttle_osd_client_bytes_total", "Data that clients read and wrote through this primary")
        .add([osd, ("operation", "read")], totals.read_bytes)
        .add([osd, ("operation", "write")], totals.written_bytes);
    metrics
        .counter("cuttle_osd_disk_bytes_total", "What its store read and wrote")
        .add([osd, ("operation", "read")], load.disk_read_bytes)
        .add([osd, ("operation", "write")], load.disk_written_bytes);
    metrics
        .counter("cuttle_osd_network_bytes_total", "Messages from and to clients and other OSDs")
        .add([osd, ("direction", "received")], load.network_received_bytes)
        .add([osd, ("direction", "sent")], load.network_sent_bytes);
    metrics
        .counter("cuttle_osd_recovered_bytes_total", "What it copied to catch other OSDs up")
        .add([osd], load.recovered_bytes);
    metrics
        .counter("cuttle_osd_open_object_lookups_total", "Lookups in its cache of open objects")
        .add([osd, ("result", "hit")], load.open_object_hits)
        .add([osd, ("result", "miss")], load.open_object_misses);
    let replies = metrics.counter("cuttle_osd_replies_total", "Replies to clients, by outcome");
    for (number, &count) in totals.outcomes.iter().enumerate().skip(1) {
        if let Ok(outcome) = Outcome::try_from(number as i32) {
            let name = outcome.as_str_name().trim_start_matches("OUTCOME_").to_lowercase();
            replies.add([osd, ("outcome", &name)], count);
        }
    }
}
