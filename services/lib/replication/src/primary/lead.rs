//! What a primary does through one epoch: peer, then serve, and mend the set. Any proposal ends it.

use std::time::Duration;

use cuttle_model::{Member, OsdId};
use cuttle_proto::v1::{self, proposal};

use super::catch_up::catch_up;
use super::coded::settle::settle;
use super::control::{Control, Handle, Proposal};
use super::peering::{Peered, peer};
use super::scrub;
use crate::timing::{RETRY_AFTER, TICK};

pub async fn lead(pg: Handle) {
    loop {
        match peer(&pg).await {
            Peered::Intact { members, scrubbed } => {
                let (set, creating, min_size) = pg.with(|control| {
                    (control.pg().members.clone(), control.pg().creating, control.pool().min_size)
                });
                let enough = members.len() >= usize::from(min_size);
                // The leave to go on with too few shards lasts until a set is proposed without need of it.
                let has_leave = pg.with(|control| control.code.is_some() && control.pg().salvaged.0 != 0);
                if members == set && enough && !creating && !has_leave {
                    if pg.with(|control| control.code.is_some()) && settle(&pg).await.is_err() {
                        pg.sleep(RETRY_AFTER).await;
                        return pg.get().propose_no_change();
                    }
                    return serve(&pg, scrubbed).await;
                } else if enough {
                    return pg.get().propose(&members);
                } else if !creating && add_one(&pg, &members).await {
                    return;
                }
            }
            Peered::Incomplete => {
                pg.get().proposal = Some(Proposal { kind: proposal::Kind::Resign(true), sent: None });
                return;
            }
            Peered::Unsettled => {}
        }
        pg.sleep(RETRY_AFTER).await;
    }
}

async fn serve(pg: &Handle, mut scrubbed: v1::ScrubMarks) {
    let members = pg.with(|control| {
        let (members, me) = (control.pg().members.clone(), control.me);
        for member in members.iter().filter(|&&member| member != me) {
            let shard = control.holders.iter().position(|&holder| holder == Some(member.osd));
            control.follow(member.osd, shard.unwrap_or(0), true);
        }
        (control.active, control.unblocked) = (true, true);
        members
    });
    while pg.get().proposal.is_none() {
        let rest: Duration = if pg.with(|control| !newcomers(control, &members).is_empty()) {
            add_one(pg, &members).await;
            RETRY_AFTER
        } else if let Some(smaller) = pg.with(|control| without_surplus(control, members.clone())) {
            return pg.get().propose(&smaller);
        } else if let Some(kind) = pg.with(|control| scrub::due(control, &scrubbed)) {
            scrubbed = scrub::scrub(pg, kind, scrubbed).await.unwrap_or(scrubbed);
            RETRY_AFTER
        } else {
            TICK
        };
        pg.sleep(rest).await;
    }
}

/// Catches one OSD up and proposes it. Returns whether it made a proposal.
async fn add_one(pg: &Handle, intact: &[Member]) -> bool {
    for newcomer in pg.with(|control| newcomers(control, intact)) {
        match catch_up(pg, newcomer.osd).await {
            Ok(replaced) => {
                let staying: Vec<_> =
                    intact.iter().copied().filter(|member| Some(member.osd) != replaced).collect();
                pg.with(|control| control.propose(&joined(control, &staying, newcomer)));
            }
            Err(cause) => tracing::debug!(pg = %pg.get().id, osd = %newcomer.osd, ?cause, "catch-up stopped"),
        }
        if pg.get().proposal.is_some() {
            return true;
        }
    }
    false
}

/// The OSDs that should hold the PG, are up, and lack an intact copy.
fn newcomers(control: &Control, intact: &[Member]) -> Vec<Member> {
    let pg = control.pg();
    let member = |&osd: &OsdId| Some(Member { osd, store: control.map.osds.get(&osd)?.store });
    let outsiders = pg.targets.iter().filter_map(member).filter(|target| !pg.members.contains(target));
    let mut all: Vec<_> = outsiders.chain(pg.members.iter().copied()).collect();
    all.retain(|member| control.map.is_up(*member) && !intact.contains(member));
    // With too few shards, what an incomplete member still has may be what the others are decoded from.
    all.sort_by_key(|member| control.salvaging && !pg.members.contains(member));
    all
}

/// The intact members and the newcomer, and as many absent members as keep the set from shrinking
/// below `min_size`. Those stay electable, since they hold every acknowledged write too.
fn joined(control: &Control, intact: &[Member], newcomer: Member) -> Vec<Member> {
    let old = &control.pg().members;
    let mut set = [intact, &[newcomer]].concat();
    let lacking = old.len().min(control.pool().min_size.into()).saturating_sub(set.len());
    let absent: Vec<_> =
        old.iter().filter(|old| set.iter().all(|kept| kept.osd != old.osd)).take(lacking).collect();
    set.extend(absent);
    without_surplus(control, set.clone()).unwrap_or(set)
}

/// Drops members that are not targets, once all targets are in, and only down to the pool's size.
fn without_surplus(control: &Control, mut set: Vec<Member>) -> Option<Vec<Member>> {
    let targets = &control.pg().targets;
    let mut surplus = set.len().saturating_sub(control.pool().redundancy.size().into());
    if !targets.iter().all(|&target| set.iter().any(|member| member.osd == target)) {
        return None;
    }
    // A primary that is not a target is itself the first surplus, and leaves after it has handed over.
    surplus = surplus.saturating_sub(usize::from(!targets.contains(&control.me.osd)));
    let before = set.len();
    set.retain(|member| {
        let goes = surplus > 0 && *member != control.me && !targets.contains(&member.osd);
        surplus -= usize::from(goes);
        !goes
    });
    (set.len() < before).then_some(set)
}
