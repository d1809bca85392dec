//! Every duration of the protocol. Only the lease bears on safety, and only on that of reads.

use std::time::Duration;

/// How often the driver calls [`crate::Osd::tick`].
pub const TICK: Duration = Duration::from_millis(100);
/// The most that one tick adds to timeouts, so that an OSD does not blame its peers for its own pause.
pub(crate) const TICK_CREDIT_MAX: Duration = Duration::from_millis(300);

pub(crate) const PING_INTERVAL: Duration = Duration::from_millis(300);
/// How long a primary may read after it asked for a lease. No failover is faster than this.
pub(crate) const LEASE_HELD: Duration = Duration::from_millis(1500);
/// How long a grantor honours a lease. The excess allows clocks to differ in rate by a tenth.
pub(crate) const LEASE_HONOURED: Duration = Duration::from_millis(1650);

/// The silence after which a peer is reported to the monitors.
pub(crate) const SUSPECT_AFTER: Duration = Duration::from_millis(2500);
/// The silence after which a primary goes on without a peer. The monitors, who hear more than one
/// side, normally act first.
pub(crate) const GIVE_UP_AFTER: Duration = Duration::from_millis(4200);
/// How long a peer that answers pings, or our own disk, may leave work unfinished.
pub(crate) const STALLED_AFTER: Duration = Duration::from_secs(15);
/// The wait before an append, call or proposal is sent again.
pub(crate) const RESEND_AFTER: Duration = Duration::from_secs(1);
/// The wait before peering or catch-up starts over.
pub(crate) const RETRY_AFTER: Duration = Duration::from_millis(500);

pub(crate) const LIGHT_SCRUB_SECONDS: u64 = 24 * 3600;
pub(crate) const DEEP_SCRUB_SECONDS: u64 = 7 * 24 * 3600;
