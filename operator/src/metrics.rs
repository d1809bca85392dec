//! The operator's metrics: whether it leads, and how its passes end.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};

use cuttle_transport::{Health, Metrics};

static IS_LEADING: AtomicBool = AtomicBool::new(false);
/// Those that succeeded and those that failed, by the kind of their object.
static PASSES: Mutex<BTreeMap<String, [u64; 2]>> = Mutex::new(BTreeMap::new());

pub fn export(health: &Health) {
    health.identify("operator", None);
    health.export(describe);
}

/// For good, since an operator that stops leading exits.
pub fn lead() {
    IS_LEADING.store(true, Ordering::Relaxed);
}

pub fn count_pass(kind: &str, has_failed: bool) {
    let mut passes = PASSES.lock().unwrap_or_else(PoisonError::into_inner);
    passes.entry(kind.into()).or_default()[usize::from(has_failed)] += 1;
}

fn describe(metrics: &mut Metrics) {
    metrics.gauge("cuttle_operator_leader", "Whether it leads").set(IS_LEADING.load(Ordering::Relaxed));
    let family = metrics.counter("cuttle_operator_reconciles_total", "Passes of its controllers");
    for (kind, &[succeeded, failed]) in PASSES.lock().unwrap_or_else(PoisonError::into_inner).iter() {
        family.add([("kind", kind), ("result", "ok")], succeeded);
        family.add([("kind", kind), ("result", "failed")], failed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn passes_count_by_kind_and_result() {
        [true, false, true].into_iter().for_each(|has_failed| count_pass("Example", has_failed));
        let mut metrics = Metrics::default();
        describe(&mut metrics);
        let page = metrics.encode();
        for series in [r#"{kind="Example",result="ok"} 1"#, r#"{kind="Example",result="failed"} 2"#] {
            assert!(page.contains(&format!("cuttle_operator_reconciles_total{series}")), "{page}");
        }
    }
}
