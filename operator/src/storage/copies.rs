//! Which OSDs hold the copies of each pool, and so which of them may stop or leave. Performs no I/O.
//!
//! Invariant: only a PG's members and its pool's `min_size` count, whatever the pool's kind of redundancy.

use std::collections::BTreeSet;

use cuttle_model::{ClusterMap, OsdId, format_size};
use cuttle_proto::v1;

/// The fill at which an OSD starts to warn.
const FILL_MAX: f64 = 0.85;

/// The PGs of a pool that have the same members up.
#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct Copies {
    pub pool: String,
    pub up: Vec<i64>,
    pub min_size: usize,
    /// Whether the pool serves, and no member of it doubts its copy.
    pub is_settled: bool,
    /// Whether they have every copy that they will ever get, so that waiting would gain nothing.
    pub is_whole: bool,
}

/// What stopping some daemons would do, the mildest first.
#[derive(Clone, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Harm {
    None,
    /// Some I/O waits until they are back, as it would at any other time.
    Pause,
    /// It will do less harm later. Names what to wait for.
    Avoidable(String),
}

pub fn survey(map: &ClusterMap, status: &v1::ClusterStatus) -> BTreeSet<Copies> {
    let is_any_down = map.osds.values().any(|osd| !osd.up);
    let mut all = BTreeSet::new();
    for (&id, pool) in &map.pools {
        let size = usize::from(pool.redundancy.size());
        let sets = map.pgs_of(id).map(|(_, pg)| {
            let up = pg.members.iter().filter(|member| map.is_up(**member)).map(|member| member.osd);
            (up.collect::<BTreeSet<_>>(), &pg.targets)
        });
        let sets: Vec<_> = sets.collect();
        // The monitors also count a PG as degraded when a member that is up has given up its copy.
        let short = sets.iter().filter(|(up, _)| up.len() < size).count();
        let counts = status.pools.iter().find(|counted| counted.id == id.0).and_then(|counted| counted.pgs);
        let is_settled = counts.is_some_and(|pgs| pgs.active == pgs.total && pgs.degraded as usize <= short);
        all.extend(sets.iter().map(|(up, targets)| Copies {
            pool: pool.name.clone(),
            up: up.iter().map(|osd| osd.0.into()).collect(),
            min_size: pool.min_size.into(),
            is_settled,
            is_whole: targets.iter().filter(|osd| map.osds.contains_key(*osd)).all(|osd| up.contains(osd))
                && (up.len() >= size || !is_any_down),
        }));
    }
    all
}

/// The harm of stopping these OSDs, while those in `going` are about to be down too.
pub fn harm(copies: &BTreeSet<Copies>, stopping: &[i64], going: &[i64]) -> Harm {
    let affected = copies.iter().filter(|copies| copies.up.iter().any(|osd| stopping.contains(osd)));
    let judge = |copies: &Copies| {
        let others = || copies.up.iter().filter(|osd| !stopping.contains(osd));
        let left = others().filter(|osd| !going.contains(osd)).count();
        match (copies.is_settled, left >= copies.min_size) {
            (true, true) => Harm::None,
            (true, false) if copies.is_whole && left == others().count() => Harm::Pause,
            (true, false) => Harm::Avoidable(format!("the pool {} to have its other copies", copies.pool)),
            (false, _) => Harm::Avoidable(format!("the pool {} to serve all of its data", copies.pool)),
        }
    };
    affected.map(judge).max().unwrap_or(Harm::None)
}

/// Refuses if the pools would not fit on the OSDs that stay.
pub fn check_room(map: &ClusterMap, status: &v1::ClusterStatus, leaving: &[OsdId]) -> Result<(), String> {
    let mut after = map.clone();
    for id in leaving {
        after.osds.get_mut(id).into_iter().for_each(|osd| osd.out = true);
    }
    let mut loads = Vec::new();
    for (id, pool) in &map.pools {
        let (had, left) =
            (cuttle_placement::failure_domains(map, pool), cuttle_placement::failure_domains(&after, pool));
        let (name, needed) = (&pool.name, usize::from(pool.redundancy.size()));
        if left < needed.min(had) {
            let level = pool.failure_domain;
            return Err(format!(
                "the pool {name} needs {needed} of the level {level}, and {left} would be left"
            ));
        }
        let used = status.pools.iter().find(|counted| counted.id == id.0).map_or(0, |pool| pool.used_bytes);
        loads.push((
            used as f64,
            cuttle_placement::shares(map, pool),
            cuttle_placement::shares(&after, pool),
        ));
    }
    for (id, osd) in &after.osds {
        let (before, after) = loads.iter().fold((0.0, 0.0), |(was, is), (used, before, after)| {
            (was + used * before.get(id).unwrap_or(&0.0), is + used * after.get(id).unwrap_or(&0.0))
        });
        if after > before && after > osd.capacity_bytes as f64 * FILL_MAX {
            let capacity = format_size(osd.capacity_bytes);
            return Err(format!("its data would not fit: osd.{id} would pass 85% of its {capacity}"));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use cuttle_model::{Level, Member, Osd, Pg, PgId, Pool, PoolId, Redundancy, Weight};

    use super::*;

    /// OSDs of 1,000 bytes, each on its own host, and one PG that should be on the first ones.
    fn cluster(osds: u32, replicas: u8, members: &[u32], used_bytes: u64) -> (ClusterMap, v1::ClusterStatus) {
        let mut map = ClusterMap::default();
        for id in 0..osds {
            let location = [(Level::Host, id.to_string())].into();
            let osd = Osd { up: true, location, capacity_bytes: 1000, weight: Weight(1), ..Osd::default() };
            map.osds.insert(OsdId(id), osd);
        }
        let pool = Pool::new("a", Redundancy::Replicas(replicas), replicas / 2 + 1);
        map.pools.insert(PoolId(1), pool);
        let degraded = u32::from(members.len() < replicas.into());
        let members =
            members.iter().map(|&id| Member { osd: OsdId(id), store: Default::default() }).collect();
        let targets = (0..osds.min(replicas.into())).map(OsdId).collect();
        map.pgs.insert(PgId::containing(PoolId(1), 0, 0), Pg { members, targets, ..Pg::default() });
        let pgs = Some(v1::PgCounts { total: 1, active: 1, degraded, ..Default::default() });
        let pools = vec![v1::PoolStatus { id: 1, pgs, used_bytes, ..Default::default() }];
        (map, v1::ClusterStatus { pools, ..Default::default() })
    }

    #[test]
    fn an_osd_may_stop_unless_waiting_would_spare_a_pause() {
        let mut doubted = cluster(3, 3, &[0, 1, 2], 0);
        doubted.1.pools[0].pgs.as_mut().unwrap().degraded = 1;
        let mut dead = cluster(3, 3, &[0, 1], 0);
        dead.0.osds[&OsdId(2)].up = false;
        dead.0.pgs[&PgId::containing(PoolId(1), 0, 0)].targets.pop();
        let cases = [
            ("whole", cluster(3, 3, &[0, 1, 2], 0), vec![], "none"),
            ("another is about to stop", cluster(3, 3, &[0, 1, 2], 0), vec![1], "wait"),
            ("another catches up", cluster(3, 3, &[0, 1], 0), vec![], "wait"),
            ("it catches up itself", cluster(3, 3, &[1, 2], 0), vec![], "none"),
            ("a member doubts its copy", doubted, vec![], "wait"),
            ("another is down and out", dead, vec![], "wait"),
            ("one replica", cluster(3, 1, &[0], 0), vec![], "pause"),
            ("too few hosts for ever", cluster(2, 3, &[0, 1], 0), vec![], "pause"),
        ];
        for (name, (map, status), going, expected) in cases {
            let found = match harm(&survey(&map, &status), &[0], &going) {
                Harm::None => "none",
                Harm::Pause => "pause",
                Harm::Avoidable(_) => "wait",
            };
            assert_eq!(found, expected, "{name}");
        }
    }

    #[test]
    fn osds_leave_only_if_the_rest_has_room_and_enough_hosts() {
        let cases = [(1, 800, ""), (1, 900, "would not fit"), (2, 0, "2 would be left")];
        for (leaving, used, refusal) in cases {
            let (map, status) = cluster(4, 3, &[0, 1, 2], used);
            let found = check_room(&map, &status, &[OsdId(0), OsdId(1)][..leaving]).err().unwrap_or_default();
            assert!(found.contains(refusal) && found.is_empty() == refusal.is_empty(), "{found}");
        }
    }
}
