//! Keeps the background work of all of an OSD's PGs from crowding out its clients.

use std::cell::Cell;
use std::time::Duration;

use super::control::Handle;
use crate::budget::{Charge, Meter};
use crate::timing::TICK;

/// PGs of one primary that catch a member up at once. Each has one batch of 4 to 8 MiB in flight.
const CATCH_UPS_MAX: u64 = 3;
/// Paced work takes one part in this many of the OSD's time.
const DUTY_DIVISOR: u32 = 6;
/// Clients count as present for this long after their last request.
const BUSY_FOR: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Pace {
    catch_ups: Meter,
    scrubs: Meter,
    busy_until: Cell<Duration>,
    next_batch: Cell<Duration>,
}

/// How much a piece of background work gives way.
#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Urgency {
    /// Clients are waiting for it.
    Blocking,
    /// Paced while there are clients.
    Wanted,
    /// Always paced.
    Routine,
}

impl Pace {
    pub fn saw_client(&self, now: Duration) {
        self.busy_until.set(now + BUSY_FOR);
    }
}

impl Handle {
    pub async fn turn_to_catch_up(&self, urgency: Urgency) -> Charge {
        let limit = if urgency == Urgency::Blocking { 2 * CATCH_UPS_MAX } else { CATCH_UPS_MAX };
        self.until(|control| control.pace.catch_ups.charge_within(1, limit)).await
    }

    pub async fn turn_to_scrub(&self) -> Charge {
        self.until(|control| control.pace.scrubs.charge_within(1, 1)).await
    }

    /// Runs one batch when the OSD has rested enough since the last ones.
    pub async fn paced<T>(&self, urgency: Urgency, batch: impl Future<Output = T>) -> T {
        let (start, paced) = self
            .until(|control| {
                let busy = control.now < control.pace.busy_until.get();
                let paced = urgency == Urgency::Routine || (urgency == Urgency::Wanted && busy);
                (!paced || control.now >= control.pace.next_batch.get()).then_some((control.now, paced))
            })
            .await;
        let outcome = batch.await;
        let control = self.get();
        if paced {
            // Waiting ends at a tick, so up to a tick of rest counts as credit. A batch that a failure
            // held up says nothing about its cost.
            let rested = control.pace.next_batch.get().max(start.saturating_sub(TICK));
            control.pace.next_batch.set(rested + (control.now - start).min(3 * TICK) * DUTY_DIVISOR);
        }
        outcome
    }
}
