//! Brings the members of a PG to one log, at the start of an epoch.
//!
//! A primary logs only after all members agree, so their logs are prefixes of one another, and all
//! contain every acknowledged write. The longest wins, because a member that lacks an entry may have
//! lost it to damage that looked like a torn write. Nothing is ever rolled back on a member.
//! In an erasure-coded PG, [`settle`] decides on the writes that are only staged.

use std::time::Duration;

use bytes::Bytes;
use cuttle_model::{Member, OsdId, Version};
use cuttle_proto::v1::{self, call::Body, proposal};

use super::coded::settle;
use super::control::{Failed, Handle, Proposal};
use crate::layout::version;

pub enum Peered {
    /// These members, this one among them, have the chosen log durably, and no earlier lease is in force.
    Intact { members: Vec<Member>, scrubbed: v1::ScrubMarks },
    /// This copy cannot lead.
    Incomplete,
    /// Try again.
    Unsettled,
}

pub struct Report {
    pub member: Member,
    pub head: Version,
    pub staged: Vec<Version>,
    pub info: v1::ReplicaInfo,
}

pub async fn peer(pg: &Handle) -> Peered {
    let (me, entry, up) = pg.with(|control| {
        control.proposal = None; // Only one that names incomplete members lets peering go on.
        let up: Vec<_> =
            control.pg().members.iter().copied().filter(|&member| control.map.is_up(member)).collect();
        (control.me, control.pg().clone(), up)
    });
    let osds: Vec<_> = up.iter().map(|member| member.osd).collect();
    let answers = pg.call_each(&osds, &Body::Query(v1::Query::default())).await;
    let answered: Vec<_> =
        up.into_iter().zip(answers).filter_map(|(member, answer)| Some((member, answer.ok()?))).collect();
    let Some((_, own)) = answered.iter().find(|(member, _)| *member == me) else { return Peered::Unsettled };

    // Every lease needs every member's grant, so ours is the one to wait for. Its holder has given it
    // up if it has adopted this epoch.
    let released = answered.iter().any(|(member, _)| Some(member.osd) == own.lease_holder.map(OsdId));
    let lease_ends = pg.get().now + Duration::from_micros(if released { 0 } else { own.lease_microseconds });

    let report = |(member, answer): &(Member, v1::Answer)| Report {
        member: *member,
        head: version(answer.head),
        staged: answer.staged.iter().map(|&staged| staged.into()).collect(),
        info: answer.info.unwrap_or_default(),
    };
    let (complete, incomplete): (Vec<_>, Vec<_>) =
        answered.iter().map(report).partition(|report| report.info.complete);
    let Some(authority) = complete.iter().max_by_key(|report| (report.head, report.member == me)) else {
        let permitted = incomplete.iter().all(|report| report.info.salvaged < entry.salvaged.0);
        if !permitted {
            return Peered::Incomplete;
        }
        if incomplete.len() == entry.members.len() {
            let best = incomplete
                .iter()
                .max_by_key(|report| (report.head, report.member == me))
                .expect("we answered");
            let _ = pg.call(best.member.osd, Body::Salvage(true)).await;
        }
        return Peered::Unsettled;
    };
    let Some(own) = complete.iter().find(|report| report.member == me) else {
        return Peered::Incomplete;
    };

    let (lacks_a_member, code) = (answered.len() < entry.members.len(), pg.get().code.clone());
    let (mut members, mut head) = (Vec::new(), authority.head);
    if let Some(code) = code {
        let Ok(compared) = settle::compare(pg, &complete).await else { return Peered::Unsettled };
        (members, head) = compared;
        if !members.contains(&me) {
            return Peered::Incomplete;
        }
        let is_short = members.len() < code.data_shards();
        if is_short && (entry.salvaged.0 == 0 || lacks_a_member) {
            let others =
                answered.iter().map(|(member, _)| *member).filter(|member| !members.contains(member));
            let set = pg.get().new_set(&others.collect::<Vec<_>>());
            if !set.members.is_empty() && entry.salvaged.0 == 0 {
                pg.get().proposal = Some(Proposal { kind: proposal::Kind::Incomplete(set), sent: None });
            }
            return Peered::Unsettled;
        }
        pg.get().salvaging = is_short;
    } else {
        for report in &complete {
            match roll_forward(pg, authority, report).await {
                Ok(true) => members.push(report.member),
                Ok(false) if report.member == me => return Peered::Incomplete,
                Ok(false) => {}
                Err(_) => return Peered::Unsettled,
            }
        }
    }
    pg.with(|control| {
        (control.head, control.committed, control.lacks_a_member) = (head, head.sequence, lacks_a_member);
        control.intact = members.iter().map(|member| member.osd).collect();
        control.intact.sort_by_key(|&osd| osd != me.osd);
    });
    pg.until(|control| (control.now >= lease_ends).then_some(())).await;
    Peered::Intact { members, scrubbed: own.info.scrubbed.unwrap_or_default() }
}

/// Returns whether `behind` now has the authority's log. If it cannot, it stops being complete.
async fn roll_forward(pg: &Handle, authority: &Report, behind: &Report) -> Result<bool, Failed> {
    if behind.head == authority.head {
        return Ok(true);
    }
    let extended = match pg.call(authority.member.osd, Body::Tail(behind.head.into())).await {
        Ok(tail) if tail.patches.iter().any(|patch| !patch.damaged.is_empty()) => {
            // Its tail is unreadable, and was never acknowledged. The others go on without it.
            pg.call(authority.member.osd, Body::Distrust(Bytes::new())).await?;
            return Err(Failed::Refused);
        }
        Ok(tail) => {
            let extend =
                v1::Extend { after: Some(behind.head.into()), entries: tail.entries, patches: tail.patches };
            pg.call(behind.member.osd, Body::Extend(extend)).await
        }
        Err(cause) => Err(cause),
    };
    match extended {
        Ok(_) => Ok(true),
        Err(Failed::Refused) => pg.call(behind.member.osd, Body::Distrust(Bytes::new())).await.map(|_| false),
        Err(cause) => Err(cause),
    }
}
