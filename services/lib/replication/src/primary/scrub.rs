//! Compares the members' copies in the background, and repairs what it finds.
//!
//! A light scrub compares listings. A deep one also has each member read and hash all that it holds.
//! Shards differ by design, so the primary reads those, and checks them against each other.

use std::collections::VecDeque;

use bytes::Bytes;
use cuttle_model::OsdId;
use cuttle_proto::v1::{self, call::Body};

use super::coded::repair::repair_all;
use super::control::{Control, Failed, Handle};
use super::pace::Urgency;
use super::repair::repair_locked;
use super::survey::{Page, survey};
use crate::patch::PART_BYTES;
use crate::timing::{DEEP_SCRUB_SECONDS, LIGHT_SCRUB_SECONDS};

/// Objects verified, and so locked, together.
const BATCH_OBJECTS_MAX: usize = 64;

#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Kind {
    Light,
    Deep,
    Requested,
}

pub fn due(control: &Control, last: &v1::ScrubMarks) -> Option<Kind> {
    // Each PG comes up to an eighth early, by its position, so that they drift apart.
    let elapsed = |since: u64, interval: u64| {
        let early = (interval / 8 * u64::from(control.id.first())) >> 32;
        control.map.time.saturating_sub(since) >= interval - early
    };
    if last.serial < control.pool().scrub_serial {
        Some(Kind::Requested)
    } else if elapsed(last.deep_time, DEEP_SCRUB_SECONDS) {
        Some(Kind::Deep)
    } else {
        elapsed(last.light_time, LIGHT_SCRUB_SECONDS).then_some(Kind::Light)
    }
}

pub async fn scrub(pg: &Handle, kind: Kind, last: v1::ScrubMarks) -> Result<v1::ScrubMarks, Failed> {
    let _turn = pg.turn_to_scrub().await;
    let (osds, time, serial) =
        pg.with(|control| (control.intact.clone(), control.map.time, control.pool().scrub_serial));
    pg.get().activity.scrubbing = true;
    let _done = pg.undo(|control| control.activity.scrubbing = false);
    let urgency = if kind == Kind::Requested { Urgency::Wanted } else { Urgency::Routine };
    let mut from = Bytes::new();
    loop {
        let Page { objects, next } = pg.paced(urgency, survey(pg, &osds, from)).await?;
        let mut suspects = objects.into_iter().filter(|found| kind != Kind::Light || !found.agree).peekable();
        while suspects.peek().is_some() {
            let (mut batch, mut bytes) = (Vec::new(), 0);
            while let Some(found) =
                suspects.next_if(|_| bytes < PART_BYTES && batch.len() < BATCH_OBJECTS_MAX)
            {
                bytes += found.state.size;
                batch.push(found.state.object);
            }
            pg.paced(urgency, verify(pg, &osds, batch)).await?;
        }
        if next.is_empty() {
            break;
        }
        from = next;
    }
    let marks = match kind {
        Kind::Light => v1::ScrubMarks { light_time: time, ..last },
        Kind::Deep | Kind::Requested => v1::ScrubMarks { light_time: time, deep_time: time, serial },
    };
    pg.call_each(&osds, &Body::Scrubbed(marks))
        .await
        .into_iter()
        .try_for_each(|outcome| outcome.map(drop))?;
    Ok(marks)
}

async fn verify(pg: &Handle, osds: &[OsdId], objects: Vec<Bytes>) -> Result<(), Failed> {
    let _lock = pg.lock(objects.clone()).await;
    pg.get().findings.extend(objects.iter().map(|object| (object.clone(), false)));
    let whole = |object| v1::ExportItem { object, base: None, resume: Some(v1::Resume::default()) };
    let mut items: VecDeque<_> = objects.iter().cloned().map(whole).collect();
    while !items.is_empty() {
        let export = Body::Export(v1::Export { items: items.iter().cloned().collect(), digest: true });
        let answers: Vec<_> = pg.call_each(osds, &export).await.into_iter().collect::<Result<_, _>>()?;
        let compared = answers.iter().map(|answer| answer.digests.len()).min().filter(|&count| count > 0);
        for index in 0..compared.ok_or(Failed::Refused)? {
            let object = items.pop_front().ok_or(Failed::Refused)?.object;
            let digests: Vec<_> = answers.iter().map(|answer| answer.digests[index]).collect();
            if digests.iter().any(|digest| digest.damaged) {
                repair_locked(pg, &object).await?;
            } else if digests.iter().any(|digest| digest.hash != digests[0].hash) {
                return Err(outvote(pg, osds, &digests, object).await);
            } else if index + 1 == answers[0].digests.len() && answers[0].resume.is_some() {
                items.push_front(v1::ExportItem { object, base: None, resume: answers[0].resume.clone() });
            }
        }
    }
    if pg.get().code.is_some() { repair_all(pg, objects).await } else { Ok(()) }
}

/// Copies that differ with valid checksums cannot be mended in place. Those in the minority stop being
/// complete, and the next epoch fills them. In a tie, the primary's copy stands.
pub async fn outvote(pg: &Handle, osds: &[OsdId], digests: &[v1::Digest], object: Bytes) -> Failed {
    let votes = |digest: &&v1::Digest| digests.iter().filter(|other| other.hash == digest.hash).count();
    let right = digests.iter().rev().max_by_key(votes).expect("the primary has a digest").hash;
    pg.get().active = false; // The wrong copy may be this one.
    for (&osd, _) in osds.iter().zip(digests).filter(|(_, digest)| digest.hash != right) {
        tracing::error!(pg = %pg.get().id, %osd, "a copy differs from the others; rebuilding it");
        let _ = pg.call(osd, Body::Distrust(object.clone())).await;
        pg.get().repairs += 1;
    }
    pg.get().propose_no_change();
    Failed::Refused
}
