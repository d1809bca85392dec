//! Follows the map from one monitor at a time, and leaves one that is silent or behind.

use std::sync::Arc;
use std::time::Duration;

use cuttle_model::{ClusterId, ClusterMap, Epoch, Increment};
use cuttle_proto::v1;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, timeout};
use tonic::{Status, Streaming};

use super::{Shared, lock, pause_after, trouble, worse};
use crate::MonitorError;

/// Monitors send something every second.
const SILENCE_MAX: Duration = Duration::from_millis(2500);
/// The first update may be a whole map.
const FIRST_UPDATE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a monitor may withhold an epoch that is said to exist.
const LAG_MAX: Duration = Duration::from_secs(1);
/// Each monitor gets this head start on the next, so a frozen one costs no more.
const HEAD_START: Duration = Duration::from_millis(150);

struct Subscription {
    address: String,
    first: v1::MapUpdate,
    updates: Streaming<v1::MapUpdate>,
}

pub async fn run(shared: Arc<Shared>) {
    let (mut left, mut down_since, mut lagging) = (None, Instant::now(), 0);
    loop {
        let error = match open_any(&shared, left.as_deref()).await {
            Ok(Subscription { address, first, updates }) => {
                *lock(&shared.trouble) = None;
                let opened = Instant::now();
                let error = tokio::select! {
                    biased;
                    status = follow(&shared, first, updates) => trouble(&address, &status),
                    epoch = lag(&shared) => {
                        // An epoch that no monitor has was a peer's mistake.
                        lagging += 1;
                        if lagging > shared.addresses().len() {
                            lagging = 0;
                            shared.expected.send_replace(Epoch(0));
                        }
                        MonitorError::MapLate { epoch }
                    }
                };
                if opened.elapsed() >= LAG_MAX {
                    down_since = Instant::now();
                }
                left = Some(address);
                error
            }
            Err(error) => error,
        };
        tracing::debug!(%error, "the map subscription is down");
        *lock(&shared.trouble) = Some(error);
        sleep(pause_after(down_since.elapsed())).await;
    }
}

/// Subscribes to whichever monitor answers first. The one just `left` is asked last.
async fn open_any(shared: &Shared, left: Option<&str>) -> Result<Subscription, MonitorError> {
    let mut addresses = shared.addresses();
    let first = match addresses.iter().position(|address| Some(address.as_str()) == left) {
        Some(index) => index + 1,
        None => rand::random_range(0..=addresses.len()),
    };
    addresses.rotate_left(first);
    let (mut addresses, mut opening) = (addresses.into_iter(), FuturesUnordered::new());
    let mut error = MonitorError::Unreachable { cause: "none is configured".into() };
    loop {
        opening.extend(addresses.next().map(|address| open(shared, address)));
        match timeout(HEAD_START, opening.next()).await {
            Ok(Some(Ok(subscription))) => return Ok(subscription),
            Ok(Some(Err(failure))) => error = worse(error, failure),
            Ok(None) => return Err(error),
            Err(_) => {}
        }
    }
}

async fn open(shared: &Shared, address: String) -> Result<Subscription, MonitorError> {
    let connected = shared.connect(&address).await;
    let mut stub = connected.map_err(|cause| MonitorError::Unreachable { cause: cause.to_string() })?;
    let request = v1::SubscribeRequest { epoch: shared.map.borrow().epoch.0 };
    let opened = timeout(FIRST_UPDATE_TIMEOUT, async {
        let mut updates = stub.subscribe(request).await?.into_inner();
        Ok((updates.message().await?.ok_or_else(ended)?, updates))
    });
    match opened.await.unwrap_or_else(|_| Err(silent())) {
        Ok((first, updates)) => Ok(Subscription { address, first, updates }),
        Err(status) => Err(trouble(&address, &status)),
    }
}

/// Returns why it stopped.
async fn follow(shared: &Shared, mut update: v1::MapUpdate, mut updates: Streaming<v1::MapUpdate>) -> Status {
    let mut leader = String::new();
    loop {
        // Repeating an old claim would undo a newer hint from another monitor.
        if update.leader != leader {
            leader.clone_from(&update.leader);
            shared.set_leader(&leader);
        }
        let current = shared.map.borrow().clone();
        match advance(shared.cluster, &current, update) {
            Ok(Some(map)) => drop(shared.map.send_replace(Arc::new(map))),
            Ok(None) => {}
            Err(cause) => {
                tracing::warn!(cause, "a monitor sent a map that cannot be used");
                return Status::internal(cause);
            }
        }
        update = match timeout(SILENCE_MAX, updates.message()).await {
            Ok(Ok(Some(update))) => update,
            Ok(Ok(None)) => return ended(),
            Ok(Err(status)) => return status,
            Err(_) => return silent(),
        };
    }
}

/// Returns once an expected epoch is overdue.
async fn lag(shared: &Shared) -> Epoch {
    let (mut expected, mut maps) = (shared.expected.subscribe(), shared.map.subscribe());
    loop {
        let epoch = *expected.borrow_and_update();
        if timeout(LAG_MAX, maps.wait_for(|map| map.epoch >= epoch)).await.is_err() {
            return epoch;
        }
        expected.changed().await.expect("`shared` holds the sender");
    }
}

/// The map after an update, if that is a newer one.
fn advance(
    cluster: ClusterId,
    current: &ClusterMap,
    update: v1::MapUpdate,
) -> Result<Option<ClusterMap>, String> {
    let whole = update.map.map(ClusterMap::try_from).transpose().map_err(|error| error.to_string())?;
    let mut map = whole.filter(|whole| whole.epoch > current.epoch).unwrap_or_else(|| current.clone());
    for increment in update.increments {
        if increment.epoch > map.epoch.0 {
            let increment = Increment::try_from(increment).map_err(|error| error.to_string())?;
            map.apply(&increment).map_err(|error| error.to_string())?;
        }
    }
    if map.epoch > current.epoch && map.cluster != cluster {
        return Err(format!("it is the map of cluster {}", map.cluster));
    }
    Ok((map.epoch > current.epoch).then_some(map))
}

fn ended() -> Status {
    Status::unavailable("it ended the subscription")
}

fn silent() -> Status {
    Status::unavailable("it is silent")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use prost::Message;

    use super::*;

    fn at(epoch: u64) -> ClusterMap {
        ClusterMap { epoch: Epoch(epoch), ..ClusterMap::default() }
    }

    #[test]
    fn the_map_only_moves_forward_and_without_gaps() {
        let foreign = ClusterMap { cluster: ClusterId(uuid::Uuid::from_u128(1)), ..at(9) };
        let cases = [
            // Name, whole map, increments, and the epoch that follows 5.
            ("a sign of life", None, vec![], Ok(None)),
            ("increments, some known", None, vec![5, 6, 7], Ok(Some(7))),
            ("an older map", Some(at(3)), vec![4], Ok(None)),
            ("a newer map and more", Some(at(8)), vec![9], Ok(Some(9))),
            ("a gap", None, vec![7], Err(())),
            ("another cluster", Some(foreign), vec![], Err(())),
        ];
        for (name, whole, increments, expected) in cases {
            let update = v1::MapUpdate {
                map: whole.as_ref().map(Into::into),
                increments: increments
                    .into_iter()
                    .map(|epoch| v1::Increment { epoch, ..Default::default() })
                    .collect(),
                leader: String::new(),
            };
            let outcome = advance(ClusterId::default(), &at(5), update);
            assert_eq!(outcome.map(|map| map.map(|map| map.epoch.0)).map_err(drop), expected, "{name}");
        }
    }

    proptest! {
        #[test]
        fn no_update_moves_the_map_back(bytes in prop::collection::vec(0..24_u8, 0..12)) {
            let update = v1::MapUpdate::decode(&bytes[..]).unwrap_or_default();
            let map = advance(ClusterId::default(), &at(5), update).ok().flatten();
            prop_assert!(map.is_none_or(|map| map.epoch > Epoch(5)));
        }
    }
}
