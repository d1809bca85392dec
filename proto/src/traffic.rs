//! Arithmetic on [`Traffic`].

use crate::v1::{NamespaceTraffic, Traffic};

/// For ranking, so many bytes weigh as much as one request.
const BYTES_PER_REQUEST: f64 = 65_536.0;

impl Traffic {
    pub fn requests(&self) -> f64 {
        self.reads + self.writes
    }

    pub fn bytes(&self) -> f64 {
        self.read_bytes + self.written_bytes
    }

    /// The mean, in seconds, if there were any reads.
    pub fn read_latency(&self) -> Option<f64> {
        (self.reads > 0.0).then(|| self.read_seconds / self.reads)
    }

    /// The mean, in seconds, if there were any writes.
    pub fn write_latency(&self) -> Option<f64> {
        (self.writes > 0.0).then(|| self.write_seconds / self.writes)
    }

    /// Requests and bytes in one number, by which the busiest are found.
    pub fn weight(&self) -> f64 {
        self.requests() + self.bytes() / BYTES_PER_REQUEST
    }

    #[must_use]
    pub fn per(self, seconds: f64) -> Self {
        self.combine(self, |count, _| count / seconds)
    }

    fn combine(self, other: Self, rule: impl Fn(f64, f64) -> f64) -> Self {
        Self {
            reads: rule(self.reads, other.reads),
            writes: rule(self.writes, other.writes),
            read_bytes: rule(self.read_bytes, other.read_bytes),
            written_bytes: rule(self.written_bytes, other.written_bytes),
            read_seconds: rule(self.read_seconds, other.read_seconds),
            write_seconds: rule(self.write_seconds, other.write_seconds),
        }
    }
}

impl std::ops::AddAssign for Traffic {
    fn add_assign(&mut self, other: Self) {
        *self = self.combine(other, |a, b| a + b);
    }
}

impl NamespaceTraffic {
    /// At most `limit` of these, the busiest first.
    pub fn busiest(all: impl IntoIterator<Item = (u64, Traffic)>, limit: usize) -> Vec<Self> {
        let mut all: Vec<_> = all.into_iter().collect();
        all.sort_unstable_by(|a, b| b.1.weight().total_cmp(&a.1.weight()).then(a.0.cmp(&b.0)));
        all.into_iter().take(limit).map(|(namespace, it)| Self { namespace, traffic: Some(it) }).collect()
    }
}
