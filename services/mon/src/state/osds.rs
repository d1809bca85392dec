//! The life of an OSD: boots, failures, drains and losses.
//!
//! Invariant: a member names a store. A new store that takes over an id inherits the targets, and is
//! filled like any newcomer; the members that name the old store stay absent.

use std::collections::BTreeSet;

use cuttle_model::{BootCount, Level, Member, Osd, OsdId, Pg, PgId, Pool, StoreId, Weight};
use cuttle_proto::v1::boot_reply::Outcome;
use cuttle_proto::{decode_location, decode_uuid, v1};

use super::refusal::{limit, require, require_name};
use super::{Draft, Refusal, Store};

const OSDS_MAX: usize = 1 << 16;
/// An exbibyte.
const WEIGHT_MAX: u64 = 1 << 40;
/// Names in the answer to `osd lost`.
const HARMED_RECORDS_MAX: usize = 1000;

impl Draft {
    pub(super) fn boot(&mut self, request: &v1::BootRequest) -> Result<v1::BootReply, Refusal> {
        let mut osd = described(request)?;
        let known = self.state.stores.get(&osd.store).copied();
        let booted = |store: Store| Outcome::Booted(v1::Booted { osd: store.osd, map_epoch: store.epoch });
        let id = match (known, request.osd) {
            (Some(store), _) if store.removed => return Err(Refusal::StoreRemoved(OsdId(store.osd))),
            (Some(store), Some(wanted)) if wanted != store.osd => {
                return Err(Refusal::OtherOsdId { own: OsdId(store.osd), wanted: OsdId(wanted) });
            }
            (Some(store), _) if (store.boot, store.nonce) == (request.boot, request.nonce) => {
                return Ok(v1::BootReply { outcome: Some(booted(store)) });
            }
            (Some(store), _) if request.boot <= store.boot => {
                return Ok(v1::BootReply { outcome: Some(Outcome::Stale(store.boot)) });
            }
            (Some(store), _) => OsdId(store.osd),
            (None, _) if request.joined => return Err(Refusal::StoreUnknown),
            (None, Some(wanted)) => OsdId(wanted),
            (None, None) => self.lowest_free_id(),
        };

        let before = self.state.map.osds.get(&id).cloned();
        let was_down_out = self.state.down_out.remove(&id).is_some();
        match &before {
            Some(before) if before.store == osd.store => {
                osd.out = before.out && !was_down_out;
                if self.state.reweighted.contains(&id) {
                    osd.weight = before.weight;
                }
            }
            Some(before) if before.up => return Err(Refusal::OsdIdInUse(id)),
            Some(_) => _ = self.state.reweighted.remove(&id),
            None => limit(self.state.map.osds.len() + 1, OSDS_MAX, "OSDs")?,
        }
        let place = |osd: &Osd| (osd.out, osd.weight, osd.class.clone(), osd.location.clone());
        if before.as_ref().map(place) != Some(place(&osd)) {
            self.reshape_unevenly();
        }
        let epoch = self.increment.epoch.0;
        let v1::BootRequest { boot, nonce, format_level, .. } = *request;
        let store = Store { osd: id.0, boot, nonce, epoch, removed: false, format_level };
        self.state.stores.insert(osd.store, store);
        self.set_osd(id, Some(osd));
        self.touch_pgs_of(&[id], true);
        Ok(v1::BootReply { outcome: Some(booted(store)) })
    }

    fn lowest_free_id(&self) -> OsdId {
        let taken = self.state.map.osds.keys().zip(0..).take_while(|&(id, expected)| id.0 == expected);
        OsdId(taken.count() as u32)
    }

    fn in_boot(&self, named: &v1::LeaveRequest) -> Option<(OsdId, Osd)> {
        let id = OsdId(named.osd);
        self.state
            .map
            .osds
            .get(&id)
            .filter(|osd| osd.boot == BootCount(named.boot))
            .map(|osd| (id, osd.clone()))
    }

    pub(super) fn mark_down(&mut self, boots: &[v1::LeaveRequest]) {
        let mut marked = Vec::new();
        for boot in boots {
            if let Some((id, osd)) = self.in_boot(boot).filter(|(_, osd)| osd.up) {
                self.set_osd(id, Some(Osd { up: false, ..osd }));
                marked.push(id);
            }
        }
        self.touch_pgs_of(&marked, false);
    }

    pub(super) fn mark_down_out(&mut self, boots: &[v1::LeaveRequest]) {
        for boot in boots {
            if let Some((id, osd)) = self.in_boot(boot).filter(|(_, osd)| !osd.up && !osd.out) {
                self.set_osd(id, Some(Osd { out: true, ..osd }));
                self.state.down_out.insert(id);
            }
        }
    }

    fn osd(&self, id: OsdId) -> Result<Osd, Refusal> {
        self.state.map.osds.get(&id).cloned().ok_or(Refusal::NoOsd(id))
    }

    pub(super) fn update_osd(&mut self, request: &v1::UpdateOsdRequest) -> Result<(), Refusal> {
        let id = OsdId(request.osd);
        let before = self.osd(id)?;
        let mut osd = before.clone();
        if let Some(out) = request.out {
            osd.out = out;
            self.state.down_out.remove(&id);
        }
        if let Some(weight) = request.weight {
            require(weight <= WEIGHT_MAX, "weight", "give at most 1 EiB")?;
            osd.weight = Weight(weight);
            self.state.reweighted.insert(id);
        }
        if !osd.out && osd != before {
            self.reshape_unevenly();
        }
        self.set_osd(id, Some(osd));
        Ok(())
    }

    pub(super) fn remove_osd(&mut self, id: OsdId) -> Result<v1::RemoveOsdReply, Refusal> {
        let osd = self.osd(id)?;
        self.set_osd(id, Some(Osd { out: true, ..osd.clone() }));
        self.state.down_out.remove(&id);

        let state = &self.state;
        let is_member = |pg: &Pg| pg.members.iter().any(|member| member.osd == id);
        let held: Vec<_> =
            state.map.pgs.iter().filter(|(_, pg)| is_member(pg) || pg.targets.contains(&id)).collect();
        let with_data = || held.iter().filter(|(_, pg)| is_member(pg) && !pg.creating);
        let is_needed = |pg_id: PgId, pg: &Pg| {
            let rest = pg.members.iter().filter(|&&member| member.osd != id || state.map.is_up(member));
            rest.count() < state.data_shards(pg_id).min(pg.members.len())
        };
        if with_data().any(|&(&pg_id, pg)| is_needed(pg_id, pg)) {
            return Err(Refusal::OnlyCopy(id));
        }
        for pool in with_data().map(|(id, _)| id.pool()).collect::<BTreeSet<_>>() {
            let pool = &state.map.pools[&pool];
            let left = cuttle_placement::failure_domains(&state.map, pool);
            // One that is down is a member only where a PG is stalled, and needs no more than a successor.
            let needed = if osd.up { pool.redundancy.size() } else { pool.min_size };
            if left < needed.into() {
                let (pool, level) = (pool.name.clone(), pool.failure_domain);
                return Err(Refusal::NowhereToDrain { pool, level, left, needed });
            }
        }

        let pgs_left = held.len() as u32;
        if pgs_left == 0 {
            self.set_osd(id, None);
            self.state.reweighted.remove(&id);
            let stores = self.state.stores.clone();
            for (&store, &last) in stores.iter().filter(|(_, last)| last.osd == id.0) {
                self.state.stores.insert(store, Store { removed: true, ..last });
            }
        }
        Ok(v1::RemoveOsdReply { pgs_left, map_epoch: 0 })
    }

    pub(super) fn lose_osd(&mut self, request: &v1::LoseOsdRequest) -> Result<v1::LoseOsdReply, Refusal> {
        if request.dry_run {
            let request = v1::LoseOsdRequest { dry_run: false, ..request.clone() };
            return Self::new(self.state.clone(), 0).lose_osd(&request);
        }
        let id = OsdId(request.osd);
        let osd = self.osd(id)?;
        let (mut harmed, mut concerned) = (Vec::new(), false);
        for (&pg_id, pg) in self.state.map.pgs.clone().iter().filter(|(_, pg)| !pg.creating) {
            if let Some(is_harmed) = self.lose_copy(id, pg_id, pg) {
                concerned = true;
                harmed.extend(is_harmed.then_some(pg_id));
            }
        }
        if osd.up && !concerned {
            return Err(Refusal::NotLost(id));
        }
        if !osd.up {
            self.set_osd(id, Some(Osd { out: true, ..osd }));
            self.state.down_out.remove(&id);
        }
        self.reshape();

        let pools: BTreeSet<_> = harmed.iter().map(|pg| pg.pool()).collect();
        // Some objects of an erasure-coded PG outlive it. A scrub names those that did not.
        for &id in &pools {
            if let Some(pool) = self.state.map.pools.get(&id).filter(|pool| pool.redundancy.is_erasure()) {
                self.set_pool(id, Some(Pool { scrub_serial: pool.scrub_serial + 1, ..pool.clone() }));
            }
        }
        let mut records = self.state.holders_in(&pools).map(str::to_owned);
        Ok(v1::LoseOsdReply {
            pgs: harmed.into_iter().map(PgId::pack).collect(),
            records: records.by_ref().take(HARMED_RECORDS_MAX).collect(),
            more_records: records.next().is_some(),
            map_epoch: 0,
        })
    }

    /// Lets a PG go on without the OSD. Returns `None` if it was not waiting for it, and otherwise
    /// whether it may have lost writes.
    fn lose_copy(&mut self, osd: OsdId, id: PgId, pg: &Pg) -> Option<bool> {
        let state = &self.state;
        let is_lost = |member: &Member| member.osd == osd && !state.map.is_up(*member);
        let rest: Vec<_> = pg.members.iter().copied().filter(|member| !is_lost(member)).collect();
        let needed = state.data_shards(id);
        let is_harmed = rest.iter().filter(|&&member| !state.has_resigned(id, member)).count() < needed;
        // A PG with too few whole copies waits for any OSD that has or had one.
        let left = state.histories.get(&id).into_iter().flat_map(|history| &history.left);
        let awaited = is_harmed && pg.members.iter().chain(left).any(|member| member.osd == osd);
        if rest.len() == pg.members.len() && !awaited {
            return None;
        }
        let is_stalled = state.intact_members(id, pg).count() < state.min_size(id);
        let mut pg = pg.clone();
        self.replace_members(id, &mut pg, rest);
        // While an intact member is merely down, the others must wait for it, not pass for whole.
        let is_doubtful = |&member: &Member| self.state.has_resigned(id, member);
        // The primary of an erasure-coded PG says which shards are not whole, so that one needs no leave in advance.
        if is_harmed || (needed == 1 && is_stalled && !pg.members.iter().any(is_doubtful)) {
            pg.salvaged = self.increment.epoch;
            self.edit_history(id, |history| history.resigned.clear());
        }
        self.set_pg(id, Some(pg));
        Some(is_harmed)
    }
}

fn described(request: &v1::BootRequest) -> Result<Osd, Refusal> {
    let invalid = |what, rule| move |_| Refusal::Invalid { what, rule };
    let store = decode_uuid(&request.store).map_err(invalid("store id", "give 16 bytes"))?;
    let rule = "name a host, and any of rack, room, datacenter, zone, region and root";
    let location = decode_location(request.location.clone()).map_err(invalid("location", rule))?;
    require(location.contains_key(&Level::Host) && !location.contains_key(&Level::Osd), "location", rule)?;
    location.values().try_for_each(|name| require_name(name, "location"))?;
    require_name(&request.address, "address")?;
    require_name(&request.peer_address, "peer address")?;
    if !request.class.is_empty() {
        require_name(&request.class, "device class")?;
    }
    Ok(Osd {
        store: StoreId(store),
        boot: BootCount(request.boot),
        up: true,
        out: false,
        address: request.address.clone(),
        peer_address: request.peer_address.clone(),
        location,
        class: request.class.clone(),
        capacity_bytes: request.capacity_bytes,
        weight: Weight((request.capacity_bytes >> 20).clamp(1, WEIGHT_MAX)),
    })
}
