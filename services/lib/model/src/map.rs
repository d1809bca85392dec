//! The cluster map, and the increments by which it changes.
//!
//! The map records where each PG is and where it should go, so only monitors run CRUSH. Its tables are
//! persistent trees: a clone shares them, and an increment costs what it changes.

use std::collections::BTreeMap;
use std::fmt;

use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use crate::limits::{DATA_SHARDS_MAX, PARITY_SHARDS_MAX};
use crate::{
    BootCount, ClusterId, Compression, Epoch, Generation, MonId, Namespace, ObjectId, OsdId, PgId, PoolId,
    StoreId,
};

/// Everything that a client needs to route a request, and an OSD to know its duties.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct ClusterMap {
    pub cluster: ClusterId,
    pub epoch: Epoch,
    /// Seconds since 1970 by the monitors' clock. It never goes back, and while monitors have a quorum
    /// it is at most ten minutes old. It only ages idle sessions; no safety depends on it.
    pub time: u64,
    /// Each monitor's `host:port`.
    pub monitors: OrdMap<MonId, String>,
    pub osds: OrdMap<OsdId, Osd>,
    pub pools: OrdMap<PoolId, Pool>,
    /// The PGs of each pool cover its hashes exactly once.
    pub pgs: OrdMap<PgId, Pg>,
    /// The generations that are not fenced, each with the namespace that it may use.
    pub generations: OrdMap<Generation, Namespace>,
}

#[derive(Clone, Debug, Default, Eq, PartialEq, Serialize)]
pub struct Osd {
    pub store: StoreId,
    pub boot: BootCount,
    /// Whether it is running and reachable. An OSD that finds itself down boots again.
    pub up: bool,
    /// Whether it should hold no data.
    pub out: bool,
    /// Where clients reach it, as `host:port`.
    pub address: String,
    /// Where other OSDs reach it.
    pub peer_address: String,
    pub location: Location,
    /// The kind of device, such as `ssd` or `hdd`.
    pub class: String,
    pub capacity_bytes: u64,
    pub weight: Weight,
}

/// An OSD's share of data, in MiB of capacity unless a person has set it.
#[derive(Clone, Copy, Debug, Default, Eq, Ord, PartialEq, PartialOrd, Serialize)]
#[serde(transparent)]
pub struct Weight(pub u64);

/// The name of each bucket above an OSD. Levels may be left out, except for the host.
pub type Location = BTreeMap<Level, String>;

/// The levels of the CRUSH tree, from the leaves up.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Osd,
    #[default]
    Host,
    Rack,
    Room,
    Datacenter,
    Zone,
    Region,
    Root,
}

#[derive(Clone, Debug, Eq, PartialEq, Serialize)]
pub struct Pool {
    pub name: String,
    pub redundancy: Redundancy,
    /// The fewest members with which a PG serves. No in-sync set shrinks below it.
    pub min_size: u8,
    /// No two members of a PG share a bucket of this level.
    pub failure_domain: Level,
    pub device_class: Option<String>,
    /// A limit on the bytes that users have stored, counted before replication.
    pub quota_bytes: Option<u64>,
    /// Set by the monitors while the pool is at its quota. OSDs then refuse new data.
    pub over_quota: bool,
    /// Counts the requests for a deep scrub. Each PG scrubs until it has caught up with it.
    pub scrub_serial: u64,
    /// How OSDs store large writes from now on. What they hold already stays as it is.
    pub compression: Option<Compression>,
    /// The replicated companion of an erasure-coded pool, for metadata that needs ordered keys.
    pub metadata_pool: Option<PoolId>,
}

impl Pool {
    /// Across hosts, on any class of device, with no quota and no compression.
    pub fn new(name: impl Into<String>, redundancy: Redundancy, min_size: u8) -> Self {
        Self {
            name: name.into(),
            redundancy,
            min_size,
            failure_domain: Level::Host,
            device_class: None,
            quota_bytes: None,
            over_quota: false,
            scrub_serial: 0,
            compression: None,
            metadata_pool: None,
        }
    }
}

#[derive(Clone, Copy, Debug, Eq, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Redundancy {
    Replicas(u8),
    /// Any `data` of the `data + parity` shards give the contents.
    Erasure {
        data: u8,
        parity: u8,
    },
}

/// One copy of a PG. The store is part of its name, so a wiped disk is never a member.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
pub struct Member {
    pub osd: OsdId,
    pub store: StoreId,
}

/// Where a PG is. Invariant: every member holds every write that the PG has acknowledged.
#[derive(Clone, Debug, Default, Eq, PartialEq, Serialize)]
pub struct Pg {
    /// The map epoch at which any field below last changed, or a member or target last booted.
    pub epoch: Epoch,
    /// The in-sync set.
    pub members: Vec<Member>,
    /// A member that is up, if there is one.
    pub primary: Option<OsdId>,
    /// Where the PG should be, the preferred primary first. They may be down.
    pub targets: Vec<OsdId>,
    /// Until its primary's first proposal commits, a PG holds nothing, and members may create it empty.
    pub creating: bool,
    /// The epoch at which a person last let the PG go on without an intact member, or 0. If no member
    /// is complete, the one with the longest log then counts as the whole PG. A new set clears it.
    pub salvaged: Epoch,
}

/// The change from one epoch to the next. `None` removes an entry.
#[derive(Clone, Debug, Default, Eq, PartialEq)]
pub struct Increment {
    pub epoch: Epoch,
    pub time: u64,
    pub monitors: BTreeMap<MonId, Option<String>>,
    pub osds: BTreeMap<OsdId, Option<Osd>>,
    pub pools: BTreeMap<PoolId, Option<Pool>>,
    pub pgs: BTreeMap<PgId, Option<Pg>>,
    pub generations: BTreeMap<Generation, Option<Namespace>>,
}

#[derive(Clone, Debug, Eq, PartialEq, thiserror::Error)]
#[error("increment {found} does not follow map {current}; fetch the whole map")]
pub struct IncrementError {
    pub current: Epoch,
    pub found: Epoch,
}

#[derive(Clone, Debug, Eq, PartialEq, thiserror::Error)]
#[error("{0:?} is not a level; use osd, host, rack, room, datacenter, zone, region or root")]
pub struct UnknownLevel(String);

impl ClusterMap {
    /// Moves to the next epoch.
    pub fn apply(&mut self, increment: &Increment) -> Result<(), IncrementError> {
        if self.epoch.0.checked_add(1) != Some(increment.epoch.0) {
            return Err(IncrementError { current: self.epoch, found: increment.epoch });
        }
        self.epoch = increment.epoch;
        self.time = increment.time;
        update(&mut self.monitors, &increment.monitors);
        update(&mut self.osds, &increment.osds);
        update(&mut self.pools, &increment.pools);
        update(&mut self.pgs, &increment.pgs);
        update(&mut self.generations, &increment.generations);
        Ok(())
    }

    pub fn pool_named(&self, name: &str) -> Option<(PoolId, &Pool)> {
        self.pools.iter().find(|(_, pool)| pool.name == name).map(|(&id, pool)| (id, pool))
    }

    /// Where the ordered keys belong that describe data in `pool`: in its companion, or else in itself.
    pub fn metadata_pool(&self, pool: PoolId) -> Option<PoolId> {
        Some(self.pools.get(&pool)?.metadata_pool.unwrap_or(pool))
    }

    /// The erasure-coded pool whose companion this is.
    pub fn data_pool(&self, companion: PoolId) -> Option<&Pool> {
        self.pools.values().find(|pool| pool.metadata_pool == Some(companion))
    }

    /// The PG that holds an object, unless its pool does not exist.
    pub fn locate(&self, object: &ObjectId) -> Option<(PgId, &Pg)> {
        self.pg_containing(object.pool, object.hash())
    }

    pub fn pg_containing(&self, pool: PoolId, hash: u32) -> Option<(PgId, &Pg)> {
        let (&id, pg) = self.pgs.get_prev(&PgId::containing(pool, hash, PgId::BITS_MAX))?;
        (id.pool() == pool && id.contains(hash)).then_some((id, pg))
    }

    /// The PGs of a pool, in hash order.
    pub fn pgs_of(&self, pool: PoolId) -> impl Iterator<Item = (PgId, &Pg)> {
        self.pgs_within(PgId::containing(pool, 0, 0))
    }

    /// The PG itself, or those that it has split into.
    pub fn pgs_within(&self, parent: PgId) -> impl Iterator<Item = (PgId, &Pg)> {
        self.pgs.range(parent..).map(|(&id, pg)| (id, pg)).take_while(move |&(id, _)| parent.covers(id))
    }

    /// Whether a member's OSD is up, with the store that the member names.
    pub fn is_up(&self, member: Member) -> bool {
        self.osds.get(&member.osd).is_some_and(|osd| osd.up && osd.store == member.store)
    }
}

fn update<K: Clone + Ord, V: Clone>(table: &mut OrdMap<K, V>, changes: &BTreeMap<K, Option<V>>) {
    for (key, value) in changes {
        match value {
            Some(value) => table.insert(key.clone(), value.clone()),
            None => table.remove(key),
        };
    }
}

impl Redundancy {
    /// The number of members in a whole PG.
    pub fn size(self) -> u8 {
        match self {
            Self::Replicas(replicas) => replicas,
            Self::Erasure { data, parity } => data + parity,
        }
    }

    /// The fewest members from which the data can be read.
    pub fn data_shards(self) -> u8 {
        match self {
            Self::Replicas(_) => 1,
            Self::Erasure { data, .. } => data,
        }
    }

    /// An erasure code, if it is within the limits.
    pub fn erasure(data: u32, parity: u32) -> Option<Self> {
        let data = u8::try_from(data).ok().filter(|data| (2..=DATA_SHARDS_MAX).contains(data))?;
        let parity = u8::try_from(parity).ok().filter(|parity| (1..=PARITY_SHARDS_MAX).contains(parity))?;
        Some(Self::Erasure { data, parity })
    }

    pub fn is_erasure(self) -> bool {
        matches!(self, Self::Erasure { .. })
    }
}

impl Level {
    pub const ALL: [Self; 8] = [
        Self::Osd,
        Self::Host,
        Self::Rack,
        Self::Room,
        Self::Datacenter,
        Self::Zone,
        Self::Region,
        Self::Root,
    ];

    pub fn name(self) -> &'static str {
        ["osd", "host", "rack", "room", "datacenter", "zone", "region", "root"][self as usize]
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl std::str::FromStr for Level {
    type Err = UnknownLevel;

    fn from_str(text: &str) -> Result<Self, UnknownLevel> {
        let level = Self::ALL.into_iter().find(|level| level.name().eq_ignore_ascii_case(text.trim()));
        level.ok_or_else(|| UnknownLevel(text.to_owned()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hashes_find_their_pg_when_only_some_have_split() {
        let pool = PoolId(2);
        let [low, high] = PgId::containing(pool, 0, 0).split().unwrap();
        let [third, fourth] = high.split().unwrap();
        let pgs = [low, third, fourth].map(|id| (id, Some(Pg::default()))).into();
        let mut map = ClusterMap::default();
        map.apply(&Increment { epoch: Epoch(1), pgs, ..Increment::default() }).unwrap();

        for (hash, expected) in [(0, low), (0x7fff_ffff, low), (0x8000_0000, third), (u32::MAX, fourth)] {
            assert_eq!(map.pg_containing(pool, hash).unwrap().0, expected);
        }
        assert!(map.pg_containing(PoolId(3), 0).is_none());
        assert_eq!(map.pgs_within(high).map(|(id, _)| id).collect::<Vec<_>>(), [third, fourth]);
    }

    #[test]
    fn an_increment_out_of_order_changes_nothing() {
        let mut map = ClusterMap::default();
        assert!(map.apply(&Increment { epoch: Epoch(2), time: 9, ..Increment::default() }).is_err());
        assert_eq!(map, ClusterMap::default());
    }
}
