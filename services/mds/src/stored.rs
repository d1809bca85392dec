//! The values that a metadata server stores, as protobuf, and the frames of its journal.
//!
//! Invariant: [`FORMAT`] rises with anything that an older server must not ignore. It is in every frame
//! and in the journal's head, which a server reads before all else.

use bytes::{Buf, Bytes};
use cuttle_proto::fs::{FileLock, Inode};
use prost::Message;

use crate::key::Key;

pub const FORMAT: u32 = 1;
/// A frame never spans two segments.
pub const SEGMENT_BYTES: u64 = 4 << 20;
/// `format: u32 | length: u32`, little-endian. So many bytes of length-delimited [`Record`]s follow.
const FRAME_HEADER_BYTES: usize = 8;

/// A key with its new value, or with none if it is removed.
pub type Update = (Key, Option<Bytes>);

#[derive(Clone, Debug, Eq, PartialEq, thiserror::Error)]
pub enum FormatError {
    #[error("its metadata has format {0}, and this server knows only {FORMAT}; upgrade the server")]
    Newer(u32),
    #[error("its {0} is damaged; restore the volume from a backup")]
    Damaged(&'static str),
}

#[derive(Clone, Message, PartialEq)]
pub struct Node {
    /// Its `reach` is the true one, which only `writer` is shown.
    #[prost(message, required, tag = 1)]
    pub inode: Inode,
    /// The session that may have written between the size and the reach. 0 if a truncation left data there.
    #[prost(fixed64, tag = 2)]
    pub writer: u64,
    /// Whether a directory has ever had an entry, and so may have an object.
    #[prost(bool, tag = 3)]
    pub filled: bool,
    /// The last serial given to a fragment. While it is 0, the directory is the one fragment 0.
    #[prost(uint32, tag = 4)]
    pub last_serial: u32,
}

#[derive(Clone, Copy, Message, PartialEq)]
pub struct Totals {
    #[prost(uint64, tag = 1)]
    pub last_inode: u64,
    #[prost(uint64, tag = 2)]
    pub inodes: u64,
    #[prost(uint64, tag = 3)]
    pub used_bytes: u64,
}

#[derive(Clone, Message, PartialEq)]
pub struct SessionRecord {
    /// The sequence of its last deferred change.
    #[prost(uint64, tag = 1)]
    pub applied: u64,
    /// The inode numbers that it has yet to use, oldest first.
    #[prost(message, repeated, tag = 2)]
    pub reservations: Vec<Reservation>,
    #[prost(string, tag = 3)]
    pub owner: String,
    #[prost(bool, tag = 4)]
    pub read_only: bool,
    #[prost(string, tag = 5)]
    pub exclusive: String,
    /// As in its `Hello`.
    #[prost(uint32, tag = 6)]
    pub timeout_milliseconds: u32,
    /// As in its `Hello`.
    #[prost(uint64, tag = 7)]
    pub last_eviction: u64,
}

#[derive(Clone, Copy, Message, PartialEq)]
pub struct Reservation {
    #[prost(uint64, tag = 1)]
    pub next: u64,
    #[prost(uint64, tag = 2)]
    pub end: u64,
}

/// What a call changed, from which a repeat is answered.
#[derive(Clone, Message, PartialEq)]
pub struct Outcome {
    /// Counts the session's outcomes.
    #[prost(uint64, tag = 1)]
    pub serial: u64,
    #[prost(uint64, tag = 2)]
    pub call: u64,
    #[prost(uint64, tag = 3)]
    pub created: u64,
    #[prost(uint64, repeated, tag = 4)]
    pub altered: Vec<u64>,
}

#[derive(Clone, Message, PartialEq)]
pub struct LockList {
    #[prost(message, repeated, tag = 1)]
    pub locks: Vec<HeldLock>,
}

#[derive(Clone, Copy, Message, PartialEq)]
pub struct HeldLock {
    #[prost(fixed64, tag = 1)]
    pub session: u64,
    #[prost(message, required, tag = 2)]
    pub lock: FileLock,
}

/// A range of bytes to erase in each of a run of files.
#[derive(Clone, Copy, Message, PartialEq)]
pub struct Erasure {
    #[prost(uint64, tag = 1)]
    pub inode: u64,
    #[prost(uint64, tag = 2)]
    pub inodes: u64,
    #[prost(uint64, tag = 3)]
    pub from: u64,
    #[prost(uint64, tag = 4)]
    pub until: u64,
    /// The objects are probably absent, which a read finds out more cheaply than a removal.
    #[prost(bool, tag = 5)]
    pub unlikely: bool,
}

#[derive(Clone, Copy, Eq, Message, Ord, PartialEq, PartialOrd)]
pub struct Position {
    #[prost(uint64, tag = 1)]
    pub segment: u64,
    #[prost(uint64, tag = 2)]
    pub offset: u64,
}

/// The object `head`. It is absent until the first write-back.
#[derive(Clone, Copy, Message, PartialEq)]
pub struct Head {
    #[prost(uint32, tag = 1)]
    pub format: u32,
    /// The tables hold every change before this.
    #[prost(message, required, tag = 2)]
    pub start: Position,
    /// No segment below this one is left.
    #[prost(uint64, tag = 3)]
    pub trimmed: u64,
}

/// The value of the monitors' record `mds/server/INCARNATION`.
#[derive(Clone, Message, PartialEq)]
pub struct Registration {
    /// Drawn at each start.
    #[prost(fixed64, tag = 1)]
    pub incarnation: u64,
    #[prost(string, tag = 2)]
    pub name: String,
    #[prost(string, tag = 3)]
    pub address: String,
}

/// The value of the monitors' record `mds/volume/NAMESPACE`, whose holding is the volume's metadata.
#[derive(Clone, Message, PartialEq)]
pub struct Assignment {
    /// The incarnation that took it last.
    #[prost(fixed64, tag = 1)]
    pub server: u64,
}

#[derive(Message)]
struct Record {
    #[prost(bytes = "bytes", tag = 1)]
    key: Bytes,
    #[prost(bytes = "bytes", optional, tag = 2)]
    value: Option<Bytes>,
}

/// A frame that is being filled.
#[derive(Default)]
pub struct Frame(Vec<u8>);

pub fn encode(value: &impl Message) -> Option<Bytes> {
    Some(value.encode_to_vec().into())
}

impl Frame {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn push(&mut self, key: &Key, value: Option<Bytes>) {
        self.0.resize(self.0.len().max(FRAME_HEADER_BYTES), 0);
        let record = Record { key: key.bytes().clone(), value };
        record.encode_length_delimited(&mut self.0).expect("a vector grows");
    }

    /// Nothing if it has no records.
    pub fn seal(mut self) -> Option<Bytes> {
        let length = self.0.len().checked_sub(FRAME_HEADER_BYTES)? as u32;
        self.0[..FRAME_HEADER_BYTES].copy_from_slice([FORMAT, length].map(u32::to_le_bytes).as_flattened());
        Some(self.0.into())
    }
}

/// Decodes whole frames. Each was one atomic write, so a short one is damage and never a torn tail.
pub fn decode_frames(mut frames: &[u8], updates: &mut Vec<Update>) -> Result<(), FormatError> {
    const DAMAGED: FormatError = FormatError::Damaged("journal");
    while !frames.is_empty() {
        check_format(frames.try_get_u32_le().map_err(|_| DAMAGED)?, "journal")?;
        let length = frames.try_get_u32_le().map_err(|_| DAMAGED)?;
        let mut records = frames.split_off(..length as usize).ok_or(DAMAGED)?;
        while !records.is_empty() {
            let Record { key, value } = Record::decode_length_delimited(&mut records).map_err(|_| DAMAGED)?;
            updates.push((Key::parse(&key).ok_or(DAMAGED)?, value));
        }
    }
    Ok(())
}

pub fn check_format(format: u32, what: &'static str) -> Result<(), FormatError> {
    match format {
        0 => Err(FormatError::Damaged(what)),
        1..=FORMAT => Ok(()),
        _ => Err(FormatError::Newer(format)),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const FRAME: &[u8] = b"\x01\0\0\0\x1d\0\0\0\
        \x0f\x0a\x0ai\0\0\0\0\0\0\0\x02\0\x12\x01v\
        \x0c\x0a\x0ai\0\0\0\0\0\0\0\x03\0";

    #[test]
    fn a_stored_frame_never_changes_and_a_newer_one_is_refused() {
        let updates = vec![(Key::inode(2), Some("v".into())), (Key::inode(3), None)];
        let mut frame = Frame::default();
        updates.iter().for_each(|(key, value)| frame.push(key, value.clone()));
        assert_eq!(frame.seal().unwrap(), FRAME);
        let mut decoded = Vec::new();
        decode_frames(FRAME, &mut decoded).unwrap();
        assert_eq!(decoded, updates);
        assert_eq!(decode_frames(b"\x02\0\0\0\0\0\0\0", &mut decoded), Err(FormatError::Newer(2)));
    }

    proptest! {
        #[test]
        fn a_cut_frame_is_refused_and_no_bytes_panic(cut in 1..FRAME.len(), noise: Vec<u8>) {
            prop_assert!(decode_frames(&FRAME[..cut], &mut Vec::new()).is_err());
            let (garbled, mut updates) = ([&FRAME[..cut], &noise].concat(), Vec::new());
            let _ = decode_frames(&garbled, &mut updates);
            prop_assert!(updates.len() < garbled.len());
        }
    }
}
