//! The fixed newstyle handshake: options are answered one by one until the client chooses the export.

use bytes::{Buf, BufMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::wire::{self, Violation};

/// Bytes in one option. The protocol's strings end at 4 KiB, and an option holds a few.
const OPTION_BYTES_MAX: u32 = 64 << 10;
/// Smaller or unaligned writes work, but cost the store a read.
const PREFERRED_BLOCK_BYTES: u32 = 4096;

const FIXED_NEWSTYLE: u16 = 1 << 0;
const NO_ZEROES: u16 = 1 << 1;

pub mod option {
    pub const EXPORT_NAME: u32 = 1;
    pub const ABORT: u32 = 2;
    pub const LIST: u32 = 3;
    pub const INFO: u32 = 6;
    pub const GO: u32 = 7;
    pub const STRUCTURED_REPLY: u32 = 8;
    pub const LIST_META_CONTEXT: u32 = 9;
    pub const SET_META_CONTEXT: u32 = 10;
}

pub mod answer {
    pub const ACK: u32 = 1;
    pub const SERVER: u32 = 2;
    pub const INFO: u32 = 3;
    pub const META_CONTEXT: u32 = 4;
    pub const UNSUPPORTED: u32 = (1 << 31) | 1;
    pub const INVALID: u32 = (1 << 31) | 3;
    pub const UNKNOWN_EXPORT: u32 = (1 << 31) | 6;
}

mod info {
    pub const EXPORT: u16 = 0;
    pub const NAME: u16 = 1;
    pub const BLOCK_SIZE: u16 = 3;
}

mod can {
    pub const HAS_FLAGS: u16 = 1 << 0;
    pub const ONLY_READ: u16 = 1 << 1;
    pub const FLUSH: u16 = 1 << 2;
    pub const FUA: u16 = 1 << 3;
    pub const TRIM: u16 = 1 << 5;
    pub const WRITE_ZEROES: u16 = 1 << 6;
    pub const AVOID_FRAGMENTS: u16 = 1 << 7;
    pub const MULTI_CONNECT: u16 = 1 << 8;
    pub const FAST_ZERO: u16 = 1 << 11;
}

/// What is on offer. It answers to its name and to the empty, default name.
#[derive(Clone, Copy)]
pub struct Export<'a> {
    pub name: &'a str,
    pub size: u64,
    pub read_only: bool,
}

/// What the client chose.
#[derive(Clone, Copy, Debug, Default)]
pub struct Terms {
    pub structured: bool,
    pub allocation: bool,
}

/// Returns `None` when the client only looked.
pub async fn negotiate(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    export: Export<'_>,
) -> Result<Option<Terms>, Violation> {
    let mut greeting = Vec::new();
    greeting.put_u64(wire::GREETING_MAGIC);
    greeting.put_u64(wire::OPTION_MAGIC);
    greeting.put_u16(FIXED_NEWSTYLE | NO_ZEROES);
    stream.write_all(&greeting).await?;

    let flags = stream.read_u32().await?;
    if flags & !u32::from(NO_ZEROES) != u32::from(FIXED_NEWSTYLE) {
        return Err(Violation::Flags(flags));
    }
    let mut haggle = Haggle::new(export, flags & u32::from(NO_ZEROES) == 0);
    loop {
        if stream.read_u64().await? != wire::OPTION_MAGIC {
            return Err(Violation::Magic);
        }
        let (option, length) = (stream.read_u32().await?, stream.read_u32().await?);
        if length > OPTION_BYTES_MAX {
            return Err(Violation::TooLong { length, limit: OPTION_BYTES_MAX });
        }
        let mut data = vec![0; length as usize];
        stream.read_exact(&mut data).await?;
        let next = haggle.handle(option, &data)?;
        stream.write_all(&std::mem::take(&mut haggle.output)).await?;
        match next {
            Next::Haggle => {}
            Next::Transmit => return Ok(Some(haggle.terms)),
            Next::Close => return Ok(None),
        }
    }
}

pub enum Next {
    Haggle,
    Transmit,
    Close,
}

/// The handshake without its I/O.
pub struct Haggle<'a> {
    export: Export<'a>,
    padded: bool,
    terms: Terms,
    output: Vec<u8>,
}

impl<'a> Haggle<'a> {
    pub fn new(export: Export<'a>, padded: bool) -> Self {
        Self { export, padded, terms: Terms::default(), output: Vec::new() }
    }

    pub fn handle(&mut self, option: u32, data: &[u8]) -> Result<Next, Violation> {
        let result = match option {
            // The oldest way in has no reply for an error.
            option::EXPORT_NAME => {
                self.check_name(data).map_err(|_| Violation::Export)?;
                self.output.extend(self.size_and_flags());
                self.output.put_bytes(0, if self.padded { 124 } else { 0 });
                return Ok(Next::Transmit);
            }
            option::ABORT => Ok(Next::Close),
            option::LIST | option::STRUCTURED_REPLY if !data.is_empty() => Err(answer::INVALID),
            option::LIST => {
                let name = self.export.name.as_bytes();
                self.answer(option, answer::SERVER, &[&(name.len() as u32).to_be_bytes(), name]);
                Ok(Next::Haggle)
            }
            option::STRUCTURED_REPLY => {
                self.terms.structured = true;
                Ok(Next::Haggle)
            }
            option::INFO => self.describe(option, data).map(|()| Next::Haggle),
            option::GO => self.describe(option, data).map(|()| Next::Transmit),
            option::LIST_META_CONTEXT | option::SET_META_CONTEXT => {
                self.match_contexts(option, data).map(|()| Next::Haggle)
            }
            _ => Err(answer::UNSUPPORTED),
        };
        self.answer(option, result.as_ref().err().copied().unwrap_or(answer::ACK), &[]);
        Ok(result.unwrap_or(Next::Haggle))
    }

    fn describe(&mut self, option: u32, mut data: &[u8]) -> Result<(), u32> {
        let name = take_string(&mut data)?;
        let count = data.try_get_u16().map_err(|_| answer::INVALID)?;
        if data.len() != usize::from(count) * 2 {
            return Err(answer::INVALID);
        }
        self.check_name(name)?;
        self.answer(option, answer::INFO, &[&info::EXPORT.to_be_bytes(), &self.size_and_flags()]);
        let sizes = [1, PREFERRED_BLOCK_BYTES, wire::PAYLOAD_BYTES_MAX].map(u32::to_be_bytes);
        self.answer(option, answer::INFO, &[&info::BLOCK_SIZE.to_be_bytes(), sizes.as_flattened()]);
        if data.chunks_exact(2).any(|wanted| wanted == info::NAME.to_be_bytes()) {
            self.answer(option, answer::INFO, &[&info::NAME.to_be_bytes(), self.export.name.as_bytes()]);
        }
        Ok(())
    }

    fn match_contexts(&mut self, option: u32, mut data: &[u8]) -> Result<(), u32> {
        let choosing = option == option::SET_META_CONTEXT;
        if choosing {
            self.terms.allocation = false;
        }
        let name = take_string(&mut data)?;
        let count = data.try_get_u32().map_err(|_| answer::INVALID)?;
        let mut matched = count == 0 && !choosing;
        for _ in 0..count {
            let query = take_string(&mut data)?;
            matched |= query == wire::ALLOCATION_CONTEXT || (query == b"base:" && !choosing);
        }
        if !data.is_empty() || (choosing && !self.terms.structured) {
            return Err(answer::INVALID);
        }
        self.check_name(name)?;
        if matched {
            self.terms.allocation |= choosing;
            let id = if choosing { wire::ALLOCATION_CONTEXT_ID } else { 0 };
            self.answer(option, answer::META_CONTEXT, &[&id.to_be_bytes(), wire::ALLOCATION_CONTEXT]);
        }
        Ok(())
    }

    fn check_name(&self, name: &[u8]) -> Result<(), u32> {
        let known = name.is_empty() || name == self.export.name.as_bytes();
        if known { Ok(()) } else { Err(answer::UNKNOWN_EXPORT) }
    }

    fn size_and_flags(&self) -> Vec<u8> {
        let mut flags = can::HAS_FLAGS | can::FLUSH | can::MULTI_CONNECT;
        flags |= match self.export.read_only {
            true => can::ONLY_READ,
            false => can::FUA | can::TRIM | can::WRITE_ZEROES | can::FAST_ZERO,
        };
        if self.terms.structured {
            flags |= can::AVOID_FRAGMENTS;
        }
        [&self.export.size.to_be_bytes()[..], &flags.to_be_bytes()].concat()
    }

    fn answer(&mut self, option: u32, kind: u32, parts: &[&[u8]]) {
        let data = parts.concat();
        self.output.put_u64(wire::OPTION_REPLY_MAGIC);
        self.output.put_u32(option);
        self.output.put_u32(kind);
        self.output.put_u32(data.len() as u32);
        self.output.extend(data);
    }
}

fn take_string<'a>(data: &mut &'a [u8]) -> Result<&'a [u8], u32> {
    let length = data.try_get_u32().map_err(|_| answer::INVALID)?;
    data.split_off(..length as usize).ok_or(answer::INVALID)
}
