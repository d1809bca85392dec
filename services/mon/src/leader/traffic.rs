//! Adds up what OSDs say of their clients, and remembers the last minutes of the sum for charts.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use cuttle_model::{ClusterMap, OsdId};
use cuttle_proto::v1::{self, NamespaceTraffic};

use super::Leader;
use super::reports::{Reports, total};
use crate::state::State;

const SAMPLE_INTERVAL: Duration = Duration::from_secs(2);
const SAMPLES_MAX: usize = 300;
const NAMESPACES_PER_OSD_MAX: usize = 128;
const NAMESPACES_MAX: usize = 1024;

#[derive(Default)]
pub struct Traffic {
    osds: BTreeMap<OsdId, v1::TrafficReport>,
    history: VecDeque<v1::TrafficSample>,
    next_sample: Duration,
}

impl Traffic {
    pub fn heard(&mut self, osd: OsdId, report: Option<v1::TrafficReport>) {
        let mut report = report.unwrap_or_default();
        report.namespaces.truncate(NAMESPACES_PER_OSD_MAX);
        self.osds.insert(osd, report);
    }

    /// Forgets the OSDs that are not up, and takes a sample if one is due.
    pub fn tick(&mut self, now: Duration, time: u64, map: &ClusterMap, reports: &Reports) {
        if now < self.next_sample {
            return;
        }
        self.next_sample = now + SAMPLE_INTERVAL;
        self.osds.retain(|id, _| map.osds.get(id).is_some_and(|osd| osd.up));
        // Samples stay in order when the clock is set back.
        self.history.retain(|sample| sample.time < time);
        if self.history.len() == SAMPLES_MAX {
            self.history.pop_front();
        }
        let rates = || self.osds.keys().map(|&id| reports.osd(id).1);
        let sample = v1::TrafficSample {
            time,
            traffic: Some(self.total()),
            network_received_bytes: total(rates().map(|rate| rate.network_received_bytes)),
            network_sent_bytes: total(rates().map(|rate| rate.network_sent_bytes)),
        };
        self.history.push_back(sample);
    }

    fn total(&self) -> v1::Traffic {
        let mut sum = v1::Traffic::default();
        self.osds.values().for_each(|report| sum += report.total.unwrap_or_default());
        sum
    }
}

impl Leader {
    /// Everything but the clock.
    pub fn traffic(&self, state: &State, request: &v1::GetTrafficRequest) -> v1::ClusterTraffic {
        let Traffic { osds, history, .. } = &self.traffic;
        let is_up = |id: &OsdId| state.map().osds.get(id).is_some_and(|osd| osd.up);
        let (mut sum, mut each) = (v1::Traffic::default(), BTreeMap::new());
        let mut namespaces = BTreeMap::<u64, v1::Traffic>::new();
        for (id, report) in osds.iter().filter(|(id, _)| is_up(id)) {
            sum += report.total.unwrap_or_default();
            each.insert(id.0, report.total.unwrap_or_default());
            for part in &report.namespaces {
                *namespaces.entry(part.namespace).or_default() += part.traffic.unwrap_or_default();
            }
        }
        let after = request.history_after.unwrap_or(u64::MAX);
        v1::ClusterTraffic {
            clock_milliseconds: 0,
            total: Some(sum),
            osds: each.into_iter().collect(),
            namespaces: NamespaceTraffic::busiest(namespaces, NAMESPACES_MAX),
            history: history.iter().filter(|sample| sample.time > after).copied().collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_history_is_bounded_and_stays_in_order_when_the_clock_goes_back() {
        let (mut traffic, map, reports) = (Traffic::default(), ClusterMap::default(), Reports::default());
        for second in 0..1000 {
            traffic.tick(Duration::from_secs(second), 5000 + second, &map, &reports);
        }
        let ends = |traffic: &Traffic| [traffic.history[0].time, traffic.history.back().unwrap().time];
        assert_eq!((traffic.history.len(), ends(&traffic)), (SAMPLES_MAX, [5400, 5998]));
        traffic.tick(Duration::from_secs(1000), 5403, &map, &reports);
        assert_eq!((traffic.history.len(), ends(&traffic)), (3, [5400, 5403]));
    }
}
