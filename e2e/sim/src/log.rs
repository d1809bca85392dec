//! Stamps the daemons' log with simulated time, and counts its errors.

use std::cell::Cell;
use std::time::Duration;

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::network::Host;

thread_local! {
    static PLACE: Cell<(Duration, Host)> = const { Cell::new((Duration::ZERO, Host::Monitor)) };
    static ERRORS: Cell<u64> = const { Cell::new(0) };
}

struct CountErrors;

impl<S: Subscriber> Layer<S> for CountErrors {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        // The status and the last reads tell of what is lost.
        let is_loss = event.metadata().fields().field("lost").is_some();
        ERRORS.set(ERRORS.get() + u64::from(*event.metadata().level() == Level::ERROR && !is_loss));
    }
}

pub fn watch<T>(verbose: bool, run: impl FnOnce() -> T) -> T {
    let stamp: fn(&mut Writer<'_>) -> std::fmt::Result = |writer| {
        let (now, host) = PLACE.get();
        write!(writer, "{:9.4} {host:?}", now.as_secs_f64())
    };
    let printer = tracing_subscriber::fmt::layer().with_timer(stamp).with_target(false).with_ansi(false);
    let level = if verbose { LevelFilter::TRACE } else { LevelFilter::ERROR };
    let subscriber =
        tracing_subscriber::registry().with(level).with(CountErrors).with(verbose.then_some(printer));
    ERRORS.set(0);
    tracing::subscriber::with_default(subscriber, run)
}

pub fn enter(now: Duration, host: Host) {
    PLACE.set((now, host));
}

/// An error means that a copy was found wrong. Healing it would hide the bug that made it so.
pub fn errors() -> u64 {
    ERRORS.get()
}
