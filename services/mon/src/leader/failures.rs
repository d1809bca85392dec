//! Decides which OSDs have failed.
//!
//! Invariant: the word of one host never marks down an OSD that the leader hears, and that the other
//! hosts reach. Silence counts only while the leader itself has been running.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cuttle_model::{BootCount, ClusterMap, Level, OsdId};
use cuttle_proto::v1;

use super::TICK;

/// A longer gap between ticks means that the leader was not running, and heard nothing for that reason.
const PAUSE: Duration = Duration::from_secs(1);
/// Three heartbeats. An OSD not heard for longer is no witness, and may be in trouble.
const FRESH: Duration = Duration::from_millis(1500);
/// The silence after which one peer's suspicion is enough.
const SILENCE_WITH_WITNESS: Duration = Duration::from_millis(2500);
/// The silence that is enough by itself. It is how a stalled disk shows.
const SILENCE: Duration = Duration::from_secs(4);
/// The same for an OSD that may still be looking for this leader, or when most OSDs are silent.
const SILENCE_IN_DOUBT: Duration = Duration::from_secs(8);
/// How long peers must go on finding an OSD silent while the leader hears it. An overloaded one recovers
/// in this time; a partition does not.
const CONTRADICTION: Duration = Duration::from_secs(1);
/// How long two live OSDs may fail to reach each other before one has to go: soon if it has lost
/// several hosts, and later if only one, since more reports may yet show which end is at fault.
const BROKEN_LINKS: Duration = Duration::from_millis(1250);
const BROKEN_LINK: Duration = Duration::from_secs(3);
/// Suspicions that are kept from one heartbeat.
const SUSPICIONS_MAX: usize = 1024;
/// An OSD that stays up for this long has its flaps forgiven.
const FLAP_MEMORY: Duration = Duration::from_secs(300);
const HOLD_MAX: Duration = Duration::from_secs(30);

pub struct Detector {
    last_tick: Duration,
    /// Since when the leader has been running without a pause.
    awake_since: Duration,
    /// Whatever paused the leader may have paused OSDs too, so until then only refusals are evidence.
    wary_until: Duration,
    osds: BTreeMap<OsdId, Watch>,
    flaps: BTreeMap<OsdId, Flaps>,
}

/// What is known of one boot of an OSD.
struct Watch {
    boot: BootCount,
    /// When it was last heard, or else first seen in the map.
    since: Duration,
    stream: Stream,
    suspicions: BTreeMap<(OsdId, BootCount), Suspicion>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stream {
    NeverOpened,
    Open,
    Closed,
}

#[derive(Clone, Copy)]
struct Suspicion {
    since: Duration,
    refused: bool,
}

/// A suspicion between two OSDs that are up, from one that the leader hears.
#[derive(Clone, Copy)]
struct Report {
    from: OsdId,
    about: OsdId,
    suspicion: Suspicion,
}

/// The recent times that an OSD was marked down while its process lived.
struct Flaps {
    count: u32,
    boot: BootCount,
    last: Duration,
}

impl Detector {
    pub fn new(now: Duration) -> Self {
        Self {
            last_tick: now,
            awake_since: now,
            wary_until: now,
            osds: BTreeMap::new(),
            flaps: BTreeMap::new(),
        }
    }

    pub fn heard(&mut self, now: Duration, id: OsdId, beat: &v1::Beat) {
        let watch = self.watch(now, id, BootCount(beat.boot));
        let suspicions = beat.suspicions.iter().take(SUSPICIONS_MAX).map(|suspicion| {
            let peer = (OsdId(suspicion.osd), BootCount(suspicion.boot));
            let since = watch.suspicions.get(&peer).map_or(now, |known| known.since);
            (peer, Suspicion { since, refused: suspicion.refused })
        });
        watch.suspicions = suspicions.collect();
        (watch.since, watch.stream) = (now, Stream::Open);
    }

    pub fn disconnected(&mut self, id: OsdId, boot: BootCount) {
        if let Some(watch) = self.osds.get_mut(&id).filter(|watch| watch.boot == boot) {
            watch.stream = Stream::Closed;
        }
        // Its peers' reports outran the news of its death, so that was no flap.
        if let Some(flaps) = self.flaps.get_mut(&id)
            && flaps.boot == boot
            && self.last_tick.saturating_sub(flaps.last) < TICK
        {
            flaps.count = flaps.count.saturating_sub(1);
        }
    }

    /// Whether every OSD that is up is heard, and suspects no other.
    pub fn is_calm(&self, now: Duration, map: &ClusterMap) -> bool {
        let is_heard =
            |id, boot| self.osds.get(id).is_some_and(|watch| watch.boot == boot && watch.is_fresh(now));
        map.osds.iter().all(|(id, osd)| !osd.up || is_heard(id, osd.boot))
            && self.reports(now, map).is_empty()
    }

    /// How much longer an OSD that flaps should stay down. The first two times cost nothing.
    pub fn hold(&self, now: Duration, id: OsdId) -> Option<Duration> {
        let flaps = self.flaps.get(&id)?;
        let hold = Duration::from_secs(4 << flaps.count.checked_sub(3)?.min(8)).min(HOLD_MAX);
        (flaps.last + hold).checked_sub(now).filter(|left| !left.is_zero())
    }

    pub fn flapping(&self) -> impl Iterator<Item = OsdId> {
        self.flaps.iter().filter(|(_, flaps)| flaps.count >= 3).map(|(&id, _)| id)
    }

    /// The OSDs to mark down.
    pub fn failed(&mut self, now: Duration, map: &ClusterMap) -> Vec<OsdId> {
        if now.saturating_sub(self.last_tick) > PAUSE {
            (self.awake_since, self.wary_until) = (now, now + SILENCE_WITH_WITNESS);
        }
        self.last_tick = now;
        self.flaps.retain(|_, flaps| now.saturating_sub(flaps.last) < FLAP_MEMORY);
        self.osds.retain(|id, _| map.osds.get(id).is_some_and(|osd| osd.up));
        for (&id, osd) in map.osds.iter().filter(|(_, osd)| osd.up) {
            self.watch(now, id, osd.boot);
        }

        let mut reports = self.reports(now, map);
        reports.retain(|report| report.suspicion.refused || now >= self.wary_until);
        let mut failed = self.unheard(now, &reports);
        loop {
            // What a failed OSD says of others, and they of it, is explained by its failure.
            reports.retain(|report| !failed.contains(&report.from) && !failed.contains(&report.about));
            match self.most_reported(now, map, &reports).or_else(|| self.worst_connected(now, map, &reports))
            {
                Some(id) => failed.push(id),
                None => break,
            }
        }
        for &id in &failed {
            self.count_flap(now, id);
        }
        failed
    }

    fn watch(&mut self, now: Duration, id: OsdId, boot: BootCount) -> &mut Watch {
        let new = || Watch { boot, since: now, stream: Stream::NeverOpened, suspicions: BTreeMap::new() };
        let watch = self.osds.entry(id).or_insert_with(new);
        if watch.boot != boot {
            *watch = new();
        }
        watch
    }

    fn reports(&self, now: Duration, map: &ClusterMap) -> Vec<Report> {
        let is_up = |id, boot| map.osds.get(&id).is_some_and(|osd| osd.up && osd.boot == boot);
        let witnesses = self.osds.iter().filter(|&(&id, watch)| is_up(id, watch.boot) && watch.is_fresh(now));
        let reports = witnesses.flat_map(|(&from, watch)| {
            let standing = watch
                .suspicions
                .iter()
                .filter(move |&(&(about, boot), _)| about != from && is_up(about, boot));
            standing.map(move |(&(about, _), &suspicion)| Report { from, about, suspicion })
        });
        reports.collect()
    }

    /// The OSDs that the leader's own observation condemns, with or without a witness.
    fn unheard(&self, now: Duration, reports: &[Report]) -> Vec<OsdId> {
        let silence = |watch: &Watch| now.saturating_sub(watch.since.max(self.awake_since));
        let mut refused = BTreeMap::<OsdId, bool>::new();
        for report in reports {
            *refused.entry(report.about).or_default() |= report.suspicion.refused;
        }
        let most_are_silent =
            self.osds.values().filter(|watch| silence(watch) > FRESH).count() * 2 > self.osds.len();
        let has_failed = |id, watch: &Watch| match (refused.get(id), watch.stream) {
            (Some(true), Stream::Closed) => true,
            (Some(_), _) => silence(watch) >= SILENCE_WITH_WITNESS,
            (None, stream) => {
                let is_searching = stream == Stream::NeverOpened || watch.since < self.awake_since;
                silence(watch) >= if is_searching || most_are_silent { SILENCE_IN_DOUBT } else { SILENCE }
            }
        };
        self.osds.iter().filter(|(id, watch)| has_failed(*id, watch)).map(|(&id, _)| id).collect()
    }

    /// The OSD that the most hosts suspect, if at least two do.
    fn most_reported(&self, now: Duration, map: &ClusterMap, reports: &[Report]) -> Option<OsdId> {
        let stands = |report: &&Report| {
            let Suspicion { since, refused } = report.suspicion;
            refused || !self.osds[&report.about].is_fresh(now) || now.saturating_sub(since) >= CONTRADICTION
        };
        let mut hosts = BTreeMap::<OsdId, BTreeSet<&str>>::new();
        for report in reports.iter().filter(stands) {
            hosts.entry(report.about).or_default().insert(host(map, report.from));
        }
        let condemned = hosts.into_iter().filter(|(_, hosts)| hosts.len() > 1);
        condemned.min_by_key(|(_, hosts)| Reverse(hosts.len())).map(|(id, _)| id)
    }

    /// Two OSDs that both live but cannot talk would stall their PGs for ever. This blames the end that
    /// has lost the most hosts, and between equals the one that complains.
    fn worst_connected(&self, now: Duration, map: &ClusterMap, reports: &[Report]) -> Option<OsdId> {
        let mut ends = BTreeMap::<OsdId, (BTreeSet<&str>, Duration, bool)>::new();
        for report in reports {
            // Only as long as both ends have been heard since, so that it is not just a death.
            let heard = self.osds[&report.about].since.min(self.osds[&report.from].since);
            let lasted = heard.saturating_sub(report.suspicion.since.max(self.awake_since));
            if !self.osds[&report.about].is_fresh(now) {
                continue;
            }
            for (end, other) in [(report.from, report.about), (report.about, report.from)] {
                let (hosts, longest, complains) = ends.entry(end).or_default();
                hosts.insert(host(map, other));
                *longest = lasted.max(*longest);
                *complains |= end == report.from;
            }
        }
        let (id, (hosts, longest, _)) =
            ends.into_iter().max_by_key(|(_, (hosts, _, complains))| (hosts.len(), *complains))?;
        (longest >= if hosts.len() > 1 { BROKEN_LINKS } else { BROKEN_LINK }).then_some(id)
    }

    /// A process that died and was restarted is not flapping: it may well be healthy now.
    fn count_flap(&mut self, now: Duration, id: OsdId) {
        let Watch { boot, stream, .. } = self.osds[&id];
        if stream != Stream::Open {
            return;
        }
        let flaps = self.flaps.entry(id).or_insert(Flaps { count: 1, boot, last: now });
        if flaps.boot != boot {
            *flaps = Flaps { count: flaps.count + 1, boot, last: now };
        }
    }
}

impl Watch {
    fn is_fresh(&self, now: Duration) -> bool {
        self.stream == Stream::Open && now.saturating_sub(self.since) <= FRESH
    }
}

fn host(map: &ClusterMap, id: OsdId) -> &str {
    map.osds.get(&id).and_then(|osd| osd.location.get(&Level::Host)).map_or("", String::as_str)
}
