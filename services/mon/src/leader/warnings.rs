//! Turns a status into warnings. Each says what is wrong, and what to do about it.

use std::collections::BTreeSet;
use std::fmt::Display;

use cuttle_model::{Level, OsdId, Redundancy};
use cuttle_placement::NEAR_FULL;
use cuttle_proto::v1::{self, Health};

use super::{Leader, is_outage};
use crate::state::State;

/// Names in one message.
const NAMES_MAX: usize = 8;

impl Leader {
    pub(super) fn warn(&self, state: &State, status: &mut v1::ClusterStatus) {
        self.warn_of_osds(state, status);
        self.warn_of_space(state, status);
        warn_of_pools(state, status);
        warn_of_pgs(state, status);
    }

    fn warn_of_osds(&self, state: &State, status: &mut v1::ClusterStatus) {
        let (map, settings) = (state.map(), state.settings());
        if map.osds.is_empty() {
            add(
                status,
                "NoOsds",
                Health::Warning,
                "no OSD has joined",
                "start one; its log says why it cannot join",
            );
        }
        let maintenance_left = settings.maintenance_until.saturating_sub(self.time);
        if let Some(down) = osds(map.osds.iter().filter(|(_, osd)| !osd.up && !osd.out).map(|(&id, _)| id)) {
            let remedy = if is_outage(state) {
                "check the hosts and the network; with most OSDs down, none goes out by itself".to_owned()
            } else if maintenance_left > 0 {
                "start it again; nothing is rebuilt during maintenance".to_owned()
            } else {
                format!(
                    "start it again; after {} s down, its data is rebuilt elsewhere",
                    settings.down_out_seconds
                )
            };
            add(status, "OsdDown", Health::Warning, format!("down: {down}"), remedy);
        }
        if let Some(flapping) = osds(self.detector.flapping().filter(|id| map.osds.contains_key(id))) {
            let message = format!("marked down again and again while running: {flapping}");
            add(
                status,
                "OsdFlapping",
                Health::Warning,
                message,
                "check its network, its disk and its CPU limit",
            );
        }
        if maintenance_left > 0 {
            let message = format!("no OSD goes out for another {maintenance_left} s");
            add(status, "Maintenance", Health::Warning, message, "end the maintenance when the work is done");
        }
        let is_out = |id: &&OsdId| map.osds.get(id).is_some_and(|osd| osd.out);
        let kept = map.pgs.values().flat_map(|pg| &pg.targets).filter(is_out).copied();
        if let Some(kept) = osds(kept).filter(|_| state.is_placed()) {
            let message = format!("out, but with nowhere to move its data: {kept}");
            add(
                status,
                "CannotDrain",
                Health::Warning,
                message,
                "add an OSD, or undo it with `cuttle osd in`",
            );
        }
    }

    fn warn_of_space(&self, state: &State, status: &mut v1::ClusterStatus) {
        let map = state.map();
        let loads = self.reports.loads(map);
        let tight = |full| {
            let tight = loads.iter().filter(|(id, load)| map.osds[*id].up && load.fill >= NEAR_FULL);
            osds(tight.map(|(&id, _)| id).filter(|&id| self.reports.osd(id).0.full == full))
        };
        let remedy = "add an OSD, or delete or discard data";
        if let Some(full) = tight(true) {
            add(status, "OsdFull", Health::Error, format!("full, and refusing new data: {full}"), remedy);
        }
        if let Some(near) = tight(false) {
            add(
                status,
                "OsdNearFull",
                Health::Warning,
                format!("over {:.0}% full: {near}", NEAR_FULL * 100.0),
                remedy,
            );
        }
        let reports = map.pgs.iter().filter_map(|(&id, pg)| self.reports.current(id, pg));
        let waiting = reports.filter(|report| report.target_full).count();
        if waiting > 0 {
            add(
                status,
                "RecoveryFull",
                Health::Warning,
                format!("{waiting} PGs have no room to be copied to"),
                remedy,
            );
        }
    }
}

fn warn_of_pools(state: &State, status: &mut v1::ClusterStatus) {
    for (index, pool) in state.map().pools.values().enumerate() {
        let (name, level, size) = (&pool.name, pool.failure_domain, pool.redundancy.size());
        let v1::PoolStatus { failure_domains, satisfiable, .. } = status.pools[index];
        if !satisfiable {
            let class =
                pool.device_class.as_ref().map(|class| format!(" of class {class:?}")).unwrap_or_default();
            let (needs, remedy) = match level {
                _ if pool.redundancy.is_erasure() => (
                    format!("{size} {level}s with an OSD{class}"),
                    format!("add OSDs in other {level}s, or lower the pool's failure domain"),
                ),
                Level::Osd => {
                    (format!("{size} OSDs{class}"), "add OSDs, or lower the pool's replicas".to_owned())
                }
                _ => (
                    format!("{size} {level}s with an OSD{class}"),
                    format!("add OSDs in other {level}s, or lower the pool's replicas or failure domain"),
                ),
            };
            let message = format!("pool {name:?} needs {needs}, and has {failure_domains}");
            add(status, "PoolUnsatisfiable", Health::Warning, message, remedy);
        }
        let degraded =
            status.pools[index].pgs.map_or(0, |pgs| pgs.degraded.saturating_sub(pgs.stale + pgs.stalled));
        if let Redundancy::Erasure { parity: 1, .. } = pool.redundancy
            && degraded > 0
            && state.is_placed()
        {
            let message = format!(
                "pool {name:?} takes writes with no shard to spare in {degraded} PGs, so one more failure loses data"
            );
            let remedy = "restore the missing OSD soon; a code with 2 parity shards always keeps a spare";
            add(status, "PoolNoSpare", Health::Warning, message, remedy);
        }
        if pool.over_quota {
            let message = format!("pool {name:?} is at its quota, and refuses new data");
            add(
                status,
                "PoolOverQuota",
                Health::Warning,
                message,
                "raise the quota, or delete or discard data",
            );
        }
    }
}

fn warn_of_pgs(state: &State, status: &mut v1::ClusterStatus) {
    let (map, counts) = (state.map(), status.pgs.unwrap_or_default());
    let stuck =
        || map.pgs.iter().filter(|&(&id, pg)| state.intact_members(id, pg).count() < state.min_size(id));
    if counts.stale + counts.stalled > 0 && state.is_placed() {
        let absent = stuck().flat_map(|(&id, pg)| {
            let is_absent = move |member: &&_| !map.is_up(**member) || state.has_resigned(id, **member);
            pg.members.iter().filter(is_absent).map(|member| member.osd)
        });
        let pools: BTreeSet<_> = stuck().map(|(id, _)| id.pool()).collect();
        let names = pools.iter().map(|id| format!("pool {:?}", map.pools[id].name));
        let holders = state.holders_in(&pools).filter(|key| is_known_to_users(key));
        let harmed = [
            ("in", list(names.collect())),
            ("affecting", list(holders.map(|key| format!("{key:?}")).collect())),
        ];
        let mut message =
            format!("{} PGs have too few copies up, and their I/O waits", counts.stale + counts.stalled);
        message.extend(harmed.into_iter().filter_map(|(word, names)| Some(format!(", {word} {}", names?))));
        let remedy = match osds(absent) {
            Some(absent) => {
                format!("bring back {absent}, or add an OSD; the last resort is `cuttle osd lost`")
            }
            None => "start or add OSDs, in enough failure domains for the pool".to_owned(),
        };
        add(status, "PgUnavailable", Health::Error, message, remedy);
    }
    if counts.degraded > 0 && state.is_placed() {
        let remedy = match status.recovery {
            Some(_) => "wait for the recovery that is under way",
            None => "start the OSDs that are down, or add others",
        };
        add(status, "PgDegraded", Health::Warning, format!("{} PGs lack a copy", counts.degraded), remedy);
    }
    let owner = |object: &v1::DamagedObject| match object.record.as_str() {
        "" => format!("pool {:?}", object.pool),
        record => format!("{record:?}"),
    };
    if let Some(owners) = list(status.damaged.iter().map(owner).collect()) {
        let remedy = "overwrite or delete the damaged objects, or restore them from a backup";
        add(
            status,
            "DataDamaged",
            Health::Error,
            format!("some data has no intact copy, in {owners}"),
            remedy,
        );
    }
}

/// The record of a volume or a bucket, rather than one of those that go with it.
fn is_known_to_users(key: &str) -> bool {
    let name = key.strip_prefix("volume/").or(key.strip_prefix("buckets/name/"));
    name.is_some_and(|name| !name.contains('/'))
}

pub fn warn_of_monitors(status: &mut v1::ClusterStatus) {
    let silent = status.monitors.iter().filter(|monitor| !monitor.reachable);
    if let Some(silent) = list(silent.map(|monitor| monitor.address.clone()).collect()) {
        let remedy =
            "start it again, on an empty folder if its data is lost, or remove it with `cuttle mon remove`";
        add(status, "MonitorDown", Health::Warning, format!("monitors not answering: {silent}"), remedy);
    }
}

/// Keeps the most severe first.
fn add(
    status: &mut v1::ClusterStatus,
    code: &str,
    severity: Health,
    message: impl Into<String>,
    remedy: impl Into<String>,
) {
    let severity = severity.into();
    status.health = status.health.max(severity);
    let at = status.warnings.partition_point(|warning| warning.severity >= severity);
    status.warnings.insert(
        at,
        v1::Warning { code: code.into(), severity, message: message.into(), remedy: remedy.into() },
    );
}

fn osds(ids: impl Iterator<Item = OsdId>) -> Option<String> {
    #[derive(Eq, Ord, PartialEq, PartialOrd)]
    struct Name(OsdId);

    impl Display for Name {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            write!(f, "osd.{}", self.0)
        }
    }

    list(ids.map(Name).collect())
}

fn list(names: BTreeSet<impl Display>) -> Option<String> {
    let shown = names.iter().take(NAMES_MAX).map(ToString::to_string).collect::<Vec<_>>().join(", ");
    match names.len() {
        0 => None,
        1..=NAMES_MAX => Some(shown),
        count => Some(format!("{shown} and {} more", count - NAMES_MAX)),
    }
}
