//! Rewrites the damaged ranges of an object, on every member, from whichever member still has each.

use bytes::Bytes;
use cuttle_proto::ranges::{Ranges, extent_span};
use cuttle_proto::v1::{self, call::Body};

use super::coded::repair::repair_all;
use super::control::{Failed, Handle};
use crate::timing::RETRY_AFTER;

/// For a read that found damage. It keeps trying, so that the read fails only if no copy is good.
pub async fn repair(pg: Handle, object: Bytes) {
    let _lock = pg.lock(vec![object.clone()]).await;
    while repair_locked(&pg, &object).await.is_err() {
        pg.sleep(RETRY_AFTER).await;
    }
}

/// Gives nothing up for lost while a member is absent, since that one may have the only good copy.
/// It fails then, until the member returns or `osd lost` removes it.
pub async fn repair_locked(pg: &Handle, object: &Bytes) -> Result<(), Failed> {
    if pg.get().code.is_some() {
        return repair_all(pg, vec![object.clone()]).await;
    }
    let osds = pg.get().intact.clone();
    let (mut resume, mut lost, mut mended) = (Some(v1::Resume::default()), false, Vec::new());
    while resume.is_some() {
        let items = vec![v1::ExportItem { object: object.clone(), base: None, resume: resume.take() }];
        let mut parts = Vec::new();
        for answer in pg.call_each(&osds, &Body::Export(v1::Export { items, digest: false })).await {
            let mut answer = answer?;
            resume = resume.or(answer.resume);
            parts.push(answer.patches.pop().ok_or(Failed::Refused)?);
        }
        for (&osd, part) in osds.iter().zip(&parts).filter(|(_, part)| !part.damaged.is_empty()) {
            let (patch, unmended) = mending(part, &parts);
            lost |= !unmended.is_empty();
            if !patch.ranges.is_empty() {
                pg.call(osd, Body::Mend(patch)).await?;
                mended.push(osd);
            }
        }
    }
    if lost && pg.with(|control| osds.len() < control.pg().members.len()) {
        return Err(Failed::Refused);
    }
    mended.sort();
    mended.dedup();
    pg.with(|control| {
        let name = crate::layout::parse_object_key(object).map(|(name, _)| name.to_string());
        if lost {
            tracing::error!(pg = %control.id, object = name, "no copy of a range is intact");
        } else if !mended.is_empty() {
            tracing::warn!(pg = %control.id, object = name, osds = ?mended, "repaired a damaged copy");
        }
        control.repairs += mended.len() as u64;
        control.findings.push((object.clone(), lost));
    });
    Ok(())
}

/// What the other copies of the same version can give to a damaged part, and what they cannot.
fn mending(victim: &v1::Patch, copies: &[v1::Patch]) -> (v1::Patch, Ranges) {
    let damaged = Ranges::of(&victim.damaged);
    let (mut wanted, mut extents) = (damaged.clone(), Vec::new());
    for copy in copies.iter().filter(|copy| copy.to == victim.to) {
        let given = wanted.without(&Ranges::of(&copy.damaged));
        for extent in &copy.extents {
            let held = extent_span(extent);
            for range in given.iter().map(|range| range.start.max(held.start)..range.end.min(held.end)) {
                if !range.is_empty() {
                    let data = extent
                        .data
                        .slice((range.start - held.start) as usize..(range.end - held.start) as usize);
                    extents.push(v1::Extent { offset: range.start, data });
                }
            }
        }
        wanted = wanted.without(&given);
    }
    let ranges = damaged.without(&wanted).to_wire();
    (
        v1::Patch { object: victim.object.clone(), to: victim.to, ranges, extents, ..v1::Patch::default() },
        wanted,
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use cuttle_proto::ranges::wire;

    fn part(data: &[(u64, &'static str)], damaged: std::ops::Range<u64>) -> v1::Patch {
        let extents = data.iter().map(|&(offset, data)| v1::Extent { offset, data: data.into() }).collect();
        v1::Patch { extents, damaged: vec![wire(damaged)], ..v1::Patch::default() }
    }

    #[test]
    fn each_range_comes_from_a_copy_that_has_it_and_the_rest_is_lost() {
        let copies = [part(&[(0, "a")], 1..6), part(&[(0, "abc")], 3..6), part(&[(4, "ef")], 0..4)];
        let (patch, lost) = mending(&copies[0], &copies);
        assert_eq!(patch.extents, part(&[(1, "bc"), (4, "ef")], 0..0).extents);
        assert_eq!(patch.ranges, [wire(1..3), wire(4..6)]);
        assert_eq!(lost.to_wire(), [wire(3..4)]);
    }
}
