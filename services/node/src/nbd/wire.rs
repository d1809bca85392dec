//! The bytes of the NBD protocol, all big-endian. Decoding never indexes and never allocates by a
//! length that it has not checked.

use bytes::{Buf, BufMut, Bytes};

pub const GREETING_MAGIC: u64 = u64::from_be_bytes(*b"NBDMAGIC");
pub const OPTION_MAGIC: u64 = u64::from_be_bytes(*b"IHAVEOPT");
pub const OPTION_REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
pub const REQUEST_MAGIC: u32 = 0x2560_9513;
pub const SIMPLE_REPLY_MAGIC: u32 = 0x6744_6698;
pub const CHUNK_MAGIC: u32 = 0x668e_33ef;

/// Bytes that one request may read or write: what clients assume when they do not ask.
pub const PAYLOAD_BYTES_MAX: u32 = 32 << 20;

/// The one metadata context, and the id that its replies carry.
pub const ALLOCATION_CONTEXT: &[u8] = b"base:allocation";
pub const ALLOCATION_CONTEXT_ID: u32 = 1;
/// The state of an extent that takes no space and reads as zeroes.
pub const STATE_HOLE_AND_ZERO: u32 = 0b11;

pub mod command {
    pub const READ: u16 = 0;
    pub const WRITE: u16 = 1;
    pub const DISCONNECT: u16 = 2;
    pub const FLUSH: u16 = 3;
    pub const TRIM: u16 = 4;
    pub const WRITE_ZEROES: u16 = 6;
    pub const BLOCK_STATUS: u16 = 7;
}

pub mod flag {
    pub const FUA: u16 = 1 << 0;
    pub const NO_HOLE: u16 = 1 << 1;
    pub const DO_NOT_FRAGMENT: u16 = 1 << 2;
    pub const ONE_EXTENT: u16 = 1 << 3;
    pub const FAST_ZERO: u16 = 1 << 4;
}

pub mod chunk {
    pub const DONE: u16 = 1;
    pub const DATA: u16 = 1;
    pub const BLOCK_STATUS: u16 = 5;
    pub const ERROR: u16 = (1 << 15) | 1;
}

/// The protocol's own error numbers, which happen to be Linux's.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Failure {
    NotPermitted = 1,
    Io = 5,
    Invalid = 22,
    NoSpace = 28,
}

/// Why a connection was ended.
#[derive(Debug, thiserror::Error)]
pub enum Violation {
    #[error("it sent bytes that are not NBD")]
    Magic,
    #[error("it does not speak fixed newstyle, or set unknown flags ({0:#x})")]
    Flags(u32),
    #[error("it sent {length} bytes where the limit is {limit}")]
    TooLong { length: u32, limit: u32 },
    #[error("it asked for an export that is not served here")]
    Export,
    #[error("it did not finish the handshake in time")]
    Slow,
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Request {
    pub flags: u16,
    pub command: u16,
    pub cookie: u64,
    pub offset: u64,
    pub length: u32,
}

impl Request {
    pub const BYTES: usize = 28;

    pub fn decode(header: &[u8; Self::BYTES]) -> Result<Self, Violation> {
        let mut fields = &header[..];
        if fields.get_u32() != REQUEST_MAGIC {
            return Err(Violation::Magic);
        }
        let request = Self {
            flags: fields.get_u16(),
            command: fields.get_u16(),
            cookie: fields.get_u64(),
            offset: fields.get_u64(),
            length: fields.get_u32(),
        };
        if request.payload_bytes() > PAYLOAD_BYTES_MAX as usize {
            return Err(Violation::TooLong { length: request.length, limit: PAYLOAD_BYTES_MAX });
        }
        Ok(request)
    }

    /// The bytes that follow the header.
    pub fn payload_bytes(&self) -> usize {
        if self.command == command::WRITE { self.length as usize } else { 0 }
    }
}

/// A whole reply. The head is inline and the body is shared, so making one copies no data.
pub struct Reply {
    head: [u8; Self::HEAD_BYTES_MAX],
    head_bytes: usize,
    body: Bytes,
}

impl Reply {
    const HEAD_BYTES_MAX: usize = 28;

    pub fn simple(cookie: u64, result: Result<Bytes, Failure>) -> Self {
        let error = result.as_ref().err().map_or(0, |failure| *failure as u32);
        Self::new(result.unwrap_or_default(), |head| {
            head.put_u32(SIMPLE_REPLY_MAGIC);
            head.put_u32(error);
            head.put_u64(cookie);
        })
    }

    pub fn data_chunk(cookie: u64, offset: u64, data: Bytes) -> Self {
        Self::chunk(cookie, chunk::DATA, &offset.to_be_bytes(), data)
    }

    pub fn status_chunk(cookie: u64, extents: Bytes) -> Self {
        Self::chunk(cookie, chunk::BLOCK_STATUS, &ALLOCATION_CONTEXT_ID.to_be_bytes(), extents)
    }

    pub fn error_chunk(cookie: u64, failure: Failure) -> Self {
        let empty_message = Bytes::from_static(&[0; 2]);
        Self::chunk(cookie, chunk::ERROR, &(failure as u32).to_be_bytes(), empty_message)
    }

    fn chunk(cookie: u64, kind: u16, prefix: &[u8], body: Bytes) -> Self {
        let length = (prefix.len() + body.len()) as u32;
        Self::new(body, |head| {
            head.put_u32(CHUNK_MAGIC);
            head.put_u16(chunk::DONE);
            head.put_u16(kind);
            head.put_u64(cookie);
            head.put_u32(length);
            head.put_slice(prefix);
        })
    }

    fn new(body: Bytes, fill: impl FnOnce(&mut &mut [u8])) -> Self {
        let mut head = [0; Self::HEAD_BYTES_MAX];
        let mut rest = &mut head[..];
        fill(&mut rest);
        let head_bytes = Self::HEAD_BYTES_MAX - rest.len();
        Self { head, head_bytes, body }
    }

    pub fn parts(&self) -> [&[u8]; 2] {
        [&self.head[..self.head_bytes], &self.body]
    }

    pub fn bytes(&self) -> usize {
        self.head_bytes + self.body.len()
    }
}
