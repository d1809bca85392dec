//! Deletes data that nothing uses.
//!
//! Invariant: in a bucket that exists, data is deleted only after its loose row has been doomed, which nothing
//! undoes. A row goes only after its data, so any gateway can go on where another stopped.

use cuttle_client::ObjectError;
use futures::{StreamExt, TryStreamExt, stream};

use crate::draft::Draft;
use crate::index::{Attempt, Fault, Guard, Index, Purpose};
use crate::list::Versions;
use crate::multipart::scan_parts;
use crate::rows::{Key, Table};
use crate::stored::{Blob, Data, Fate, Loose, OpenUpload, PartSet, now};

/// Loose rows being collected, and chunks being deleted for each.
const ROWS_AT_ONCE: usize = 8;
const CHUNKS_AT_ONCE: usize = 8;
/// Few enough that their rows can be removed in one write, however long the key.
const PARTS_AT_ONCE: usize = 256;

/// Erases the loose data that is due. Returns whether there was no other.
pub async fn collect(index: &Index) -> Attempt<bool> {
    let rows = stream::try_unfold(index.scan_all(Guard::NONE, Table::Loose), |mut scan| async move {
        Ok(scan.next::<Loose>().await?.map(|row| (row, scan)))
    });
    let erased =
        rows.map_ok(|(key, loose)| erase_if_due(index, key, loose)).try_buffer_unordered(ROWS_AT_ONCE);
    erased.try_fold(true, |all, erased| async move { Ok(all && erased) }).await
}

async fn erase_if_due(index: &Index, key: Key, loose: Loose) -> Attempt<bool> {
    let Some(data) = loose.data.as_ref().filter(|_| loose.due <= now()) else { return Ok(false) };
    let row = key.loose(data.id());
    let rows = vec![row.clone()];
    let doom = move |draft: &mut Draft| {
        let Some(loose) = draft.get::<Loose>(&row)?.filter(|loose| loose.due <= now()) else {
            return Ok(None);
        };
        let doomed = Loose { fate: Fate::Doomed.into(), ..loose };
        draft.set(row.clone(), &doomed)?;
        Ok(Some(doomed))
    };
    let doomed = match loose.is(Fate::Doomed) {
        true => Some(loose),
        false => index.change(Guard::NONE, Purpose::Free, &key, rows, doom).await?,
    };
    let Some(doomed) = doomed else { return Ok(false) };
    erase(index, &key, doomed).await.map(|()| true)
}

/// Deletes the data of a doomed row, and then the row.
pub async fn erase(index: &Index, key: &Key, doomed: Loose) -> Attempt<()> {
    assert!(doomed.is(Fate::Doomed), "erasing data that may be in use");
    let Some(data) = &doomed.data else { return Ok(()) };
    match data {
        Data::Blob(blob) => delete_chunks(index, *blob).await?,
        Data::Parts(spared) => delete_parts(index, key, spared).await?,
    }
    let row = key.loose(data.id());
    let rows = vec![row.clone()];
    // It may by now stand for more: for all of an upload's parts, rather than those that were left over.
    let remove = move |draft: &mut Draft| match draft.get::<Loose>(&row)? {
        Some(loose) if loose == doomed => draft.remove(row.clone()),
        _ => Ok(()),
    };
    index.change(Guard::NONE, Purpose::Free, key, rows, remove).await
}

pub async fn delete_chunks(index: &Index, blob: Blob) -> Attempt<()> {
    let deletes = stream::iter(0..blob.chunks()).map(|number| async move {
        match index.chunks().delete(blob.chunk_name(number)).await {
            Ok(_) | Err(ObjectError::NoPool) => Ok(()),
            Err(error) => Err(error.into()),
        }
    });
    deletes.buffer_unordered(CHUNKS_AT_ONCE).try_collect().await
}

async fn delete_parts(index: &Index, key: &Key, spared: &PartSet) -> Attempt<()> {
    let mut above = 0;
    loop {
        let parts = scan_parts(index, Guard::NONE, key, spared.upload, above, PARTS_AT_ONCE).await?;
        let Some(last) = parts.last() else { return Ok(()) };
        above = last.number;
        let mut rows = Vec::new();
        for part in parts {
            if !spared.has(part.number) {
                delete_chunks(index, part.blob).await?;
                rows.push(key.part(spared.upload, part.number));
            }
        }
        let remove = move |draft: &mut Draft| rows.iter().try_for_each(|row| draft.remove(row.clone()));
        index.change(Guard::NONE, Purpose::Free, key, Vec::new(), remove).await?;
    }
}

/// Erases a bucket that has no record. Returns false if some of its data still has readers or writers.
pub async fn erase_bucket(index: &Index) -> Attempt<bool> {
    match erase_contents(index).await {
        Ok(false) => Ok(false),
        // Shards are missing only if their contents were erased before, or if there never were any.
        Ok(true) | Err(Fault::Stale) => index.remove_all().await.map(|()| true),
        Err(fault) => Err(fault),
    }
}

async fn erase_contents(index: &Index) -> Attempt<bool> {
    index.announce_erasure().await?;
    let mut uploads = index.scan_all(Guard::NONE, Table::Uploads);
    while let Some((key, OpenUpload { id, .. })) = uploads.next().await? {
        delete_parts(index, &key, &PartSet::new(id, [])).await?;
    }
    let scan = |table| index.scan_all(Guard::NONE, table);
    let mut versions = Versions::new(scan(Table::Heads), scan(Table::Versions));
    while let Some((key, found)) = versions.next().await? {
        match found.entry.data {
            Some(Data::Blob(blob)) => delete_chunks(index, blob).await?,
            Some(Data::Parts(set)) => delete_parts(index, &key, &PartSet::new(set.upload, [])).await?,
            None => {}
        }
    }
    collect(index).await
}
