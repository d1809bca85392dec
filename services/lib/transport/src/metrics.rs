//! What a daemon shows at `/metrics`.
//!
//! Invariant: nothing here runs between scrapes. Each scrape fills a new [`Metrics`] from what the daemon counts
//! anyway. A label's values come from a fixed list, or name OSDs and pools; never volumes, users or paths.

use std::fmt;
use std::path::Path;
use std::time::Duration;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;
use rustix::time::{ClockId, clock_gettime};
use x509_parser::prelude::{FromDer, X509Certificate};

use crate::Credentials;

/// The upper ends of the buckets of [`Latencies`].
const BOUNDS_MICROSECONDS: [u64; 14] = [
    100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 1_000_000, 2_500_000,
    10_000_000,
];

/// The answer to one scrape.
#[derive(Debug, Default)]
pub struct Metrics(Vec<Family>);

/// The samples of one name.
#[derive(Debug)]
pub struct Family {
    name: String,
    help: &'static str,
    kind: MetricType,
    samples: Vec<(Vec<(&'static str, String)>, Value)>,
}

/// A number, a truth as 0 or 1, or a histogram.
#[derive(Debug)]
#[non_exhaustive]
pub enum Value {
    Number(f64),
    Histogram(Latencies),
}

/// A histogram of plain integers, for one thread to fill.
#[derive(Clone, Copy, Debug, Default)]
pub struct Latencies {
    /// The last is for what exceeds every bound.
    counts: [u64; BOUNDS_MICROSECONDS.len() + 1],
    microseconds: u64,
}

impl Metrics {
    pub fn gauge(&mut self, name: &str, help: &'static str) -> &mut Family {
        self.family(name, help, MetricType::Gauge)
    }

    /// Its name ends in `_total`.
    pub fn counter(&mut self, name: &str, help: &'static str) -> &mut Family {
        // The encoder adds it again.
        let stem = name.strip_suffix("_total").expect("a counter's name ends in _total");
        self.family(stem, help, MetricType::Counter)
    }

    /// Its samples are [`Latencies`].
    pub fn histogram(&mut self, name: &str, help: &'static str) -> &mut Family {
        self.family(name, help, MetricType::Histogram)
    }

    /// In Prometheus's text format.
    pub fn encode(self) -> String {
        let (mut registry, mut text) = (Registry::default(), String::new());
        registry.register_collector(Box::new(self));
        prometheus_text::encode(&mut text, &registry).expect("a string takes any text");
        text
    }

    /// A second call with one name adds to the same family.
    fn family(&mut self, name: &str, help: &'static str, kind: MetricType) -> &mut Family {
        let index = self.0.iter().position(|family| family.name == name).unwrap_or_else(|| {
            self.0.push(Family { name: name.into(), help, kind, samples: Vec::new() });
            self.0.len() - 1
        });
        &mut self.0[index]
    }

    /// Under the names that every Prometheus client uses.
    pub(crate) fn add_process(&mut self, started: Duration) {
        let cpu = Duration::try_from(clock_gettime(ClockId::ProcessCPUTime)).unwrap_or_default();
        self.counter("process_cpu_seconds_total", "CPU time, in user space and the kernel").set(cpu);
        self.gauge("process_start_time_seconds", "When it started, since 1970").set(started);
        let statm = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
        if let Some(Ok(pages)) = statm.split(' ').nth(1).map(str::parse::<usize>) {
            self.gauge("process_resident_memory_bytes", "Memory in RAM")
                .set(pages * rustix::param::page_size());
        }
        if let Ok(open) = std::fs::read_dir("/proc/self/fd") {
            self.gauge("process_open_fds", "Open file descriptors").set(open.count());
        }
    }

    pub(crate) fn add_certificate(&mut self, folder: &Path) {
        if let Some(expiry) = Credentials::load(folder).ok().and_then(|credentials| credentials.expiry()) {
            let help = "When its certificate for the cluster expires, since 1970";
            self.gauge("cuttle_certificate_expiry_timestamp_seconds", help).set(expiry);
        }
    }
}

impl Family {
    /// Gives it its one sample, without labels.
    pub fn set(&mut self, value: impl Into<Value>) {
        self.add([], value);
    }

    pub fn add<const N: usize>(
        &mut self,
        labels: [(&'static str, &str); N],
        value: impl Into<Value>,
    ) -> &mut Self {
        self.samples.push((labels.map(|(name, text)| (name, text.to_owned())).into(), value.into()));
        self
    }
}

impl Latencies {
    pub fn record(&mut self, latency: Duration) {
        let microseconds = latency.as_micros() as u64;
        self.counts[BOUNDS_MICROSECONDS.partition_point(|&bound| bound < microseconds)] += 1;
        self.microseconds += microseconds;
    }
}

impl Credentials {
    /// When the certificate expires, in seconds since 1970.
    pub fn expiry(&self) -> Option<u64> {
        let chain = self.chain().ok()?;
        let (_, certificate) = X509Certificate::from_der(chain.first()?).ok()?;
        certificate.validity().not_after.timestamp().try_into().ok()
    }
}

impl Collector for Metrics {
    fn encode(&self, mut page: DescriptorEncoder) -> fmt::Result {
        for Family { name, help, kind, samples } in &self.0 {
            let mut family = page.encode_descriptor(name, help, None, *kind)?;
            for (labels, value) in samples {
                let mut sample = family.encode_family(labels)?;
                match value {
                    // The text format writes a counter's sample as it does a gauge's.
                    Value::Number(number) => sample.encode_gauge(number)?,
                    Value::Histogram(Latencies { counts, microseconds }) => {
                        let bounds = BOUNDS_MICROSECONDS.iter().map(|&bound| bound as f64 / 1e6);
                        let buckets: Vec<_> = bounds.zip(*counts).collect();
                        let (sum, count) = (*microseconds as f64 / 1e6, counts.iter().sum());
                        sample.encode_histogram::<NoLabelSet>(sum, count, &buckets, None)?;
                    }
                }
            }
        }
        Ok(())
    }
}

macro_rules! values {
    ($($kind:ty: $convert:expr),+ $(,)?) => {
        $(impl From<$kind> for Value {
            fn from(value: $kind) -> Self {
                ($convert)(value)
            }
        })+
    };
}

values! {
    bool: |truth: bool| Value::Number(truth.into()),
    u32: |number: u32| Value::Number(number.into()),
    u64: |number: u64| Value::Number(number as f64),
    usize: |number: usize| Value::Number(number as f64),
    Duration: |time: Duration| Value::Number(time.as_secs_f64()),
    Latencies: Value::Histogram,
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The value of the one line that starts with `series`.
    fn sample(page: &str, series: &str) -> f64 {
        let line = page.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' '));
        line.unwrap_or_else(|| panic!("no {series} in {page}")).parse().unwrap()
    }

    #[test]
    fn a_label_cannot_forge_a_sample_and_a_name_is_declared_once() {
        let mut metrics = Metrics::default();
        metrics.gauge("pool_objects", "Objects").add([("pool", "a\"} 1\nforged{\\")], 2_u32);
        metrics.gauge("pool_objects", "Objects").add([("pool", "b")], 3_u32);
        let page = metrics.encode();
        assert_eq!(page.lines().count(), 4, "{page}");
        assert_eq!(sample(&page, r#"pool_objects{pool="a\"} 1\nforged{\\"}"#), 2.0);
    }

    #[test]
    fn a_counter_has_the_name_that_it_was_given() {
        let mut metrics = Metrics::default();
        metrics.counter("reads_total", "Reads").set(2_u32);
        assert_eq!(sample(&metrics.encode(), "reads_total"), 2.0);
    }

    #[test]
    fn a_latency_counts_in_every_bucket_from_its_own_up() {
        let (mut metrics, mut latencies) = (Metrics::default(), Latencies::default());
        [1000, 1001, 60_000_000].map(Duration::from_micros).into_iter().for_each(|it| latencies.record(it));
        metrics.histogram("wait_seconds", "Waits").set(latencies);
        let page = metrics.encode();
        let up_to = |bound| sample(&page, &format!("wait_seconds_bucket{{le=\"{bound}\"}}"));
        assert_eq!(["0.0005", "0.001", "0.0025", "2.5", "+Inf"].map(up_to), [0.0, 1.0, 2.0, 2.0, 3.0]);
        assert_eq!(sample(&page, "wait_seconds_sum"), 60.002001);
    }
}
