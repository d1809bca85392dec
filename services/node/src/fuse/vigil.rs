//! Keeps the thread awake between the requests of a program that makes one after another.
//!
//! Waking a thread can take longer than answering it, and one system call makes several requests.

use std::time::{Duration, Instant};

/// The most that one request costs in idle polling.
const AWAKE_FOR: Duration = Duration::from_micros(200);
/// After a longer pause, the next one is taken to be long too. It allows for the time that waking takes.
const PAUSE_MAX: Duration = Duration::from_micros(500);

#[derive(Default)]
pub struct Vigil {
    last: Option<Instant>,
    until: Option<Instant>,
}

impl Vigil {
    /// Notes a reply.
    pub fn stir(&mut self, now: Instant) {
        let is_brisk = self.last.replace(now).is_some_and(|last| now - last < PAUSE_MAX);
        self.until = is_brisk.then(|| now + AWAKE_FOR);
    }

    pub fn is_awake(&self, now: Instant) -> bool {
        self.until.is_some_and(|until| now < until)
    }

    /// Lets other processes run, and has the runtime look for input without sleeping.
    pub async fn look_around() {
        std::thread::yield_now();
        tokio::task::yield_now().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_requests_in_quick_succession_keep_it_awake() {
        let (mut vigil, start) = (Vigil::default(), Instant::now());
        let awake = [0, 1000, 1100, 9000].map(|microseconds| {
            let now = start + Duration::from_micros(microseconds);
            vigil.stir(now);
            assert!(!vigil.is_awake(now + AWAKE_FOR));
            vigil.is_awake(now)
        });
        assert_eq!(awake, [false, false, true, false]);
    }
}
