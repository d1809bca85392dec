//! Creates, changes and deletes pools. The leader gives their PGs targets afterwards.
//!
//! Invariant: an erasure-coded pool has a replicated companion, which survives as many failures as it does.

use cuttle_model::limits::REPLICAS_MAX;
use cuttle_model::{Compression, Level, Pg, PgId, Pool, PoolId, Redundancy};
use cuttle_proto::v1;

use super::refusal::{limit, require, require_name};
use super::{Draft, Quota, Refusal};

const POOLS_MAX: usize = 256;
const COMPANION_SUFFIX: &str = ".meta";

impl Draft {
    pub(super) fn create_pool(
        &mut self,
        request: &v1::CreatePoolRequest,
    ) -> Result<v1::CreatePoolReply, Refusal> {
        let redundancy = match request.redundancy {
            Some(v1::create_pool_request::Redundancy::Replicas(count)) => replicas(count)?,
            Some(v1::create_pool_request::Redundancy::Erasure(code)) => erasure(code)?,
            None => replicas(3)?,
        };
        let mut pool = Pool {
            failure_domain: failure_domain(&request.failure_domain)?,
            device_class: device_class(&request.device_class)?,
            quota_bytes: Some(request.quota_bytes).filter(|&bytes| bytes > 0),
            compression: compression(&request.compression)?,
            ..Pool::new(&request.name, redundancy, min_size(redundancy))
        };
        let id = self.add_pool(pool.clone())?;
        self.require_room_for_shards(&pool)?;
        if let Some(redundancy) = companion_redundancy(redundancy) {
            let name = format!("{}{COMPANION_SUFFIX}", pool.name);
            if self.state.map.pool_named(&name).is_some() {
                return Err(Refusal::CompanionNameTaken { pool: pool.name, companion: name });
            }
            let rule = "use at most 315 bytes for an erasure-coded pool";
            require(require_name(&name, "pool name").is_ok(), "pool name", rule)?;
            let (min_size, quota_bytes, compression) = (min_size(redundancy), None, None);
            let companion = Pool { name, redundancy, min_size, quota_bytes, compression, ..pool.clone() };
            pool.metadata_pool = Some(self.add_pool(companion)?);
            self.set_pool(id, Some(pool));
        }
        self.reshape_unevenly();
        Ok(v1::CreatePoolReply { pool: id.0, map_epoch: 0 })
    }

    fn add_pool(&mut self, pool: Pool) -> Result<PoolId, Refusal> {
        require_name(&pool.name, "pool name")?;
        if self.state.map.pool_named(&pool.name).is_some() {
            return Err(Refusal::PoolExists(pool.name));
        }
        limit(self.state.map.pools.len() + 1, POOLS_MAX, "pools")?;
        limit(self.state.counters.pool as usize, u32::MAX as usize - 1, "pools ever created")?;
        self.state.counters.pool += 1;
        let id = PoolId(self.state.counters.pool);
        for pg in PgId::covering(id, self.state.pg_bits(&pool)) {
            self.set_pg(pg, Some(Pg { creating: true, ..Pg::default() }));
        }
        self.set_pool(id, Some(pool));
        Ok(id)
    }

    /// Replicas can be added later, as OSDs come. A code that does not fit might never serve, and cannot change.
    fn require_room_for_shards(&self, pool: &Pool) -> Result<(), Refusal> {
        let found = cuttle_placement::failure_domains(&self.state.map, pool);
        if !pool.redundancy.is_erasure() || found >= pool.redundancy.size().into() {
            return Ok(());
        }
        let (code, level, class) = (pool.redundancy, pool.failure_domain, pool.device_class.clone());
        Err(Refusal::TooFewDomains { code, level, class, found })
    }

    pub(super) fn update_pool(&mut self, request: &v1::UpdatePoolRequest) -> Result<(), Refusal> {
        let (id, before) = self.pool(&request.name)?;
        let mut pool = before.clone();
        let wanted = [request.replicas.map(replicas), request.erasure.map(erasure)];
        for redundancy in wanted.into_iter().flatten() {
            self.change_redundancy(id, &mut pool, redundancy?)?;
        }
        if let Some(level) = &request.failure_domain {
            pool.failure_domain = failure_domain(level)?;
        }
        if let Some(class) = &request.device_class {
            pool.device_class = device_class(class)?;
        }
        if pool != before {
            self.require_room_for_shards(&pool)?;
            self.move_companion(&before, &pool);
            self.reshape_unevenly();
        }
        if (pool.redundancy, pool.min_size) != (before.redundancy, before.min_size) {
            self.renew_pgs(id);
        }
        if let Some(bytes) = request.quota_bytes {
            pool.quota_bytes = Some(bytes).filter(|&bytes| bytes > 0);
            pool.over_quota &= pool.quota_bytes.is_some() && pool.quota_bytes <= before.quota_bytes;
        }
        if let Some(name) = &request.compression {
            pool.compression = compression(name)?;
        }
        self.set_pool(id, Some(pool));
        self.raise_min_sizes();
        Ok(())
    }

    fn change_redundancy(&self, id: PoolId, pool: &mut Pool, wanted: Redundancy) -> Result<(), Refusal> {
        if wanted != pool.redundancy && (wanted.is_erasure() || pool.redundancy.is_erasure()) {
            return Err(Refusal::CodeFixed { pool: pool.name.clone(), has: pool.redundancy, wanted });
        }
        if let Some(data) = self.state.map.data_pool(id)
            && let Some(least) = companion_redundancy(data.redundancy)
            && wanted.size() < least.size()
        {
            return Err(Refusal::CompanionTooWeak { pool: data.name.clone(), least });
        }
        pool.redundancy = wanted;
        pool.min_size = pool.min_size.min(min_size(wanted));
        Ok(())
    }

    /// A companion keeps a failure domain or class that a person has given it.
    fn move_companion(&mut self, before: &Pool, after: &Pool) {
        let Some(id) = after.metadata_pool else { return };
        let Some(mut companion) = self.state.map.pools.get(&id).cloned() else { return };
        if companion.failure_domain == before.failure_domain {
            companion.failure_domain = after.failure_domain;
        }
        if companion.device_class == before.device_class {
            companion.device_class.clone_from(&after.device_class);
        }
        self.set_pool(id, Some(companion));
    }

    /// A pool that has gained replicas keeps its old `min_size` until every set has reached the new
    /// one, so that it serves while it grows.
    pub(super) fn raise_min_sizes(&mut self) {
        for (&id, pool) in &self.state.map.pools.clone() {
            let wanted = min_size(pool.redundancy);
            let is_ready = |(_, pg): (PgId, &Pg)| pg.creating || pg.members.len() >= wanted.into();
            if pool.min_size < wanted && self.state.map.pgs_of(id).all(is_ready) {
                self.set_pool(id, Some(Pool { min_size: wanted, ..pool.clone() }));
                self.renew_pgs(id);
                self.reshape();
            }
        }
    }

    pub(super) fn delete_pool(&mut self, name: &str) -> Result<(), Refusal> {
        let (id, pool) = self.pool(name)?;
        if let Some(data) = self.state.map.data_pool(id) {
            return Err(Refusal::CompanionInUse { pool: data.name.clone(), companion: pool.name });
        }
        for id in [Some(id), pool.metadata_pool].into_iter().flatten() {
            let uses_pool = |record: &&v1::Record| record.holding.is_some_and(|holding| holding.pool == id.0);
            if let Some(record) = self.state.records.values().find(uses_pool) {
                return Err(Refusal::PoolInUse { pool: name.to_owned(), record: record.key.clone() });
            }
            for (pg, _) in self.state.map.clone().pgs_of(id) {
                self.set_pg(pg, None);
                self.state.histories.remove(&pg);
            }
            self.set_pool(id, None);
        }
        self.reshape();
        Ok(())
    }

    pub(super) fn scrub_pool(&mut self, name: &str) -> Result<(), Refusal> {
        let (id, pool) = self.pool(name)?;
        self.set_pool(id, Some(Pool { scrub_serial: pool.scrub_serial + 1, ..pool }));
        Ok(())
    }

    pub(super) fn set_quota_flag(&mut self, quota: &Quota) {
        let id = PoolId(quota.pool);
        if let Some(pool) =
            self.state.map.pools.get(&id).filter(|pool| pool.quota_bytes == Some(quota.quota_bytes))
        {
            self.set_pool(id, Some(Pool { over_quota: quota.over, ..pool.clone() }));
        }
    }

    fn pool(&self, name: &str) -> Result<(PoolId, Pool), Refusal> {
        require_name(name, "pool name")?;
        let (id, pool) = self.state.map.pool_named(name).ok_or_else(|| Refusal::NoPool(name.to_owned()))?;
        Ok((id, pool.clone()))
    }

    fn renew_pgs(&mut self, pool: PoolId) {
        self.renewed.extend(self.state.map.pgs_of(pool).map(|(id, _)| id));
    }
}

/// Half of the copies, rounded up; or one shard to spare, unless no failure could then be served through.
fn min_size(redundancy: Redundancy) -> u8 {
    match redundancy {
        Redundancy::Erasure { data, parity } => data + u8::from(parity > 1),
        _ => redundancy.size().div_ceil(2),
    }
}

fn companion_redundancy(redundancy: Redundancy) -> Option<Redundancy> {
    let failures = redundancy.size() - redundancy.data_shards();
    redundancy.is_erasure().then_some(Redundancy::Replicas(failures + 1))
}

fn erasure(code: v1::Erasure) -> Result<Redundancy, Refusal> {
    let rule = "give 2 to 16 data shards, and 1 to 4 parity shards";
    Redundancy::erasure(code.data, code.parity).ok_or(Refusal::Invalid { what: "erasure code", rule })
}

fn compression(name: &str) -> Result<Option<Compression>, Refusal> {
    Compression::parse(name)
        .map_err(|_| Refusal::Invalid { what: "compression", rule: "use lz4, zstd or none" })
}

fn replicas(count: u32) -> Result<Redundancy, Refusal> {
    require((1..=REPLICAS_MAX.into()).contains(&count), "number of replicas", "give 1 to 7")?;
    Ok(Redundancy::Replicas(count as u8))
}

fn failure_domain(name: &str) -> Result<Level, Refusal> {
    let rule = "use osd, host, rack, room, datacenter, zone, region or root";
    if name.is_empty() {
        Ok(Level::Host)
    } else {
        name.parse().map_err(|_| Refusal::Invalid { what: "failure domain", rule })
    }
}

fn device_class(name: &str) -> Result<Option<String>, Refusal> {
    if name.is_empty() {
        Ok(None)
    } else {
        require_name(name, "device class").map(|()| Some(name.to_owned()))
    }
}
