//! Decides the fate of the staged writes, at the start of an epoch.
//!
//! A write that enough members have staged to decode it goes forward, since one that lacks it may have lost it
//! to damage that looked like a torn write. Any other was never acknowledged, and is undone. Nothing is applied
//! or undone until the whole set takes part and every member has staged what goes forward, so an interrupted
//! decision leaves all the choices open.

use cuttle_model::{Member, OsdId, Version};
use cuttle_proto::ranges::Ranges;
use cuttle_proto::v1::{self, call::Body};

use super::fetch::Source;
use super::rebuild::rebuild_rows;
use crate::layout::version;
use crate::primary::control::{Failed, Handle};
use crate::primary::peering::Report;

/// A staged write that goes forward.
#[derive(Clone)]
pub struct Unsettled {
    predecessor: Version,
    version: Version,
    /// Who has staged it, for each shard.
    holders: Vec<Option<OsdId>>,
}

/// Finds the members that can reach the newest applied write, with a shard of their own, and the staged writes
/// to go forward. The others stop being complete. Returns the former, and the head.
pub async fn compare(pg: &Handle, complete: &[Report]) -> Result<(Vec<Member>, Version), Failed> {
    let (me, code) = pg.with(|control| (control.me, control.code()));
    let head = complete.iter().map(|report| report.head).max().unwrap_or_default();
    let beyond =
        |report: &Report| Vec::from_iter(report.staged.iter().copied().filter(|&staged| staged > head));
    let longest = complete.iter().map(beyond).max_by_key(|staged| staged.last().copied()).unwrap_or_default();
    // Only damage to the end of its log leaves a member short of the head, or with writes that were undone.
    let follows = |report: &Report| {
        (report.head == head || report.staged.contains(&head)) && longest.starts_with(&beyond(report))
    };
    let mut reports: Vec<Option<&Report>> = vec![None; code.shards()];
    let (own, others): (Vec<_>, Vec<_>) = complete.iter().partition(|report| report.member == me);
    for report in own.into_iter().chain(others) {
        let place = report.info.shard.and_then(|shard| reports.get_mut(shard as usize));
        match place.filter(|_| follows(report)) {
            Some(place @ None) => *place = Some(report),
            _ => drop(pg.call(report.member.osd, Body::Distrust(bytes::Bytes::new())).await?),
        }
    }
    let holders = |has: &dyn Fn(&Report) -> bool| -> Vec<_> {
        reports
            .iter()
            .map(|report| report.filter(|report| has(report)).map(|report| report.member.osd))
            .collect()
    };
    let intact = || reports.iter().flatten();
    let needed = intact().count().min(code.data_shards());
    let (mut tail, mut predecessor) = (Vec::new(), head);
    for version in longest {
        let holders = holders(&|report| report.staged.contains(&version));
        if holders.iter().flatten().count() < needed {
            break;
        }
        tail.push(Unsettled { predecessor, version, holders });
        predecessor = version;
    }
    pg.with(|control| (control.holders, control.tail, control.applied) = (holders(&|_| true), tail, head));
    let is_intact = |member: &Member| intact().any(|report| report.member == *member);
    Ok((complete.iter().map(|report| report.member).filter(is_intact).collect(), head))
}

/// Brings the whole set to one head, with nothing staged. If it fails, the epoch must end, since one of its
/// calls may yet arrive.
pub async fn settle(pg: &Handle) -> Result<(), Failed> {
    let (tail, members, mut head) =
        pg.with(|control| (std::mem::take(&mut control.tail), control.holders.clone(), control.head));
    'tail: for write in &tail {
        for (shard, (member, holder)) in members.iter().zip(&write.holders).enumerate() {
            let (Some(member), None) = (member, holder) else { continue };
            let (append, is_whole) = share_of(pg, write, shard).await?;
            if !is_whole {
                break 'tail; // A member never had it, so it was not acknowledged.
            }
            match pg.call(*member, Body::Stage(append)).await {
                Err(Failed::Full) => break 'tail,
                outcome => drop(outcome?),
            }
        }
        head = write.version;
    }
    let members: Vec<_> = members.into_iter().flatten().collect();
    let outcomes = pg.call_each(&members, &Body::Settle(head.into())).await;
    outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))?;
    pg.with(|control| (control.head, control.applied, control.committed) = (head, head, head.sequence));
    Ok(())
}

/// Has a newcomer to a stalled PG stage the writes that may have been acknowledged.
pub async fn share_tail(pg: &Handle, newcomer: OsdId, shard: usize) -> Result<(), Failed> {
    for write in pg.with(|control| control.tail.clone()) {
        let (append, is_whole) = share_of(pg, &write, shard).await?;
        if !is_whole && pg.get().lacks_a_member {
            return Err(Failed::Refused);
        }
        pg.call(newcomer, Body::Stage(append)).await?;
    }
    Ok(())
}

/// One shard's share of a staged write, from the others', and whether all of it could be decoded.
async fn share_of(pg: &Handle, write: &Unsettled, shard: usize) -> Result<(v1::Append, bool), Failed> {
    let holder = write.holders.iter().flatten().next().copied().ok_or(Failed::Refused)?;
    let recalled = pg.call(holder, Body::Recall(write.version.into())).await?.recalled;
    let mut staged =
        recalled.filter(|staged| crate::erasure::shard::are_rows(&staged.rows)).ok_or(Failed::Refused)?;
    let entry = staged.entries.last().ok_or(Failed::Refused)?;
    let (rows, mut is_whole) = (Ranges::of(&staged.rows), true);
    if let Some(change) = staged.change.as_mut().filter(|_| !rows.is_empty()) {
        let mut source = Source::new(pg, entry.object.clone(), version(entry.version), false);
        source.holders.clone_from(&write.holders);
        let rebuilt = rebuild_rows(pg, &mut source, holder, shard, &rows).await?;
        change.dropped = Ranges::of(&change.dropped).with(&rows).to_wire();
        (change.extents, is_whole) = (rebuilt.extents, rebuilt.is_whole);
    }
    staged.shard = shard as u32;
    let predecessor = Some(write.predecessor.into());
    Ok((v1::Append { predecessor, staged: Some(staged), ..v1::Append::default() }, is_whole))
}
