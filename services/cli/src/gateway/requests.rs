//! Counts and times the HTTP requests of each front end, for `/metrics`.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use cuttle_edge::Body;
use cuttle_transport::{Health, Latencies};
use http::Response;

const CLASSES: [&str; 5] = ["1xx", "2xx", "3xx", "4xx", "5xx"];

/// Of one front end. Clones share the counts.
#[derive(Clone, Default)]
pub struct Requests(Arc<Mutex<Counts>>);

#[derive(Clone, Copy, Default)]
struct Counts {
    classes: [u64; CLASSES.len()],
    latencies: Latencies,
}

impl Requests {
    pub fn export(health: &Health, front: &'static str) -> Self {
        let requests = Self::default();
        let exported = requests.clone();
        health.export(move |metrics| {
            let Counts { classes, latencies } = *exported.counts();
            let family = metrics.counter("cuttle_gateway_requests_total", "HTTP requests, by status");
            for (class, count) in CLASSES.into_iter().zip(classes) {
                family.add([("front", front), ("status", class)], count);
            }
            metrics
                .histogram("cuttle_gateway_request_duration_seconds", "Until the head of the answer")
                .add([("front", front)], latencies);
        });
        requests
    }

    pub async fn count(&self, answer: impl Future<Output = Response<Body>>) -> Response<Body> {
        let began = Instant::now();
        let response = answer.await;
        let mut counts = self.counts();
        counts.classes[usize::from(response.status().as_u16() / 100).clamp(1, CLASSES.len()) - 1] += 1;
        counts.latencies.record(began.elapsed());
        response
    }

    fn counts(&self) -> MutexGuard<'_, Counts> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
