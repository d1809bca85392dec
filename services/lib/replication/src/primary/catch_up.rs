//! Makes an OSD's copy of a PG complete, while clients keep writing.
//!
//! The newcomer first takes over the log and follows every append, applying those whose object it has
//! at the right version. So an object that is equal once stays equal, and what remains is to copy the
//! objects that differ, each under a lock. The log names them if it reaches back far enough; otherwise
//! a scan compares versions. After any interruption the scan finds what is already done, and skips it.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use cuttle_model::{OsdId, Version};
use cuttle_proto::v1::{self, call::Body};

use super::coded::{rebuild, settle};
use super::control::{Activity, Failed, Handle};
use super::pace::Urgency;
use super::repair::repair_locked;
use super::survey::{Page, survey};
use crate::layout::{self, version};
use crate::patch::PART_BYTES;

/// Objects copied, and so locked, together.
const BATCH_OBJECTS_MAX: usize = 128;

/// On success, writes wait for the newcomer until the epoch ends, so it can be proposed. Returns the member
/// whose shard it takes over, if there is one.
pub async fn catch_up(pg: &Handle, newcomer: OsdId) -> Result<Option<OsdId>, Failed> {
    let urgency = if pg.get().active { Urgency::Wanted } else { Urgency::Blocking };
    let _turn = pg.turn_to_catch_up(urgency).await;
    let outcome = fill(pg, newcomer, urgency).await;
    pg.with(|control| {
        control.activity = Activity { target_full: outcome == Err(Failed::Full), ..Activity::default() };
        control.followers.retain(|follower| follower.electable);
        control.unblocked = true;
    });
    outcome
}

async fn fill(pg: &Handle, newcomer: OsdId, urgency: Urgency) -> Result<Option<OsdId>, Failed> {
    let theirs = pg.call(newcomer, Body::Query(v1::Query { with_log: true })).await?;
    let is_complete = theirs.info.is_some_and(|info| info.complete);
    if is_complete
        && pg.with(|control| {
            control.pg().members.iter().any(|&member| member.osd == newcomer && control.map.is_up(member))
        })
    {
        return Err(Failed::Refused); // It was only slow to answer. Peering again keeps its copy whole.
    }
    let (had, is_coded) = (theirs.info.and_then(|info| info.shard), pg.get().code.is_some());
    let shard = if is_coded { Some(rebuild::assign(pg, newcomer, had).await?) } else { None };
    let (is_complete, position) = (is_complete && had == shard, shard.unwrap_or(0) as usize);
    let pause = pg.pause().await;
    let mut state = pg.call_own(Body::Describe(true)).await?.enlist.unwrap_or_default();
    state.info.get_or_insert_default().shard = shard;
    pg.call(newcomer, Body::Enlist(state)).await?;
    pg.get().follow(newcomer, position, false);
    drop(pause);

    let changes = Body::Changes(v1::Changes { head: theirs.head, entries: theirs.entries });
    let by_log = if is_complete { pg.call_own(changes).await.ok() } else { None };
    if let Some(changed) = by_log {
        pg.get().activity.recovering = true;
        copy_all(pg, newcomer, changed.objects, urgency).await?;
    } else {
        pg.get().activity.backfilling = true;
        backfill(pg, newcomer, urgency).await?;
    }

    settle::share_tail(pg, newcomer, position).await?;

    // A complete copy may be in the set already, or get in by a proposal that seems to fail.
    pg.with(|control| {
        let follower = control.followers.iter_mut().find(|follower| follower.osd == newcomer);
        follower.map(|follower| follower.electable = true).ok_or(Failed::Unanswered)
    })?;
    pg.call(newcomer, Body::Complete(true)).await.inspect_err(|_| pg.get().propose_no_change())?;
    Ok(pg.get().holders.get(position).copied().flatten())
}

async fn backfill(pg: &Handle, newcomer: OsdId, urgency: Urgency) -> Result<(), Failed> {
    let (id, me) = pg.with(|control| (control.id, control.me.osd));
    let mut from = Bytes::new();
    loop {
        let Page { objects, next } = pg.paced(urgency, survey(pg, &[me, newcomer], from)).await?;
        let reached = layout::parse_object_key(&next).map_or(id.last(), |(_, hash)| hash);
        pg.get().activity.unscanned =
            f64::from(id.last() - reached) / (f64::from(id.last() - id.first()) + 1.0);
        let differing = objects.into_iter().filter(|found| !found.agree).map(|found| found.state).collect();
        copy_all(pg, newcomer, differing, urgency).await?;
        if next.is_empty() {
            return Ok(());
        }
        from = next;
    }
}

async fn copy_all(
    pg: &Handle,
    newcomer: OsdId,
    mut objects: Vec<v1::ObjectState>,
    urgency: Urgency,
) -> Result<(), Failed> {
    // What is gone here goes first, which makes room for the rest.
    objects.sort_by_key(|object| object.bytes != 0);
    let mut left: u64 = objects.iter().map(|object| object.bytes).sum();
    let mut objects = objects.into_iter().peekable();
    while objects.peek().is_some() {
        pg.get().activity.bytes_to_copy = left;
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while let Some(object) = objects.next_if(|_| bytes < PART_BYTES && batch.len() < BATCH_OBJECTS_MAX) {
            bytes += object.bytes;
            batch.push(object.object);
        }
        pg.paced(urgency, copy(pg, newcomer, batch)).await?;
        left -= bytes;
    }
    Ok(())
}

async fn copy(pg: &Handle, newcomer: OsdId, objects: Vec<Bytes>) -> Result<(), Failed> {
    let _lock = pg.lock(objects.clone()).await;
    let shard =
        pg.with(|control| Some(control.followers.iter().find(|follower| follower.osd == newcomer)?.shard));
    let shard = shard.ok_or(Failed::Unanswered)?;
    let theirs = pg.call(newcomer, Body::Versions(v1::Names { objects: objects.clone() })).await?.objects;
    let theirs: BTreeMap<_, _> = theirs.into_iter().map(|state| (state.object, state.version)).collect();
    let item = |object: Bytes| Some(v1::ExportItem { base: *theirs.get(&object)?, object, resume: None });
    let mut items = objects.into_iter().map(item).collect::<Option<VecDeque<_>>>().ok_or(Failed::Refused)?;
    while !items.is_empty() {
        let mut exported = export(pg, items.iter().cloned().collect()).await?;
        if pg.get().code.is_some() {
            rebuild::add_blocks(pg, shard, &mut exported).await?;
        }
        let v1::Answer { mut patches, resume, .. } = exported;
        items.drain(..patches.len());
        if let (Some(last), Some(_)) = (patches.last_mut(), &resume) {
            let unfinished: Version = layout::unfinished(pg.with(|control| control.pg().epoch), pg.unique());
            last.to = Some(unfinished.into());
            items.push_front(v1::ExportItem { object: last.object.clone(), base: last.to, resume });
        }
        patches.retain(|patch| version(patch.from) != version(patch.to));
        pg.call(newcomer, Body::Import(v1::Import { patches })).await?;
    }
    Ok(())
}

/// Damage that no member can mend is copied as damage, so that it reads as an error there too.
async fn export(pg: &Handle, items: Vec<v1::ExportItem>) -> Result<v1::Answer, Failed> {
    let call = Body::Export(v1::Export { items, digest: false });
    let answer = pg.call_own(call.clone()).await?;
    let damaged: Vec<_> = answer.patches.iter().filter(|patch| !patch.damaged.is_empty()).collect();
    if damaged.is_empty() {
        return Ok(answer);
    }
    for patch in damaged {
        repair_locked(pg, &patch.object).await?;
    }
    pg.call_own(call).await
}
