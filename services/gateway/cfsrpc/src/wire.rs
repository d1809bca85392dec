//! The frames of CFSRPC. Every number is little-endian.

use std::io;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use cuttle_model::limits::STRIPE_BYTES;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt};

pub const PORT: u16 = 9011;
/// The protocol's version, the program's number and the program's version.
pub const VERSIONS: [u32; 3] = [1, 1, 1];
/// The smallest chunk size that is announced, and the largest file that `open` returns.
pub const OBJECT_BYTES: u64 = STRIPE_BYTES;
/// Bytes of JSON in a request, and in a reply.
pub const ARGUMENTS_BYTES_MAX: u32 = 64 << 10;
pub const ANSWER_BYTES_MAX: u32 = 64 << 20;

/// Which of a server's queues a request joins.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Task {
    Metadata = 0,
    Receive = 1,
    Send = 2,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Operation {
    Mount = 0x1,
    Unmount = 0x2,
    Upload = 0x4,
    Download = 0x8,
    Open = 0x10,
    Delete = 0x20,
    Move = 0x40,
    Mkdir = 0x80,
    Rmdir = 0x100,
    Opendir = 0x200,
    Restore = 0x400,
    Search = 0x800,
    Watch = 0x1000,
    Stat = 0x2000,
    Copy = 0x4000,
}

/// A reply's result: as a byte, and by name in its JSON.
#[derive(Clone, Copy, Debug, Default, Deserialize, Eq, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Outcome {
    #[default]
    Ok = 0,
    Invalid = 1,
    Version = 2,
    TooLarge = 3,
    Sequence = 4,
    Unauthenticated = 5,
    Denied = 6,
    NotFound = 7,
    Conflict = 8,
    Changed = 9,
    Offset = 10,
    Quota = 11,
    Busy = 12,
    Unavailable = 13,
    #[serde(other)]
    Failed = 14,
}

impl Operation {
    pub fn from_bit(bit: u32) -> Option<Self> {
        use Operation::*;
        let all = [
            Mount, Unmount, Upload, Download, Open, Delete, Move, Mkdir, Rmdir, Opendir, Restore, Search,
            Watch, Stat, Copy,
        ];
        all.into_iter().find(|&operation| operation as u32 == bit)
    }

    pub fn task(self) -> Task {
        match self {
            Self::Upload => Task::Receive,
            Self::Download | Self::Open => Task::Send,
            _ => Task::Metadata,
        }
    }
}

/// A request, up to its data.
#[derive(Clone, Eq, PartialEq)]
pub struct Request {
    pub id: u32,
    pub task: u8,
    pub token: [u8; 16],
    pub operation: u32,
    pub arguments: Bytes,
    pub data_bytes: u32,
}

/// After one of these, the stream cannot be followed.
#[derive(Debug, thiserror::Error)]
pub enum FrameError {
    #[error(
        "this server speaks protocol, program and version {VERSIONS:?}, not {found:?}; upgrade the older side"
    )]
    Version { id: u32, found: [u32; 3] },
    #[error("a request may have {limit} bytes of {what}, not {found}; send less at a time")]
    TooLarge { id: u32, what: &'static str, found: u32, limit: u32 },
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Request {
    pub fn encode(&self) -> Vec<u8> {
        let mut frame = Vec::with_capacity(64 + self.arguments.len());
        frame.put_u32_le(self.id);
        VERSIONS.iter().for_each(|&number| frame.put_u32_le(number));
        frame.put_u8(self.task);
        frame.put_slice(&self.token);
        frame.put_u32_le(self.operation);
        frame.put_u32_le(self.arguments.len() as u32);
        frame.put_slice(&self.arguments);
        frame.put_u32_le(self.data_bytes);
        frame
    }

    /// Refuses a version or a length as soon as it has read it.
    pub async fn read(stream: &mut (impl AsyncRead + Unpin), data_max: u32) -> Result<Self, FrameError> {
        let mut head = read_exactly(stream, 16).await?;
        let (id, found) = (head.get_u32_le(), [(); 3].map(|()| head.get_u32_le()));
        if found != VERSIONS {
            return Err(FrameError::Version { id, found });
        }
        let within = |what, found, limit| match found <= limit {
            true => Ok(found),
            false => Err(FrameError::TooLarge { id, what, found, limit }),
        };
        let mut head = read_exactly(stream, 25).await?;
        let (task, token, operation) = (head.get_u8(), head.get_u128_le().to_le_bytes(), head.get_u32_le());
        let length = within("arguments", head.get_u32_le(), ARGUMENTS_BYTES_MAX)?;
        let arguments = read_exactly(stream, length as usize).await?;
        let data_bytes = within("data", stream.read_u32_le().await?, data_max)?;
        Ok(Self { id, task, token, operation, arguments, data_bytes })
    }
}

impl std::fmt::Debug for Request {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Request")
            .field("id", &self.id)
            .field("operation", &self.operation)
            .finish_non_exhaustive()
    }
}

/// A reply, up to its data.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Reply {
    pub id: u32,
    pub result: u8,
    pub answer: Bytes,
    pub data_bytes: u32,
}

impl Reply {
    pub fn encode(&self) -> Vec<u8> {
        let mut frame = Vec::with_capacity(16 + self.answer.len());
        frame.put_u32_le(self.id);
        frame.put_u8(self.result);
        frame.put_u32_le(self.answer.len() as u32);
        frame.put_slice(&self.answer);
        frame.put_u32_le(self.data_bytes);
        frame
    }

    pub async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        let mut head = read_exactly(stream, 9).await?;
        let (id, result, length) = (head.get_u32_le(), head.get_u8(), head.get_u32_le());
        if length > ANSWER_BYTES_MAX {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "a reply is too large for CFSRPC"));
        }
        let answer = read_exactly(stream, length as usize).await?;
        Ok(Self { id, result, answer, data_bytes: stream.read_u32_le().await? })
    }
}

/// Reads into memory that is not zeroed first.
pub(crate) async fn read_exactly(stream: &mut (impl AsyncRead + Unpin), length: usize) -> io::Result<Bytes> {
    let mut buffer = BytesMut::with_capacity(length).limit(length);
    while buffer.has_remaining_mut() {
        if stream.read_buf(&mut buffer).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    Ok(buffer.into_inner().freeze())
}

#[cfg(test)]
mod tests {
    use futures::executor::block_on;
    use proptest::prelude::*;

    use super::*;

    fn request() -> Request {
        let token = std::array::from_fn(|index| index as u8);
        Request { id: 0x0102, task: 1, token, operation: 4, arguments: "{}".into(), data_bytes: 3 }
    }

    #[test]
    fn frames_have_the_documented_bytes() {
        let token: Vec<u8> = (0..16).collect();
        let head = [2, 1, 0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 1];
        let frame = [&head, &token[..], &[4, 0, 0, 0, 2, 0, 0, 0], b"{}", &[3, 0, 0, 0]].concat();
        assert_eq!(request().encode(), frame);
        assert_eq!(block_on(Request::read(&mut &frame[..], 3)).unwrap(), request());
        let reply = Reply { id: 7, result: 11, answer: "{}".into(), data_bytes: 256 };
        assert_eq!(reply.encode(), b"\x07\0\0\0\x0b\x02\0\0\0{}\0\x01\0\0");
        assert_eq!(block_on(Reply::read(&mut &reply.encode()[..])).unwrap(), reply);
    }

    #[test]
    fn a_version_or_length_is_refused_before_what_follows_it_has_come() {
        let read = |place: usize, end: usize| {
            let mut frame = request().encode();
            frame[place] = 0xff;
            block_on(Request::read(&mut &frame[..end], 3)).unwrap_err()
        };
        for place in [4, 8, 12] {
            assert!(matches!(read(place, 16), FrameError::Version { id: 0x0102, .. }));
        }
        assert!(matches!(read(40, 41), FrameError::TooLarge { what: "arguments", .. }));
        assert!(matches!(read(43, 47), FrameError::TooLarge { what: "data", .. }));
    }

    proptest! {
        #[test]
        fn garbled_frames_are_refused_or_read_back_alike(place in 0..47_usize, byte: u8, end in 0..=47_usize) {
            let mut frame = request().encode();
            frame[place] = byte;
            if let Ok(read) = block_on(Request::read(&mut &frame[..end], 1 << 20)) {
                prop_assert!(frame.starts_with(&read.encode()));
            }
        }
    }
}
