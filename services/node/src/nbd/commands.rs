//! Runs one request against the disk.
//!
//! A write is answered only once it is durable, so FUA and flush have nothing left to do, whichever
//! connection they come on.

use std::ops::Range;

use bytes::{BufMut, Bytes};

use super::handshake::Terms;
use super::wire::{self, Failure, Reply, Request, command, flag};
use crate::disk::{Disk, DiskError};

/// Bytes that one block status reply describes. The client asks again for the rest.
const STATUS_SPAN_BYTES_MAX: u64 = 1 << 30;
/// Extents in one block status reply, which keeps it to 64 KiB.
pub const STATUS_EXTENTS_MAX: usize = 8192;

pub async fn execute(disk: &impl Disk, terms: Terms, request: Request, payload: Bytes) -> Reply {
    let result = run(disk, terms, request, payload).await;
    let returns_data = matches!(request.command, command::READ | command::BLOCK_STATUS);
    match result {
        _ if !(terms.structured && returns_data) => Reply::simple(request.cookie, result),
        Ok(data) if request.command == command::READ => {
            Reply::data_chunk(request.cookie, request.offset, data)
        }
        Ok(extents) => Reply::status_chunk(request.cookie, extents),
        Err(failure) => Reply::error_chunk(request.cookie, failure),
    }
}

async fn run(disk: &impl Disk, terms: Terms, request: Request, payload: Bytes) -> Result<Bytes, Failure> {
    check(disk, terms, request)?;
    let (offset, length) = (request.offset, u64::from(request.length));
    // The rarer commands are boxed, so that a read does not allocate room for their state.
    match request.command {
        command::READ => return Ok(disk.read(offset, request.length as usize).await?),
        command::WRITE => disk.write(offset, payload).await?,
        // Volumes are thin and space cannot be reserved, so NO_HOLE changes nothing.
        command::TRIM | command::WRITE_ZEROES => Box::pin(disk.zero(offset, length)).await?,
        command::BLOCK_STATUS => {
            let span = offset..offset + length.min(STATUS_SPAN_BYTES_MAX);
            let limit = if request.flags & flag::ONE_EXTENT == 0 { STATUS_EXTENTS_MAX } else { 1 };
            return Ok(encode_extents(&Box::pin(disk.allocated(span.clone())).await?, span, limit));
        }
        _ => {}
    }
    Ok(Bytes::new())
}

fn check(disk: &impl Disk, terms: Terms, request: Request) -> Result<(), Failure> {
    let (own_flags, writes, past_the_end) = match request.command {
        command::READ if request.length <= wire::PAYLOAD_BYTES_MAX => {
            (flag::DO_NOT_FRAGMENT, false, Failure::Invalid)
        }
        command::WRITE => (0, true, Failure::NoSpace),
        command::WRITE_ZEROES => (flag::NO_HOLE | flag::FAST_ZERO, true, Failure::NoSpace),
        command::TRIM => (0, true, Failure::Invalid),
        command::BLOCK_STATUS if terms.allocation => (flag::ONE_EXTENT, false, Failure::Invalid),
        command::FLUSH if request.flags & !flag::FUA == 0 => return Ok(()),
        _ => return Err(Failure::Invalid),
    };
    if request.flags & !(own_flags | flag::FUA) != 0 || request.length == 0 {
        Err(Failure::Invalid)
    } else if writes && disk.is_read_only() {
        Err(Failure::NotPermitted)
    } else if request.offset.checked_add(request.length.into()).is_none_or(|end| end > disk.size()) {
        Err(past_the_end)
    } else {
        Ok(())
    }
}

/// Describes `span` from its start, as at most `limit` pairs of length and state.
fn encode_extents(allocated: &[Range<u64>], span: Range<u64>, limit: usize) -> Bytes {
    let edges = allocated.iter().flat_map(|data| [(data.start, wire::STATE_HOLE_AND_ZERO), (data.end, 0)]);
    let (mut position, mut encoded) = (span.start, Vec::new());
    for (edge, state) in edges.chain([(span.end, wire::STATE_HOLE_AND_ZERO)]) {
        let edge = edge.min(span.end);
        if edge > position && encoded.len() < limit * 8 {
            encoded.put_u32((edge - position) as u32);
            encoded.put_u32(state);
            position = edge;
        }
    }
    encoded.into()
}

impl From<DiskError> for Failure {
    fn from(error: DiskError) -> Self {
        match error {
            DiskError::Full => Self::NoSpace,
            DiskError::Failed => Self::Io,
        }
    }
}
