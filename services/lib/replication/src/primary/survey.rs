//! Compares the listings of several copies, a page at a time, in hash order.

use std::collections::BTreeMap;

use bytes::Bytes;
use cuttle_model::OsdId;
use cuttle_proto::v1::{self, call::Body};

use super::control::{Failed, Handle};

pub struct Page {
    pub objects: Vec<Found>,
    /// Where the next page starts. Empty after the last.
    pub next: Bytes,
}

pub struct Found {
    /// As on the first copy that has it, but with no bytes unless that is the first of all.
    pub state: v1::ObjectState,
    /// Whether all copies had one version and size. A write in flight can make equal copies disagree.
    pub agree: bool,
}

pub async fn survey(pg: &Handle, osds: &[OsdId], from: Bytes) -> Result<Page, Failed> {
    let listings = pg.call_each(osds, &Body::Survey(from)).await;
    let listings: Vec<_> = listings.into_iter().collect::<Result<_, _>>()?;
    // The page ends where the first listing does.
    let next = listings.iter().map(|listing| &listing.next).filter(|next| !next.is_empty()).min();
    let next = next.cloned().unwrap_or_default();
    let mut seen = BTreeMap::<Bytes, (v1::ObjectState, usize)>::new();
    for (index, state) in listings
        .into_iter()
        .enumerate()
        .flat_map(|(index, listing)| listing.objects.into_iter().map(move |state| (index, state)))
    {
        if next.is_empty() || state.object < next {
            let (first, alike) = seen.entry(state.object.clone()).or_insert_with(|| {
                (v1::ObjectState { bytes: if index == 0 { state.bytes } else { 0 }, ..state.clone() }, 0)
            });
            *alike += usize::from((first.version, first.size) == (state.version, state.size));
        }
    }
    let objects =
        seen.into_values().map(|(state, alike)| Found { state, agree: alike == osds.len() }).collect();
    Ok(Page { objects, next })
}
