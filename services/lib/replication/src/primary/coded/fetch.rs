//! Gets blocks of one version of an object: from their own shards if it can, and otherwise from the others.

use std::future::poll_fn;
use std::task::Poll;

use bytes::Bytes;
use cuttle_model::{OsdId, Version};
use cuttle_proto::ranges::Ranges;
use cuttle_proto::v1::{self, call::Body};

use crate::erasure::Sheet;
use crate::primary::control::{Failed, Handle};

pub struct Source {
    pg: Handle,
    object: Bytes,
    version: Version,
    /// Who has each shard at that version.
    pub holders: Vec<Option<OsdId>>,
    /// Whether no client waits for it.
    pub background: bool,
    /// Whether a holder has answered without a block that it should have.
    pub saw_damage: bool,
}

impl Source {
    pub fn new(pg: &Handle, object: Bytes, version: Version, background: bool) -> Self {
        let holders = pg.get().holders.clone();
        Self { pg: pg.clone(), object, version, holders, background, saw_damage: false }
    }

    fn request(&self, shard: usize, rows: &Ranges, outline: &Ranges) -> Body {
        Body::Fetch(v1::Fetch {
            object: self.object.clone(),
            version: Some(self.version.into()),
            shard: shard as u32,
            rows: rows.to_wire(),
            outline: outline.to_wire(),
            background: self.background,
        })
    }

    /// The parts of these bytes that are not holes, by the word of one holder.
    pub async fn outline(&self, holder: OsdId, bytes: &Ranges) -> Result<Ranges, Failed> {
        let shard = self.holders.iter().position(|&osd| osd == Some(holder)).ok_or(Failed::Refused)?;
        let answer = self.pg.call(holder, self.request(shard, &Ranges::default(), bytes)).await?;
        Ok(Ranges::of(&answer.filled).shared_with(bytes))
    }

    /// Asks each holder at once for what is unknown of these rows of its shard. It hears all before it fails.
    pub async fn fetch(&mut self, sheet: &mut Sheet, rows: &[Ranges]) -> Result<(), Failed> {
        let (pg, mut calls, mut outcome) = (self.pg.clone(), Vec::new(), Ok(()));
        for (shard, (holder, rows)) in self.holders.iter().zip(rows).enumerate() {
            let rows = sheet.unknown(shard, rows);
            if let Some(holder) = holder.filter(|_| !rows.is_empty()) {
                calls.push((shard, pg.call(holder, self.request(shard, &rows, &Ranges::default())), rows));
            }
        }
        for (shard, call, rows) in calls {
            match call.await {
                Ok(answer) => {
                    for extent in answer.patches.iter().flat_map(|patch| &patch.extents) {
                        sheet.insert(shard, extent.offset, &extent.data);
                    }
                    self.saw_damage |= !sheet.unknown(shard, &rows).is_empty();
                }
                Err(cause) => outcome = Err(cause),
            }
        }
        outcome
    }

    /// Makes known what is wanted of each shard. What is still unknown after it has succeeded is lost.
    pub async fn obtain(&mut self, sheet: &mut Sheet, wanted: &[Ranges]) -> Result<(), Failed> {
        let mut outcome = self.fetch(sheet, wanted).await;
        for helpers in [sheet.code.data_shards(), sheet.code.shards()] {
            let lacking = sheet.lacking(wanted);
            if lacking.is_empty() {
                return Ok(());
            }
            let mut rows = vec![Ranges::default(); wanted.len()];
            for (rows, _) in rows.iter_mut().zip(&self.holders).filter(|(_, osd)| osd.is_some()).take(helpers)
            {
                rows.clone_from(&lacking);
            }
            outcome = outcome.and(self.fetch(sheet, &rows).await);
            sheet.decode(wanted);
        }
        if sheet.lacking(wanted).is_empty() { Ok(()) } else { outcome }
    }
}

/// Runs procedures side by side, until all have succeeded or one has failed.
pub async fn together(
    procedures: impl Iterator<Item = impl Future<Output = Result<(), Failed>>>,
) -> Result<(), Failed> {
    let mut running: Vec<_> = procedures.map(Box::pin).collect();
    poll_fn(|context| {
        let mut outcome = Ok(());
        running.retain_mut(|procedure| match procedure.as_mut().poll(context) {
            Poll::Ready(ended) => {
                outcome = outcome.and(ended);
                false
            }
            Poll::Pending => true,
        });
        if outcome.is_err() || running.is_empty() { Poll::Ready(outcome) } else { Poll::Pending }
    })
    .await
}
