//! Reads a snapshot. The caller keeps it from being collected meanwhile.

use bytes::Bytes;
use cuttle_client::ObjectError;
use cuttle_proto::v1::{self, Reply};
use futures::{TryStreamExt, future};

use crate::Store;
use crate::content::Copier;
use crate::past::{Found, Span};

/// Objects that are restored at once: enough to share flushes, and few enough to leave room for clients.
const RESTORES_MAX: usize = 8;

/// Reads an object's data or keys as they were at a snapshot.
pub async fn read_at(
    store: &impl Store,
    snapshot: u64,
    name: Bytes,
    read: v1::Read,
) -> Result<Reply, ObjectError> {
    let present = store.read(name.clone(), v1::Read { attributes: true, ..read.clone() }).await;
    let past = match &present {
        Ok(reply) => Found::new(store, &name, reply)?.past,
        // The damage may be in content that came later.
        Err(ObjectError::Damaged { .. }) => Found::read(store, &name).await?.0.past,
        Err(_) => return present,
    };
    if past.remains().map_or(snapshot > past.since, |remains| remains.has(snapshot)) {
        return present;
    }
    match past.copies.iter().find(|span| span.has(snapshot)) {
        Some(span) if span.damaged => Err(store.damaged(name)),
        Some(span) => match store.read(span.name(&name), read).await? {
            copy if crate::exists(&copy) => Ok(copy),
            _ => Err(store.damaged(name)),
        },
        None => Ok(Reply::default()),
    }
}

/// Copies a snapshot into a namespace that is empty, or has only what an earlier call put there.
pub async fn restore(from: &impl Store, snapshot: u64, to: &impl Store) -> Result<(), ObjectError> {
    let objects = from.list().try_filter(|listed| future::ready(Span::parse(&listed.name).is_none()));
    let copy = |listed: v1::Listed| async move {
        let mut copier = Copier::default();
        while let Some(read) = copier.next_read() {
            let page = read_at(from, snapshot, listed.name.clone(), read).await?;
            copier.write(to, &listed.name, page).await?;
        }
        Ok(())
    };
    objects.try_for_each_concurrent(RESTORES_MAX, copy).await
}
