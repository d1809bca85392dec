//! Converts the cluster map and its increments. Whatever converts from the wire is well formed.

use std::collections::BTreeMap;

use bytes::Bytes;
use cuttle_model::limits::REPLICAS_MAX;
use cuttle_model::{
    BootCount, ClusterId, ClusterMap, Compression, Epoch, Generation, Increment, Level, Location, Member,
    MonId, Namespace, Osd, OsdId, Pg, PgId, Pool, PoolId, Redundancy, StoreId, Weight,
};
use uuid::Uuid;

use crate::v1;

/// The metadata entry in which a monitor that is not the leader names the one that is.
pub const LEADER_METADATA: &str = "cuttle-leader";

/// A part of a map that this version cannot read.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
#[error("the cluster map has an invalid {0}; check that every daemon runs a compatible version")]
pub struct MapError(&'static str);

pub fn encode_uuid(uuid: Uuid) -> Bytes {
    Bytes::copy_from_slice(uuid.as_bytes())
}

pub fn decode_uuid(bytes: &[u8]) -> Result<Uuid, MapError> {
    Uuid::from_slice(bytes).map_err(|_| MapError("UUID"))
}

pub fn encode_location(location: &Location) -> Vec<v1::Bucket> {
    location.iter().map(|(level, name)| v1::Bucket { level: level.to_string(), name: name.clone() }).collect()
}

pub fn decode_location(buckets: Vec<v1::Bucket>) -> Result<Location, MapError> {
    buckets.into_iter().map(|bucket| Ok((level(&bucket.level)?, bucket.name))).collect()
}

fn level(name: &str) -> Result<Level, MapError> {
    name.parse().map_err(|_| MapError("level"))
}

impl From<&ClusterMap> for v1::ClusterMap {
    fn from(map: &ClusterMap) -> Self {
        let contents = v1::Increment {
            epoch: map.epoch.0,
            time: map.time,
            monitors: map.monitors.iter().map(|(id, address)| monitor_entry(id, Some(address))).collect(),
            osds: map.osds.iter().map(|(id, osd)| osd_entry(id, Some(osd))).collect(),
            pools: map.pools.iter().map(|(id, pool)| pool_entry(id, Some(pool))).collect(),
            pgs: map.pgs.iter().map(|(id, pg)| pg_entry(id, Some(pg))).collect(),
            generations: map.generations.iter().map(|(id, open)| generation_entry(id, Some(open))).collect(),
        };
        Self { cluster: encode_uuid(map.cluster.0), contents: Some(contents) }
    }
}

impl TryFrom<v1::ClusterMap> for ClusterMap {
    type Error = MapError;

    fn try_from(map: v1::ClusterMap) -> Result<Self, MapError> {
        fn present<K, V>(table: BTreeMap<K, Option<V>>) -> impl Iterator<Item = (K, V)> {
            table.into_iter().filter_map(|(key, value)| Some((key, value?)))
        }

        let contents = Increment::try_from(map.contents.ok_or(MapError("body"))?)?;
        Ok(Self {
            cluster: ClusterId(decode_uuid(&map.cluster)?),
            epoch: contents.epoch,
            time: contents.time,
            monitors: present(contents.monitors).collect(),
            osds: present(contents.osds).collect(),
            pools: present(contents.pools).collect(),
            pgs: present(contents.pgs).collect(),
            generations: present(contents.generations).collect(),
        })
    }
}

impl From<&Increment> for v1::Increment {
    fn from(change: &Increment) -> Self {
        Self {
            epoch: change.epoch.0,
            time: change.time,
            monitors: change
                .monitors
                .iter()
                .map(|(id, address)| monitor_entry(id, address.as_ref()))
                .collect(),
            osds: change.osds.iter().map(|(id, osd)| osd_entry(id, osd.as_ref())).collect(),
            pools: change.pools.iter().map(|(id, pool)| pool_entry(id, pool.as_ref())).collect(),
            pgs: change.pgs.iter().map(|(id, pg)| pg_entry(id, pg.as_ref())).collect(),
            generations: change
                .generations
                .iter()
                .map(|(id, open)| generation_entry(id, open.as_ref()))
                .collect(),
        }
    }
}

fn monitor_entry(id: &MonId, address: Option<&String>) -> v1::MonitorEntry {
    v1::MonitorEntry { id: id.0, address: address.cloned() }
}

fn osd_entry(id: &OsdId, osd: Option<&Osd>) -> v1::OsdEntry {
    v1::OsdEntry { id: id.0, osd: osd.map(Into::into) }
}

fn pool_entry(id: &PoolId, pool: Option<&Pool>) -> v1::PoolEntry {
    v1::PoolEntry { id: id.0, pool: pool.map(Into::into) }
}

fn pg_entry(id: &PgId, pg: Option<&Pg>) -> v1::PgEntry {
    v1::PgEntry { id: id.pack(), pg: pg.map(Into::into) }
}

fn generation_entry(id: &Generation, namespace: Option<&Namespace>) -> v1::GenerationEntry {
    v1::GenerationEntry { id: id.0, namespace: namespace.map(|namespace| namespace.0) }
}

impl TryFrom<v1::Increment> for Increment {
    type Error = MapError;

    fn try_from(wire: v1::Increment) -> Result<Self, MapError> {
        let mut change = Self { epoch: Epoch(wire.epoch), time: wire.time, ..Self::default() };
        for entry in wire.monitors {
            change.monitors.insert(MonId(entry.id), entry.address);
        }
        for entry in wire.osds {
            change.osds.insert(OsdId(entry.id), entry.osd.map(Osd::try_from).transpose()?);
        }
        for entry in wire.pools {
            change.pools.insert(PoolId(entry.id), entry.pool.map(Pool::try_from).transpose()?);
        }
        for entry in wire.pgs {
            let id = PgId::unpack(entry.id).ok_or(MapError("PG id"))?;
            change.pgs.insert(id, entry.pg.map(Pg::try_from).transpose()?);
        }
        for entry in wire.generations {
            change.generations.insert(Generation(entry.id), entry.namespace.map(Namespace));
        }
        Ok(change)
    }
}

impl From<&Osd> for v1::Osd {
    fn from(osd: &Osd) -> Self {
        Self {
            store: encode_uuid(osd.store.0),
            boot: osd.boot.0,
            up: osd.up,
            out: osd.out,
            address: osd.address.clone(),
            peer_address: osd.peer_address.clone(),
            location: encode_location(&osd.location),
            class: osd.class.clone(),
            capacity_bytes: osd.capacity_bytes,
            weight: osd.weight.0,
        }
    }
}

impl TryFrom<v1::Osd> for Osd {
    type Error = MapError;

    fn try_from(osd: v1::Osd) -> Result<Self, MapError> {
        Ok(Self {
            store: StoreId(decode_uuid(&osd.store)?),
            boot: BootCount(osd.boot),
            up: osd.up,
            out: osd.out,
            address: osd.address,
            peer_address: osd.peer_address,
            location: decode_location(osd.location)?,
            class: osd.class,
            capacity_bytes: osd.capacity_bytes,
            weight: Weight(osd.weight),
        })
    }
}

impl From<&Pool> for v1::Pool {
    fn from(pool: &Pool) -> Self {
        Self {
            name: pool.name.clone(),
            redundancy: match pool.redundancy {
                Redundancy::Replicas(replicas) => Some(v1::pool::Redundancy::Replicas(replicas.into())),
                Redundancy::Erasure { data, parity } => Some(v1::pool::Redundancy::Erasure(v1::Erasure {
                    data: data.into(),
                    parity: parity.into(),
                })),
                // A reader refuses a pool without one, rather than take it for another kind.
                _ => None,
            },
            min_size: pool.min_size.into(),
            failure_domain: pool.failure_domain.to_string(),
            device_class: pool.device_class.clone(),
            quota_bytes: pool.quota_bytes,
            over_quota: pool.over_quota,
            scrub_serial: pool.scrub_serial,
            compression: pool.compression.map_or("", Compression::name).into(),
            metadata_pool: pool.metadata_pool.map(|pool| pool.0),
        }
    }
}

impl TryFrom<v1::Pool> for Pool {
    type Error = MapError;

    fn try_from(pool: v1::Pool) -> Result<Self, MapError> {
        let count = |count: u32, most: u8, what| {
            u8::try_from(count).ok().filter(|count| (1..=most).contains(count)).ok_or(MapError(what))
        };
        let redundancy = match pool.redundancy.ok_or(MapError("redundancy"))? {
            v1::pool::Redundancy::Replicas(replicas) => {
                Redundancy::Replicas(count(replicas, REPLICAS_MAX, "replica count")?)
            }
            v1::pool::Redundancy::Erasure(code) => {
                Redundancy::erasure(code.data, code.parity).ok_or(MapError("erasure code"))?
            }
        };
        Ok(Self {
            name: pool.name,
            redundancy,
            min_size: count(pool.min_size, redundancy.size().max(REPLICAS_MAX), "min_size")?,
            failure_domain: level(&pool.failure_domain)?,
            device_class: pool.device_class,
            quota_bytes: pool.quota_bytes,
            over_quota: pool.over_quota,
            scrub_serial: pool.scrub_serial,
            // Data is as safe without a codec that only a later release knows.
            compression: Compression::parse(&pool.compression).unwrap_or_default(),
            metadata_pool: pool.metadata_pool.map(PoolId),
        })
    }
}

impl From<Member> for v1::Member {
    fn from(member: Member) -> Self {
        Self { osd: member.osd.0, store: encode_uuid(member.store.0) }
    }
}

impl TryFrom<v1::Member> for Member {
    type Error = MapError;

    fn try_from(member: v1::Member) -> Result<Self, MapError> {
        Ok(Self { osd: OsdId(member.osd), store: StoreId(decode_uuid(&member.store)?) })
    }
}

impl From<&Pg> for v1::Pg {
    fn from(pg: &Pg) -> Self {
        Self {
            epoch: pg.epoch.0,
            members: pg.members.iter().map(|&member| member.into()).collect(),
            primary: pg.primary.map(|osd| osd.0),
            targets: pg.targets.iter().map(|osd| osd.0).collect(),
            creating: pg.creating,
            salvaged: pg.salvaged.0,
        }
    }
}

impl TryFrom<v1::Pg> for Pg {
    type Error = MapError;

    fn try_from(pg: v1::Pg) -> Result<Self, MapError> {
        Ok(Self {
            epoch: Epoch(pg.epoch),
            members: pg.members.into_iter().map(Member::try_from).collect::<Result<_, _>>()?,
            primary: pg.primary.map(OsdId),
            targets: pg.targets.into_iter().map(OsdId).collect(),
            creating: pg.creating,
            salvaged: Epoch(pg.salvaged),
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use prost::Message;

    use super::*;

    fn sample() -> ClusterMap {
        let store = StoreId(Uuid::from_u128(7));
        let mut map = ClusterMap { epoch: Epoch(9), time: 3, ..ClusterMap::default() };
        map.monitors.insert(MonId(1), "mon:7400".into());
        let location = [(Level::Host, "a".into()), (Level::Zone, "z".into())].into();
        map.osds.insert(OsdId(0), Osd { store, up: true, location, weight: Weight(5), ..Osd::default() });
        let pool = Pool {
            name: "default".into(),
            redundancy: Redundancy::Replicas(3),
            min_size: 2,
            failure_domain: Level::Zone,
            device_class: Some("ssd".into()),
            quota_bytes: Some(1),
            over_quota: true,
            scrub_serial: 4,
            compression: Some(Compression::Zstd),
            metadata_pool: Some(PoolId(9)),
        };
        map.pools.insert(PoolId(1), pool);
        let members = vec![Member { osd: OsdId(0), store }];
        let pg = Pg { members, primary: Some(OsdId(0)), targets: vec![OsdId(2)], ..Pg::default() };
        map.pgs.insert(PgId::containing(PoolId(1), 0, 0), pg);
        map.generations.insert(Generation(2), Namespace(0));
        map
    }

    #[test]
    fn a_map_survives_the_wire() {
        let bytes = v1::ClusterMap::from(&sample()).encode_to_vec();
        assert_eq!(v1::ClusterMap::decode(&*bytes).unwrap().try_into(), Ok(sample()));
    }

    proptest! {
        #[test]
        fn a_mangled_map_is_refused_or_well_formed(edits: Vec<(prop::sample::Index, u8)>) {
            let mut bytes = v1::ClusterMap::from(&sample()).encode_to_vec();
            for (at, byte) in edits.into_iter().take(3) {
                *at.get_mut(&mut bytes) = byte;
            }
            if let Ok(Ok(map)) = v1::ClusterMap::decode(&*bytes).map(ClusterMap::try_from) {
                prop_assert_eq!(v1::ClusterMap::from(&map).try_into(), Ok(map));
            }
        }
    }
}
