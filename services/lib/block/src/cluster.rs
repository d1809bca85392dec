//! All that this crate uses of a cluster and of time. Its own tests put a seeded simulation here.

#[cfg(not(test))]
pub use cuttle_client::{Client, Objects};
#[cfg(not(test))]
pub use tokio::time::sleep;

#[cfg(test)]
pub use crate::simulation::cluster::{Client, Objects, sleep};

/// Seconds since 1970. No safety depends on it.
pub fn now() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

/// Keeps those who have lost a race from meeting again at once.
pub async fn back_off() {
    sleep(std::time::Duration::from_millis(20).mul_f64(rand::random())).await;
}
