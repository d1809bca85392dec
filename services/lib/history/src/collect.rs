//! Frees what only deleted snapshots had.
//!
//! Invariant: a copy goes last, so a pass that is cut short leaves the next one all that it needs. Writers make
//! copies only for the newest snapshot, and so never one that is being collected.

use bytes::Bytes;
use cuttle_client::ObjectError;
use cuttle_proto::v1::{self, Condition, condition};
use futures::TryStreamExt;

use crate::content::ALL_DATA;
use crate::past::{Found, Span};
use crate::{Step, Store, exists};

/// Enough to share flushes, and few enough to leave room for clients.
const COPIES_IN_FLIGHT_MAX: usize = 16;

/// `snapshots` are all that there are. Writers may go on meanwhile.
pub async fn collect(store: &impl Store, snapshots: &[u64]) -> Result<(), ObjectError> {
    let free = |listed: v1::Listed| async move {
        let Some((name, _)) = Span::parse(&listed.name).filter(|(_, span)| !is_needed(span, snapshots))
        else {
            return Ok(());
        };
        // In a full pool, this makes the room for the next step.
        if listed.size > 0 {
            store.write(listed.name.clone(), Vec::new(), vec![Step::Zero(ALL_DATA)]).await?;
        }
        loop {
            match prune(store, &name, snapshots).await {
                Ok(true) => break,
                Ok(false) | Err(ObjectError::ConditionFailed) => {}
                Err(error) => return Err(error),
            }
        }
        store.write(listed.name, Vec::new(), vec![Step::Remove(true)]).await
    };
    store.list().try_for_each_concurrent(COPIES_IN_FLIGHT_MAX, free).await
}

fn is_needed(span: &Span, snapshots: &[u64]) -> bool {
    snapshots.iter().any(|&snapshot| span.has(snapshot))
}

/// Takes the spans that nobody needs out of an object's past, and removes the object if nothing is left.
/// Returns whether that is done.
async fn prune(store: &impl Store, name: &Bytes, snapshots: &[u64]) -> Result<bool, ObjectError> {
    let scan = Some(v1::KeyScan { limit: 1, ..v1::KeyScan::default() });
    let reply = store.read(name.clone(), v1::Read { attributes: true, scan, ..v1::Read::default() }).await?;
    let found = Found::new(store, name, &reply)?;
    let mut past = found.past.clone();
    past.copies.retain(|span| is_needed(span, snapshots));
    let is_empty = reply.size == 0 && reply.keys.is_empty();
    let is_spent = is_empty || past.remains().is_some_and(|remains| !is_needed(&remains, snapshots));
    let same_version = vec![Condition { kind: reply.version.map(condition::Kind::Version) }];
    let (conditions, steps) = match (is_spent, past.copies.is_empty()) {
        _ if !exists(&reply) => return Ok(true),
        (false, _) if past == found.past => return Ok(true),
        // A writer may empty it meanwhile, and leave it for the sake of these copies. So it needs another look.
        (false, _) => (found.unchanged(), vec![past.save()]),
        (true, true) => (same_version, vec![Step::Remove(true)]),
        (true, false) => (same_version, vec![Step::Remove(true), past.save()]),
    };
    store.write(name.clone(), conditions, steps).await.map(|()| is_spent)
}
