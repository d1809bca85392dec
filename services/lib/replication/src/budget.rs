//! Counts what all the PGs of an OSD hold together.

use std::cell::Cell;
use std::rc::Rc;

/// A sum of live [`Charge`]s.
#[derive(Clone, Default)]
pub struct Meter(Rc<Cell<u64>>);

/// Counts in its meter until it is dropped.
pub struct Charge {
    meter: Meter,
    amount: u64,
}

impl Meter {
    pub fn total(&self) -> u64 {
        self.0.get()
    }

    pub fn charge(&self, amount: u64) -> Charge {
        self.0.set(self.total() + amount);
        Charge { meter: self.clone(), amount }
    }

    /// Charges unless that passes `limit`. Any one charge fits an empty meter, or it would never fit.
    pub fn charge_within(&self, amount: u64, limit: u64) -> Option<Charge> {
        (self.total() == 0 || self.total() + amount <= limit).then(|| self.charge(amount))
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.meter.0.set(self.meter.total() - self.amount);
    }
}
