//! An auth daemon's metrics: how the checks of passwords end, which shows guessing.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use cuttle_accounts::AccountError;
use cuttle_transport::Health;

const RESULTS: [&str; 4] = ["right", "wrong", "throttled", "failed"];

#[derive(Clone, Default)]
pub struct Checks(Arc<[AtomicU64; RESULTS.len()]>);

impl Checks {
    pub fn count(&self, outcome: &Result<bool, AccountError>) {
        let [right, wrong, throttled, failed] = &*self.0;
        let count = match outcome {
            Ok(true) => right,
            Ok(false) => wrong,
            Err(AccountError::Throttled { .. }) => throttled,
            Err(_) => failed,
        };
        count.fetch_add(1, Ordering::Relaxed);
    }

    pub fn export(self, health: &Health) {
        health.export(move |metrics| {
            let family = metrics.counter("cuttle_auth_password_checks_total", "Passwords of users and links");
            for (result, count) in RESULTS.into_iter().zip(self.0.iter()) {
                family.add([("result", result)], count.load(Ordering::Relaxed));
            }
        });
    }
}
