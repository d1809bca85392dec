//! Moves an overlay's objects down into those that they lie on, which is how a deleted snapshot's space comes
//! back. The cost is that of what was written after the snapshot, whatever the size of the volume.
//!
//! Invariant: a merge never changes what a tier shows, however many run at once and wherever they stop.
//! - The lower object is written only on condition of a version that it had before the overlay's object was
//!   seen. Users write it only once that is gone, so a slow merge never lands on their data.
//! - The overlay's object is removed only on condition of the version that was copied.

use bytes::Bytes;
use cuttle_client::ObjectError;
use cuttle_model::limits::{REQUEST_STEPS_MAX, STRIPE_BYTES};
use cuttle_proto::ranges::{Ranges, extent_span, wire};
use cuttle_proto::v1::step::Kind;
use cuttle_proto::v1::{self, condition};

use crate::cluster::back_off;
use crate::stripes::object_name;
use crate::tier::{Tier, exists, note_zeroes, zeroes_in};

/// Leaves room for a condition.
const STEPS_AT_ONCE_MAX: usize = REQUEST_STEPS_MAX - 1;

impl Tier {
    /// Returns once the overlay has no object for a stripe. Zeroes are noted only if layers lie below.
    pub async fn merge(&self, stripe: u64, has_lower: bool) -> Result<(), ObjectError> {
        let Some(overlay) = self.overlay else { return Ok(()) };
        let (lower_name, upper_name) = (object_name(stripe, self.tag), object_name(stripe, overlay));
        loop {
            let notes = v1::Read { attributes: true, ..v1::Read::default() };
            let lower = self.objects.read(lower_name.clone(), notes.clone()).await?;
            let all = v1::Read { data: Some(wire(0..STRIPE_BYTES)), scan: Some(Default::default()), ..notes };
            let upper = self.objects.read(upper_name.clone(), all).await?;
            if !exists(&upper) {
                return Ok(());
            }
            let (data, zeroes): (Ranges, _) =
                (upper.extents.iter().map(extent_span).collect(), zeroes_in(&upper)?);
            let noted = if has_lower { zeroes.with(&zeroes_in(&lower)?) } else { Ranges::default() };
            // Each step is harmless alone, since this may stop anywhere after another merge has finished.
            let mut steps = zero_steps(&zeroes.without(&data));
            steps.extend(upper.extents.into_iter().map(Kind::Write));
            steps.extend(upper.keys.into_iter().map(Kind::SetKey));
            steps.push(note_zeroes(&noted));
            let (lower_version, upper_version) =
                (lower.version.unwrap_or_default(), upper.version.unwrap_or_default());
            match self.write_all(&lower_name, Some(lower_version), steps).await {
                Ok(true)
                    if self.write_all(&upper_name, Some(upper_version), vec![Kind::Remove(true)]).await? =>
                {
                    return Ok(());
                }
                Ok(_) => back_off().await,
                Err(error @ (ObjectError::Full | ObjectError::OverQuota)) => {
                    // Freeing what the overlay hides needs no space. The overlay gets a new version first, so
                    // that no merge that has already copied it can go on to remove it.
                    let touch = vec![Kind::Zero(wire(STRIPE_BYTES..STRIPE_BYTES + 1))];
                    if exists(&lower) && self.write_all(&upper_name, Some(upper_version), touch).await? {
                        self.write_all(&lower_name, Some(lower_version), zero_steps(&data.with(&zeroes)))
                            .await?;
                    }
                    return Err(error);
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Applies any number of steps. Given a version, it stops and returns false once anyone else has changed
    /// the object since then.
    pub async fn write_all(
        &self,
        name: &Bytes,
        mut version: Option<v1::Version>,
        mut steps: Vec<Kind>,
    ) -> Result<bool, ObjectError> {
        while !steps.is_empty() {
            let batch = steps.drain(..steps.len().min(STEPS_AT_ONCE_MAX)).collect();
            let conditions = version.map(condition::Kind::Version).into_iter().collect();
            let Some(left) = self.write_if(name.clone(), conditions, batch).await? else { return Ok(false) };
            version = version.and(Some(left));
        }
        Ok(true)
    }

    /// Returns the object's new version, unless a condition does not hold.
    pub async fn write_if(
        &self,
        name: Bytes,
        conditions: Vec<condition::Kind>,
        steps: Vec<Kind>,
    ) -> Result<Option<v1::Version>, ObjectError> {
        let conditions = conditions.into_iter().map(|kind| v1::Condition { kind: Some(kind) }).collect();
        let steps = steps.into_iter().map(|kind| v1::Step { kind: Some(kind) }).collect();
        match self.objects.write(name, conditions, steps).await {
            Ok(reply) => Ok(Some(reply.version.unwrap_or_default())),
            Err(ObjectError::ConditionFailed) => Ok(None),
            Err(error) => Err(error),
        }
    }
}

fn zero_steps(ranges: &Ranges) -> Vec<Kind> {
    ranges.to_wire().into_iter().map(Kind::Zero).collect()
}
