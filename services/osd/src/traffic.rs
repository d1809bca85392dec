//! Counts and times clients' requests, by namespace. Reads no clock.
//!
//! A request costs one insertion and one removal in a small table, with no lock and no message. Only requests
//! that were carried out count, so a client cannot make up namespaces that it may not use.

use std::time::Duration;

use cuttle_proto::v1::request::Action;
use cuttle_proto::v1::{self, NamespaceTraffic, Outcome, Traffic, step};
use cuttle_replication::ClientId;
use cuttle_transport::Latencies;
use rustc_hash::FxHashMap;

/// Rates are taken over at least this long.
const WINDOW: Duration = Duration::from_secs(2);
/// Requests beyond these go uncounted.
const PENDING_MAX: usize = 16_384;
/// Further namespaces of one window count only in the total.
const NAMESPACES_MAX: usize = 4096;
const NAMESPACES_REPORTED_MAX: usize = 128;

/// Since the OSD started.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub reads: Latencies,
    pub writes: Latencies,
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// Replies by the number of their outcome.
    pub outcomes: [u64; 32],
}

#[derive(Default)]
pub struct Meter {
    pub totals: Totals,
    /// By client and tag.
    pending: FxHashMap<(u64, u64), Pending>,
    window_start: Duration,
    window: Traffic,
    namespaces: FxHashMap<u64, Traffic>,
    report: v1::TrafficReport,
}

struct Pending {
    since: Duration,
    namespace: u64,
    /// `None` for a read.
    written_bytes: Option<u64>,
}

impl Meter {
    pub fn new(now: Duration) -> Self {
        Self { window_start: now, ..Self::default() }
    }

    pub fn asked(&mut self, now: Duration, client: ClientId, request: &v1::Request) {
        let data = |step: &v1::Step| match &step.kind {
            Some(step::Kind::Write(extent)) => extent.data.len() as u64,
            _ => 0,
        };
        let written_bytes = match &request.action {
            Some(Action::Write(write)) => Some(write.steps.iter().map(data).sum()),
            _ => None,
        };
        if self.pending.len() < PENDING_MAX {
            let pending = Pending { since: now, namespace: request.namespace, written_bytes };
            self.pending.insert((client.0, request.tag), pending);
        }
    }

    pub fn answered(&mut self, now: Duration, client: ClientId, reply: &v1::Reply) {
        if let Some(count) = self.totals.outcomes.get_mut(reply.outcome as usize) {
            *count += 1;
        }
        let pending = self.pending.remove(&(client.0, reply.tag));
        let Some(pending) = pending.filter(|_| reply.outcome() == Outcome::Ok) else { return };
        let (latency, mut one) = (now.saturating_sub(pending.since), Traffic::default());
        if let Some(bytes) = pending.written_bytes {
            self.totals.writes.record(latency);
            self.totals.written_bytes += bytes;
            (one.writes, one.written_bytes, one.write_seconds) = (1.0, bytes as f64, latency.as_secs_f64());
        } else {
            let bytes = reply.extents.iter().map(|extent| extent.data.len() as u64).sum::<u64>();
            self.totals.reads.record(latency);
            self.totals.read_bytes += bytes;
            (one.reads, one.read_bytes, one.read_seconds) = (1.0, bytes as f64, latency.as_secs_f64());
        }
        self.window += one;
        if self.namespaces.len() < NAMESPACES_MAX || self.namespaces.contains_key(&pending.namespace) {
            *self.namespaces.entry(pending.namespace).or_default() += one;
        }
    }

    pub fn client_left(&mut self, client: ClientId) {
        self.pending.retain(|&(asker, _), _| asker != client.0);
    }

    /// The rates of the last whole window.
    pub fn report(&mut self, now: Duration) -> v1::TrafficReport {
        let elapsed = now.saturating_sub(self.window_start);
        if elapsed >= WINDOW {
            let seconds = elapsed.as_secs_f64();
            let rates = self.namespaces.drain().map(|(namespace, counts)| (namespace, counts.per(seconds)));
            self.report = v1::TrafficReport {
                total: Some(std::mem::take(&mut self.window).per(seconds)),
                namespaces: NamespaceTraffic::busiest(rates, NAMESPACES_REPORTED_MAX),
            };
            self.window_start = now;
        }
        self.report.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLIENT: ClientId = ClientId(1);

    fn write(meter: &mut Meter, namespace: u64, milliseconds: u64, outcome: Outcome) {
        let extent = v1::Extent { offset: 0, data: vec![1; 4096].into() };
        let steps = vec![v1::Step { kind: Some(step::Kind::Write(extent)) }];
        let action = Some(Action::Write(v1::Write { steps, ..Default::default() }));
        meter.asked(Duration::ZERO, CLIENT, &v1::Request { tag: 7, namespace, action, ..Default::default() });
        let reply = v1::Reply { tag: 7, outcome: outcome.into(), ..Default::default() };
        meter.answered(Duration::from_millis(milliseconds), CLIENT, &reply);
    }

    #[test]
    fn a_window_gives_the_rates_and_latency_of_what_was_carried_out() {
        let mut meter = Meter::new(Duration::ZERO);
        write(&mut meter, 5, 250, Outcome::Ok);
        write(&mut meter, 6, 250, Outcome::Ok);
        write(&mut meter, 6, 1000, Outcome::Ok);
        write(&mut meter, 9, 1, Outcome::Denied);
        assert_eq!(meter.report(WINDOW / 2), v1::TrafficReport::default());

        let report = meter.report(WINDOW);
        let total = report.total.unwrap();
        assert_eq!((total.writes, total.written_bytes, total.write_latency()), (1.5, 6144.0, Some(0.5)));
        assert_eq!(total.read_latency(), None);
        assert_eq!(report.namespaces.iter().map(|it| it.namespace).collect::<Vec<_>>(), [6, 5]);
        assert_eq!(meter.totals.outcomes[Outcome::Denied as usize], 1);
        assert!(meter.report(WINDOW * 2).namespaces.is_empty());
    }

    #[test]
    fn its_tables_and_its_report_are_bounded() {
        let mut meter = Meter::new(Duration::ZERO);
        (0..2 * NAMESPACES_MAX).for_each(|namespace| write(&mut meter, namespace as u64, 1, Outcome::Ok));
        for tag in 0..2 * PENDING_MAX as u64 {
            meter.asked(Duration::ZERO, CLIENT, &v1::Request { tag, ..Default::default() });
        }
        assert_eq!((meter.namespaces.len(), meter.pending.len()), (NAMESPACES_MAX, PENDING_MAX));
        let report = meter.report(WINDOW);
        assert_eq!(report.namespaces.len(), NAMESPACES_REPORTED_MAX);
        assert_eq!(report.total.unwrap().writes, NAMESPACES_MAX as f64);
        meter.client_left(CLIENT);
        assert!(meter.pending.is_empty());
    }
}
