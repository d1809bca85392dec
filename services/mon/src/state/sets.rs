//! Keeps each PG's in-sync set and primary.
//!
//! Invariant: every member holds every acknowledged write. So members are added only by the primary,
//! in a compare-and-swap on the PG's epoch, and a set never shrinks below `min_size`.

use cuttle_model::limits::REPLICAS_MAX;
use cuttle_model::{BootCount, ClusterMap, Epoch, Member, OsdId, Pg, PgId, StoreId};
use cuttle_proto::v1::proposal::Kind;
use cuttle_proto::{decode_uuid, v1};

use super::{Draft, History, Place, Split, State};

/// A PG on the move has members in both places, and may be sent elsewhere before it arrives.
const MEMBERS_MAX: usize = 3 * REPLICAS_MAX as usize;
/// How many former members are remembered, for `osd lost` to go on from.
const LEFT_MAX: usize = 4;

impl State {
    /// The members that are up, and have not said that their copy is not whole.
    pub(crate) fn intact_members<'a>(&'a self, id: PgId, pg: &'a Pg) -> impl Iterator<Item = Member> + 'a {
        pg.members
            .iter()
            .copied()
            .filter(move |&member| self.map.is_up(member) && !self.has_resigned(id, member))
    }

    pub(crate) fn has_resigned(&self, id: PgId, member: Member) -> bool {
        self.histories.get(&id).is_some_and(|history| history.resigned.contains(&member))
    }

    /// Whether a PG has all its copies, intact, and exactly on its targets.
    pub(crate) fn is_in_place(&self, id: PgId, pg: &Pg) -> bool {
        let size = self.map.pools.get(&id.pool()).map_or(0, |pool| pool.redundancy.size().into());
        let on_target = self.intact_members(id, pg).filter(|member| pg.targets.contains(&member.osd)).count();
        !pg.creating && [on_target, pg.members.len(), pg.targets.len()] == [size; 3]
    }

    /// The fewest members from which a PG's data can be read.
    pub(crate) fn data_shards(&self, id: PgId) -> usize {
        self.map.pools.get(&id.pool()).map_or(1, |pool| pool.redundancy.data_shards().into())
    }

    pub(crate) fn min_size(&self, id: PgId) -> usize {
        self.map.pools.get(&id.pool()).map_or(1, |pool| pool.min_size.into())
    }
}

impl Draft {
    pub(super) fn propose(&mut self, request: &v1::ProposeRequest) {
        let id = OsdId(request.osd);
        let Some(sender) = up_member(&self.state.map, id) else { return };
        if self.state.map.osds[&id].boot != BootCount(request.boot) {
            return;
        }
        for proposal in &request.proposals {
            let Some(id) = PgId::unpack(proposal.pg) else { continue };
            let Some(mut pg) = self.state.map.pgs.get(&id).cloned() else { continue };
            if pg.epoch.0 != proposal.epoch
                || pg.epoch == self.increment.epoch
                || pg.primary != Some(sender.osd)
            {
                continue;
            }
            match &proposal.kind {
                Some(Kind::Resign(_)) if !pg.creating => self.resign(id, pg, sender),
                Some(Kind::Incomplete(set)) if !pg.creating => {
                    let is_named = |member: &&Member| {
                        let store = member.store.0.as_bytes();
                        set.members.iter().any(|named| named.osd == member.osd.0 && named.store == store[..])
                    };
                    for &member in pg.members.iter().filter(is_named) {
                        self.resign(id, self.state.map.pgs[&id].clone(), member);
                    }
                }
                kind => {
                    if let Some(Kind::Set(set) | Kind::Salvaging(set)) = kind
                        && let Some(members) = self.check_set(id, &pg, sender, set)
                    {
                        self.edit_history(id, |history| history.resigned.clear());
                        self.replace_members(id, &mut pg, members);
                        // Every member is whole now, so leave to go on without data must not outlast this.
                        if matches!(kind, Some(Kind::Set(_))) {
                            (pg.creating, pg.salvaged) = (false, Epoch(0));
                        }
                    }
                    // Even a refusal ends the epoch, or the sender could never stop waiting for it.
                    self.set_pg(id, Some(Pg { epoch: self.increment.epoch, ..pg }));
                }
            }
        }
        self.raise_min_sizes();
    }

    fn check_set(&self, id: PgId, pg: &Pg, sender: Member, set: &v1::NewSet) -> Option<Vec<Member>> {
        let map = &self.state.map;
        let mut members = Vec::new();
        for candidate in &set.members {
            let member =
                Member { osd: OsdId(candidate.osd), store: StoreId(decode_uuid(&candidate.store).ok()?) };
            let caught_up = || map.is_up(member) && map.osds[&member.osd].boot == BootCount(candidate.boot);
            if members.len() == MEMBERS_MAX
                || members.contains(&member)
                || !(pg.members.contains(&member) || caught_up())
            {
                return None;
            }
            members.push(member);
        }
        let long_enough = members.len() >= self.state.min_size(id).min(pg.members.len());
        (long_enough && members.contains(&sender)).then_some(members)
    }

    /// With nobody to take over, a repeated resignation changes nothing. A new epoch would only bring
    /// another one.
    fn resign(&mut self, id: PgId, mut pg: Pg, sender: Member) {
        if pg.members.len() > self.state.min_size(id) {
            let rest = pg.members.iter().copied().filter(|&member| member != sender).collect();
            self.replace_members(id, &mut pg, rest);
            self.set_pg(id, Some(pg));
        } else if !self.state.has_resigned(id, sender) {
            self.edit_history(id, |history| history.resigned.push(sender));
            self.renewed.insert(id);
        }
    }

    pub(super) fn place(&mut self, place: &Place) {
        if place.shape != self.state.counters.shape {
            return;
        }
        (self.state.counters.placed, self.state.counters.uneven) = (place.shape, place.uneven);
        for targets in &place.pgs {
            if let Some(id) = PgId::unpack(targets.pg)
                && let Some(pg) = self.state.map.pgs.get(&id)
            {
                let targets = targets.osds.iter().copied().map(OsdId).collect();
                self.set_pg(id, Some(Pg { targets, ..pg.clone() }));
            }
        }
    }

    pub(super) fn split(&mut self, split: &Split) {
        for (&packed, &epoch) in &split.epochs {
            if let Some(id) = PgId::unpack(packed)
                && let Some(pg) = self.state.map.pgs.get(&id).cloned()
                && pg.epoch.0 == epoch
                && pg.epoch != self.increment.epoch
                && self.state.is_in_place(id, &pg)
                && let Some(halves) = id.split()
            {
                let history = self.state.histories.remove(&id).unwrap_or_default();
                self.set_pg(id, None);
                for half in halves {
                    self.set_pg(half, Some(pg.clone()));
                    self.edit_history(half, |own| own.clone_from(&history));
                }
                self.reshape_unevenly();
            }
        }
    }

    /// Has the PGs of an OSD settled again, in a new epoch if `renew`.
    pub(super) fn touch_pgs_of(&mut self, osds: &[OsdId], renew: bool) {
        let involved = |pg: &Pg| {
            pg.members.iter().map(|member| &member.osd).chain(&pg.targets).any(|osd| osds.contains(osd))
        };
        let pgs = self.state.map.pgs.iter().filter(|(_, pg)| involved(pg)).map(|(&id, _)| id);
        if renew { &mut self.renewed } else { &mut self.touched }.extend(pgs);
    }

    /// Brings the members and primary of every PG that the command touched in line with who is up.
    pub(super) fn settle_pgs(&mut self) {
        let renewed = std::mem::take(&mut self.renewed);
        for &id in std::mem::take(&mut self.touched).union(&renewed) {
            let Some(mut pg) = self.state.map.pgs.get(&id).cloned() else { continue };
            if renewed.contains(&id) {
                pg.epoch = self.increment.epoch;
            }
            self.settle_members(id, &mut pg);
            pg.primary = self.choose_primary(id, &pg);
            self.set_pg(id, Some(pg));
        }
    }

    fn settle_members(&mut self, id: PgId, pg: &mut Pg) {
        let map = &self.state.map;
        let mut up_targets = pg.targets.iter().filter_map(|&osd| up_member(map, osd));
        if pg.creating {
            pg.members = up_targets.collect();
        } else if pg.members.is_empty() {
            // Only `osd lost` empties a set. One member goes on, since two could hold different data.
            let left = self.state.histories.get(&id).into_iter().flat_map(|history| &history.left);
            if let Some(heir) = left.copied().find(|&member| map.is_up(member)).or_else(|| up_targets.next())
            {
                self.replace_members(id, pg, vec![heir]);
                pg.salvaged = self.increment.epoch;
                self.reshape();
            }
        } else if self.state.intact_members(id, pg).count() >= self.state.min_size(id) {
            // With fewer up, all that are down stay, so that the return of any one is enough.
            let up = pg.members.iter().copied().filter(|&member| map.is_up(member)).collect();
            self.replace_members(id, pg, up);
        }
    }

    fn choose_primary(&self, id: PgId, pg: &Pg) -> Option<OsdId> {
        let mut able: Vec<_> = self.state.intact_members(id, pg).map(|member| member.osd).collect();
        let may_hand_over = pg.creating || able.len() >= self.state.min_size(id);
        if able.is_empty() {
            able.extend(
                pg.members.iter().filter(|&&member| self.state.map.is_up(member)).map(|member| member.osd),
            );
        }
        let best_target = pg.targets.iter().copied().find(|osd| able.contains(osd));
        let Some(current) = pg.primary.filter(|primary| able.contains(primary)) else {
            return best_target.or(able.first().copied());
        };
        let is_better = |best: &OsdId| pg.targets.first() == Some(best) || !pg.targets.contains(&current);
        best_target.filter(|best| may_hand_over && is_better(best)).or(Some(current))
    }

    pub(super) fn replace_members(&mut self, id: PgId, pg: &mut Pg, members: Vec<Member>) {
        if pg.members == members {
            return;
        }
        let leaving = pg.members.iter().copied().filter(|member| !pg.creating && !members.contains(member));
        self.edit_history(id, |history| {
            history.left.splice(..0, leaving);
            history.left.retain(|member| !members.contains(member));
            history.left.truncate(LEFT_MAX);
            history.resigned.retain(|member| members.contains(member));
        });
        pg.members = members;
    }

    pub(super) fn edit_history(&mut self, id: PgId, edit: impl FnOnce(&mut History)) {
        let mut history = self.state.histories.remove(&id).unwrap_or_default();
        edit(&mut history);
        if history != History::default() {
            self.state.histories.insert(id, history);
        }
    }
}

fn up_member(map: &ClusterMap, id: OsdId) -> Option<Member> {
    map.osds.get(&id).filter(|osd| osd.up).map(|osd| Member { osd: id, store: osd.store })
}
