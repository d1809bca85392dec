//! Limits on IOPS and bandwidth, which each open attachment holds to by itself.
//!
//! Invariant: in any span of time, the calls that are let through cost at most what the limits allow for
//! that span and one burst, and one call more. A call is never refused for its size: it runs up a debt.

use std::time::Duration;

use cuttle_proto::v1;
use serde::{Serialize, Serializer};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use crate::VolumeError;

const USUAL_BURST: Duration = Duration::from_millis(100);
/// A shorter one would lose credit whenever a timer is late.
pub const BURST_MIN: Duration = Duration::from_millis(10);
pub const BURST_MAX: Duration = Duration::from_secs(3600);
/// How long a waiting call takes to notice that the limits have changed.
const WAIT_MAX: Duration = Duration::from_millis(100);

/// How fast a volume may be used. Reads and writes count together.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq, Serialize)]
pub struct Limits {
    /// Calls per second, whatever their size.
    pub iops: Option<u64>,
    /// Bytes read or written per second.
    pub bandwidth: Option<u64>,
    /// How long unused allowance is saved up for, to be spent at any speed. `None` is 100 ms.
    #[serde(rename = "burst_milliseconds", serialize_with = "in_milliseconds")]
    pub burst: Option<Duration>,
}

impl Limits {
    pub(crate) fn check(&self) -> Result<(), VolumeError> {
        let is_valid = ![self.iops, self.bandwidth].contains(&Some(0))
            && self.burst.is_none_or(|burst| (BURST_MIN..=BURST_MAX).contains(&burst));
        if is_valid { Ok(()) } else { Err(VolumeError::InvalidLimits) }
    }

    pub(crate) fn restrict(&self) -> bool {
        self.iops.or(self.bandwidth).is_some()
    }
}

impl From<v1::VolumeLimits> for Limits {
    fn from(v1::VolumeLimits { iops, bandwidth, burst_milliseconds }: v1::VolumeLimits) -> Self {
        Self { iops, bandwidth, burst: burst_milliseconds.map(Duration::from_millis) }
    }
}

impl From<Limits> for v1::VolumeLimits {
    fn from(Limits { iops, bandwidth, burst }: Limits) -> Self {
        Self { iops, bandwidth, burst_milliseconds: burst.map(|burst| burst.as_millis() as u64) }
    }
}

fn in_milliseconds<S: Serializer>(burst: &Option<Duration>, serializer: S) -> Result<S::Ok, S::Error> {
    burst.map(|burst| burst.as_millis() as u64).serialize(serializer)
}

/// Lets calls through in the order in which they came.
#[derive(Debug)]
pub struct Throttle {
    origin: Instant,
    credit: Mutex<Credit>,
}

#[derive(Debug, Default)]
struct Credit {
    counted_at: Duration,
    calls: f64,
    bytes: f64,
}

impl Throttle {
    pub fn new() -> Self {
        Self { origin: Instant::now(), credit: Mutex::default() }
    }

    pub async fn admit(&self, bytes: u64, limits: impl Fn() -> Limits) {
        let mut credit = self.credit.lock().await;
        while let Some(wait) = credit.spend(self.origin.elapsed(), limits(), bytes) {
            sleep(wait).await;
        }
    }
}

impl Credit {
    /// Pays for a call, or returns how long to wait before asking again.
    fn spend(&mut self, now: Duration, limits: Limits, bytes: u64) -> Option<Duration> {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.counted_at, now)).as_secs_f64();
        let burst = limits.burst.unwrap_or(USUAL_BURST).as_secs_f64();
        let seconds_owed = |credit: &mut f64, rate: Option<u64>| {
            let rate = rate.map(|rate| rate as f64);
            *credit = rate.map_or(0.0, |rate| (*credit + rate * elapsed).min(rate * burst));
            rate.map_or(0.0, |rate| -*credit / rate)
        };
        let owed =
            seconds_owed(&mut self.calls, limits.iops).max(seconds_owed(&mut self.bytes, limits.bandwidth));
        if owed > 0.0 {
            return Some(Duration::from_secs_f64(owed.min(WAIT_MAX.as_secs_f64())));
        }
        self.calls -= 1.0;
        self.bytes -= bytes as f64;
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How many calls of `bytes` get through in a span of seconds, with a timer that is a millisecond late.
    fn admitted(credit: &mut Credit, span: std::ops::Range<u64>, limits: Limits, bytes: u64) -> u64 {
        let (mut now, mut count) = (Duration::from_secs(span.start), 0);
        while now.as_secs() < span.end {
            match credit.spend(now, limits, bytes) {
                Some(wait) => now += wait + Duration::from_millis(1),
                None => count += 1,
            }
        }
        count
    }

    #[test]
    fn the_tighter_limit_holds_after_one_burst() {
        let limits = |iops, bandwidth, burst: Option<u64>| Limits {
            iops,
            bandwidth,
            burst: burst.map(Duration::from_secs),
        };
        let cases = [
            // Name, limits, bytes in a call, and the calls in 10 s after a long rest.
            ("iops", limits(Some(5000), None, None), 4096, 50_500),
            ("bandwidth", limits(None, Some(1 << 20), None), 4096, 2586),
            ("both", limits(Some(100), Some(1 << 20), None), 4096, 1010),
            ("calls above a burst", limits(Some(100), Some(1 << 20), None), 4 << 20, 3),
            ("a long burst", limits(Some(100), None, Some(30)), 0, 4000),
        ];
        for (name, limits, bytes, expected) in cases {
            let found = admitted(&mut Credit::default(), 1000..1010, limits, bytes);
            assert!(found.abs_diff(expected) <= expected / 100, "{name}: {found}");
        }
    }

    #[test]
    fn a_debt_is_paid_at_the_new_rate_when_the_limit_changes() {
        let (mut credit, limit) = (Credit::default(), |bandwidth| Limits { bandwidth, ..Limits::default() });
        assert_eq!(admitted(&mut credit, 0..5, limit(Some(1)), 1 << 20), 1);
        // A second's worth, and at most one burst.
        assert!((99..=111).contains(&admitted(&mut credit, 5..6, limit(Some(100 << 20)), 1 << 20)));
        assert_eq!(credit.spend(Duration::from_secs(6), limit(None), 1 << 20), None);
    }
}
