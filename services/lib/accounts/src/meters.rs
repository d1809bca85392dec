//! Lets the drive and the buckets share one quota without knowing each other.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::BoxFuture;
use parking_lot::Mutex;

use crate::UserId;

const READING_AGE_MAX: Duration = Duration::from_secs(2);
/// One service's outage holds up the other's uploads for no longer.
const READING_TIMEOUT: Duration = Duration::from_secs(3);
const READINGS_MAX: usize = 32_768;

#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
#[non_exhaustive]
pub enum Service {
    Drive,
    Buckets,
}

pub trait Meter: Send + Sync {
    /// The bytes that a user has in this service, or nothing if that cannot be told now.
    fn used(&self, user: UserId) -> BoxFuture<'_, Option<u64>>;
}

/// Clones share the meters.
#[derive(Clone, Default)]
pub struct Meters(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    meters: HashMap<Service, Arc<dyn Meter>>,
    /// By the service that was measured.
    readings: HashMap<(Service, UserId), (Instant, u64)>,
}

impl Meters {
    pub fn register(&self, service: Service, meter: Arc<dyn Meter>) {
        self.0.lock().meters.insert(service, meter);
    }

    /// What a user has in every service but `asker`, as of up to two seconds ago. For a service that cannot
    /// tell, its last reading counts.
    pub async fn used_elsewhere(&self, asker: Service, user: UserId) -> u64 {
        let mut total = 0_u64;
        for service in [Service::Drive, Service::Buckets] {
            if service != asker {
                total = total.saturating_add(self.used(service, user).await);
            }
        }
        total
    }

    async fn used(&self, service: Service, user: UserId) -> u64 {
        let (meter, last) = {
            let state = self.0.lock();
            (state.meters.get(&service).cloned(), state.readings.get(&(service, user)).copied())
        };
        let last_bytes = last.map_or(0, |(_, bytes)| bytes);
        let Some(meter) = meter.filter(|_| last.is_none_or(|(at, _)| at.elapsed() >= READING_AGE_MAX)) else {
            return last_bytes;
        };
        let reading = tokio::time::timeout(READING_TIMEOUT, meter.used(user)).await;
        let bytes = reading.ok().flatten().unwrap_or(last_bytes);
        let mut state = self.0.lock();
        if state.readings.len() >= READINGS_MAX {
            state.readings.clear();
        }
        state.readings.insert((service, user), (Instant::now(), bytes));
        bytes
    }
}

impl std::fmt::Debug for Meters {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Meters").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct PerId(u64);

    impl Meter for PerId {
        fn used(&self, user: UserId) -> BoxFuture<'_, Option<u64>> {
            Box::pin(async move { Some(self.0 * user.0) })
        }
    }

    #[tokio::test]
    async fn a_service_is_told_what_the_other_holds() {
        let meters = Meters::default();
        meters.register(Service::Drive, Arc::new(PerId(10)));
        assert_eq!(meters.used_elsewhere(Service::Drive, UserId(2)).await, 0);
        meters.register(Service::Buckets, Arc::new(PerId(7)));
        assert_eq!(meters.used_elsewhere(Service::Drive, UserId(2)).await, 14);
        assert_eq!(meters.used_elsewhere(Service::Buckets, UserId(2)).await, 20);
        assert_eq!(meters.used_elsewhere(Service::Buckets, UserId(3)).await, 30);
    }
}
