//! A monitor's metrics. Only the leader shows those of the cluster, from the status that it gives anyone.

use std::collections::BTreeMap;
use std::sync::Arc;

use cuttle_proto::v1;
use cuttle_transport::{Health, Metrics};

use crate::lead::Leads;
use crate::leader::warn_of_monitors;
use crate::raft::Consensus;

pub fn export(health: &Health, consensus: &Arc<Consensus>, leads: Leads) {
    // The thread of the probes outlives the monitor by a moment, and must not keep its folder locked.
    let consensus = Arc::downgrade(consensus);
    health.export(move |metrics| {
        let Some(consensus) = consensus.upgrade() else { return };
        let (lead, latest) = (leads.borrow().clone(), consensus.latest());
        let has_leader = consensus.leader().borrow().is_some();
        metrics.gauge("cuttle_mon_leader", "Whether it leads a quorum").set(lead.is_some());
        metrics.gauge("cuttle_mon_has_leader", "Whether it knows of a leader").set(has_leader);
        metrics.gauge("cuttle_mon_map_epoch", "The epoch of its map").set(latest.state.map().epoch.0);
        if let Some(lead) = lead {
            let mut status = lead.leader.blocking_lock().status(lead.now(), &latest.state);
            status.monitors = consensus.monitors();
            warn_of_monitors(&mut status);
            describe_cluster(&status, metrics);
            status.osds.iter().for_each(|osd| describe_osd(osd, metrics));
            status.pools.iter().for_each(|pool| describe_pool(pool, metrics));
        }
    });
}

fn describe_cluster(status: &v1::ClusterStatus, metrics: &mut Metrics) {
    let health: u32 = match status.health() {
        v1::Health::Ok => 0,
        v1::Health::Warning | v1::Health::Unspecified => 1,
        v1::Health::Error => 2,
    };
    metrics.gauge("cuttle_cluster_health", "0 is healthy, 1 a warning, and 2 an error").set(health);
    let mut warnings = BTreeMap::<_, u32>::new();
    for warning in &status.warnings {
        let severity = if warning.severity() == v1::Health::Error { "error" } else { "warning" };
        *warnings.entry((warning.code.as_str(), severity)).or_default() += 1;
    }
    let family = metrics.gauge("cuttle_cluster_warnings", "The warnings of `cuttle status` that stand now");
    for ((code, severity), count) in warnings {
        family.add([("code", code), ("severity", severity)], count);
    }
    metrics
        .gauge("cuttle_cluster_capacity_bytes", "Space on the OSDs that are in")
        .set(status.capacity_bytes);
    metrics.gauge("cuttle_cluster_used_bytes", "What all copies take of that").set(status.used_bytes);
    let left = status.recovery.map_or(0, |recovery| recovery.bytes_left);
    metrics
        .gauge("cuttle_cluster_recovery_left_bytes", "An estimate of what is still to be copied")
        .set(left);
    let in_quorum = status.monitors.iter().filter(|monitor| monitor.voter && monitor.reachable).count();
    metrics
        .gauge("cuttle_cluster_monitors", "Monitors, in all and in the quorum")
        .add([("state", "total")], status.monitors.len())
        .add([("state", "quorum")], in_quorum);
    let pgs = status.pgs.unwrap_or_default();
    let family = metrics.gauge("cuttle_cluster_pgs", "PGs; each counts under every state that it is in");
    for (state, count) in [
        ("total", pgs.total),
        ("active", pgs.active),
        ("clean", pgs.clean),
        ("peering", pgs.peering),
        ("degraded", pgs.degraded),
        ("recovering", pgs.recovering),
        ("backfilling", pgs.backfilling),
        ("remapped", pgs.remapped),
        ("stale", pgs.stale),
        ("inconsistent", pgs.inconsistent),
        ("stalled", pgs.stalled),
        ("scrubbing", pgs.scrubbing),
    ] {
        family.add([("state", state)], count);
    }
}

fn describe_osd(status: &v1::OsdStatus, metrics: &mut Metrics) {
    let Some(osd) = &status.osd else { return };
    let host = osd.location.iter().find(|bucket| bucket.level == "host").map_or("", |bucket| &bucket.name);
    let id = status.id.to_string();
    let labels = [("osd", id.as_str()), ("host", host)];
    metrics.gauge("cuttle_cluster_osd_up", "Whether the OSD is up").add(labels, osd.up);
    metrics.gauge("cuttle_cluster_osd_in", "Whether it is meant to hold data").add(labels, !osd.out);
    metrics.gauge("cuttle_cluster_osd_capacity_bytes", "Its size").add(labels, osd.capacity_bytes);
    metrics.gauge("cuttle_cluster_osd_used_bytes", "Its space in use").add(labels, status.used_bytes);
    metrics.gauge("cuttle_cluster_osd_pgs", "The PGs of which it is a member").add(labels, status.pgs);
}

fn describe_pool(status: &v1::PoolStatus, metrics: &mut Metrics) {
    let Some(pool) = &status.pool else { return };
    let labels = [("pool", pool.name.as_str())];
    metrics.gauge("cuttle_pool_objects", "The pool's objects").add(labels, status.objects);
    metrics.gauge("cuttle_pool_used_bytes", "Its data, as users count it").add(labels, status.used_bytes);
    metrics
        .gauge("cuttle_pool_available_bytes", "What it can still take, within its quota")
        .add(labels, status.available_bytes);
}
