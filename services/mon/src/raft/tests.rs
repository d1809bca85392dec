use std::sync::Arc;

use cuttle_model::ClusterId;
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::{EntryPayload, StorageError};
use proptest::prelude::*;
use tempfile::TempDir;

use super::disk::{Batch, Contents, Folder};
use super::frame::{self, BLOCK_BYTES};
use super::log::Log;
use super::machine::{Machine, Snapshot, Stamped};
use super::{Entry, LogId, Types, Vote, wire};
use crate::state::Command;
use crate::{Error, FormatError};

struct OnDisk;

impl StoreBuilder<Types, Log, Machine, TempDir> for OnDisk {
    async fn build(&self) -> Result<(TempDir, Log, Machine), StorageError<Types>> {
        let (path, cluster) = (TempDir::new().unwrap(), ClusterId::default());
        let folder = Arc::new(Folder::lock(path.path()).unwrap());
        Ok((
            path,
            Log::start(folder.clone(), Contents::new(cluster)).unwrap(),
            Machine::new(folder, cluster, None),
        ))
    }
}

#[tokio::test]
async fn the_storage_passes_the_suite_of_openraft() {
    Suite::test_all(OnDisk).await.unwrap();
}

fn entry(index: u64, payload: Vec<u8>) -> Entry {
    Entry {
        log_id: LogId::new(Vote::new(1, 1).leader_id, index),
        payload: EntryPayload::Normal(Stamped(payload.into())),
    }
}

/// The log's file after each of three appends, the last of which spans several blocks.
fn log_files() -> Vec<Vec<u8>> {
    let path = TempDir::new().unwrap();
    let mut file = Folder::lock(path.path())
        .unwrap()
        .write_log(&Contents::new(ClusterId::default()).to_batch())
        .unwrap();
    let append = |(index, bytes)| {
        file.append(&Batch {
            entries: vec![wire::encode_entry(&entry(index, vec![7; bytes]))],
            ..Batch::default()
        })
        .unwrap();
        std::fs::read(path.path().join("log")).unwrap()
    };
    [(0, 10), (1, 10), (2, 2 * BLOCK_BYTES)].into_iter().map(append).collect()
}

#[test]
fn a_torn_append_loses_only_itself() {
    let files = log_files();
    let (before, after) = (&files[1], &files[2][..files[2].len() - BLOCK_BYTES]);
    let start = before.len() - BLOCK_BYTES;
    for written in 0..8 {
        let mut file = before.clone();
        file.resize(after.len(), 0);
        for block in (0..3).filter(|block| written >> block & 1 == 1) {
            let range = start + block * BLOCK_BYTES..start + (block + 1) * BLOCK_BYTES;
            file[range.clone()].copy_from_slice(&after[range]);
        }
        assert_eq!(Contents::decode(&file).unwrap().entries.len(), if written == 7 { 3 } else { 2 });
    }
}

#[test]
fn damage_to_a_synced_log_is_never_taken_for_a_torn_tail() {
    let file = log_files().pop().unwrap();
    let whole = Contents::decode(&file).unwrap();
    proptest!(|(block in 0..file.len() / BLOCK_BYTES, offset in 0..80_usize, bit in 0..8_u8, cleared: bool)| {
        let mut file = file.clone();
        file[block * BLOCK_BYTES + offset] ^= 1_u8 << bit;
        if cleared {
            file[block * BLOCK_BYTES..][..BLOCK_BYTES].fill(0);
        }
        let decoded = Contents::decode(&file);
        prop_assert!(decoded == Err(FormatError::Damaged) || decoded.as_ref() == Ok(&whole));
    });
}

#[test]
fn a_newer_format_is_told_from_damage() {
    let mut file = frame::encode(*b"TEST", 0, b"abc");
    file[4] = 2;
    assert_eq!(frame::decode(*b"TEST", &file, 0), Err(FormatError::Damaged));
    let checksum = crc_fast::crc32_iscsi(&file[..27]);
    file[27..31].copy_from_slice(&checksum.to_le_bytes());
    assert_eq!(frame::decode(*b"TEST", &file, 0), Err(FormatError::Version(2)));
}

#[test]
fn an_unknown_command_stops_the_monitor() {
    let mut snapshot = Snapshot::empty(ClusterId::default());
    assert!(snapshot.apply(entry(0, Stamped::new(5, Command::Tick(())).0.to_vec())).is_ok());
    assert_eq!(snapshot.state.map().time, 5);
    // An empty message in field 99.
    assert!(snapshot.apply(entry(1, vec![0x9a, 0x06, 0])).is_err());
}

#[test]
fn a_folder_with_only_one_of_its_files_is_refused() {
    for lost in ["log", "snapshot"] {
        let (path, cluster) = (TempDir::new().unwrap(), ClusterId::default());
        let folder = Folder::lock(path.path()).unwrap();
        let mut snapshot = Snapshot::empty(cluster);
        snapshot.meta.last_log_id = Some(entry(5, Vec::new()).log_id);
        folder.write_snapshot(snapshot.meta.last_log_id, &snapshot.encode()).unwrap();
        folder
            .write_log(&Contents { purged: snapshot.meta.last_log_id, ..Contents::new(cluster) }.to_batch())
            .unwrap();
        assert!(folder.load().is_ok());
        std::fs::remove_file(path.path().join(lost)).unwrap();
        assert!(matches!(folder.load(), Err(Error::Format { path, .. }) if path.ends_with(lost)));
    }
}

proptest! {
    #[test]
    fn arbitrary_bytes_never_panic_a_decoder(bytes: Vec<u8>) {
        prop_assert!(Contents::decode(&bytes).is_err() && Snapshot::decode(&bytes).is_err());
        let _ = Contents::decode(&frame::encode(*b"CMLG", 0, &bytes));
        let _ = Snapshot::decode(&frame::encode(*b"CMSN", 0, &bytes));
        let _ = Snapshot::empty(ClusterId::default()).apply(entry(0, bytes));
    }
}
