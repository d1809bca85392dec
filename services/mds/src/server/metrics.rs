//! A metadata server's metrics: the counters of `cuttle mds list`.

use std::sync::Arc;

use cuttle_transport::Health;

use super::service::Shared;

pub fn export(health: &Health, shared: Arc<Shared>) {
    health.export(move |metrics| {
        let (served, it) = (shared.notices().doors.len(), &shared.counters);
        metrics.gauge("cuttle_mds_filesystems", "The filesystems that it serves").set(served);
        metrics
            .gauge("cuttle_mds_cache_capacity", "The entries that its cache may hold")
            .set(it.cache_capacity.get());
        metrics
            .gauge("cuttle_mds_cache_entries", "The entries in each queue of its cache")
            .add([("queue", "q1")], it.cache_q1.get())
            .add([("queue", "q2")], it.cache_q2.get())
            .add([("queue", "q3")], it.cache_q3.get());
        metrics
            .counter("cuttle_mds_cache_lookups_total", "Lookups in its cache")
            .add([("result", "hit")], it.cache_hits.get())
            .add([("result", "miss")], it.cache_misses.get());
        for (name, help, counter) in [
            ("calls", "Calls that clients waited for", &it.calls),
            ("deferred_changes", "Changes that clients did not wait for", &it.deferred_changes),
            ("recalls", "Leases that it asked clients to give back", &it.recalls),
            ("evictions", "Sessions that it ended for silence", &it.evictions),
            ("takeovers", "Filesystems that it has taken", &it.takeovers),
            ("journal_flushes", "Writes to its journals", &it.journal_flushes),
            ("journal_bytes", "What those writes held", &it.journal_bytes),
        ] {
            metrics.counter(&format!("cuttle_mds_{name}_total"), help).set(counter.get());
        }
    });
}
