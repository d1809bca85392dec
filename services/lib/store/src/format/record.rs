//! A record: one transaction as the log holds it. Each change is a code and its fields.

use std::ops::Range;

use bytes::BufMut;

use super::{BLOCKS_MAX, Reader, put_field};
use crate::format::entry::Namespace;
use crate::format::pack::Pack;
use crate::{BLOCK, BLOCK_U32, KEY_BYTES_MAX, OBJECT_BYTES_MAX, VALUE_BYTES_MAX};

#[derive(Clone, Debug, Eq, PartialEq)]
pub enum Change<'a> {
    /// Names the object that the following changes apply to.
    Select(&'a [u8]),
    Tag([u8; 16]),
    Write {
        offset: u32,
        data: &'a [u8],
    },
    /// Whole blocks that are already durable at consecutive addresses, with four bytes of checksum each.
    Place {
        offset: u32,
        address: u64,
        checksums: &'a [u8],
    },
    /// Compressed blocks that are already durable.
    Pack(Pack),
    Zero(Range<u32>),
    Damage(Range<u32>),
    Truncate(u32),
    Remove,
    Set(Namespace, &'a [u8], &'a [u8]),
    Unset(Namespace, &'a [u8]),
    ClearKeys {
        from: &'a [u8],
        until: &'a [u8],
    },
}

impl<'a> Change<'a> {
    pub fn encode(&self, out: &mut impl BufMut) {
        match self {
            Self::Select(key) => {
                out.put_u8(1);
                put_field(out, key);
            }
            Self::Tag(tag) => {
                out.put_u8(2);
                out.put_slice(tag);
            }
            Self::Write { offset, data } => {
                out.put_u8(3);
                out.put_u32_le(*offset);
                put_field(out, data);
            }
            Self::Place { offset, address, checksums } => {
                out.put_u8(4);
                out.put_u32_le(*offset);
                out.put_u64_le(*address);
                put_field(out, checksums);
            }
            Self::Pack(pack) => {
                out.put_u8(12);
                pack.encode(out);
            }
            Self::Zero(range) | Self::Damage(range) => {
                out.put_u8(if matches!(self, Self::Zero(_)) { 5 } else { 6 });
                out.put_u32_le(range.start);
                out.put_u32_le(range.end);
            }
            Self::Truncate(size) => {
                out.put_u8(7);
                out.put_u32_le(*size);
            }
            Self::Remove => out.put_u8(8),
            Self::Set(namespace, name, value) => {
                out.put_slice(&[9, *namespace as u8]);
                put_field(out, name);
                put_field(out, value);
            }
            Self::Unset(namespace, name) => {
                out.put_slice(&[10, *namespace as u8]);
                put_field(out, name);
            }
            Self::ClearKeys { from, until } => {
                out.put_u8(11);
                put_field(out, from);
                put_field(out, until);
            }
        }
    }

    /// Takes one change off the front of `record`.
    pub fn decode(record: &mut &'a [u8]) -> Option<Self> {
        let mut reader = Reader(record);
        let change = match reader.u8()? {
            1 => Self::Select(reader.field()?),
            2 => Self::Tag(reader.array()?),
            3 => Self::Write { offset: reader.u32()?, data: reader.field()? },
            4 => Self::Place { offset: reader.u32()?, address: reader.u64()?, checksums: reader.field()? },
            5 => Self::Zero(reader.u32()?..reader.u32()?),
            6 => Self::Damage(reader.u32()?..reader.u32()?),
            7 => Self::Truncate(reader.u32()?),
            8 => Self::Remove,
            9 => Self::Set(Namespace::decode(reader.u8()?)?, reader.field()?, reader.field()?),
            10 => Self::Unset(Namespace::decode(reader.u8()?)?, reader.field()?),
            11 => Self::ClearKeys { from: reader.field()?, until: reader.field()? },
            12 => Self::Pack(Pack::decode(&mut reader)?),
            _ => return None,
        };
        *record = reader.0;
        change.is_within_limits().then_some(change)
    }

    fn is_within_limits(&self) -> bool {
        let fits = |offset: u32, length: usize| u64::from(offset) + length as u64 <= OBJECT_BYTES_MAX;
        match self {
            Self::Tag(_) | Self::Remove | Self::ClearKeys { .. } | Self::Pack(_) => true,
            Self::Select(name) | Self::Unset(_, name) => name.len() <= KEY_BYTES_MAX,
            Self::Set(_, name, value) => name.len() <= KEY_BYTES_MAX && value.len() <= VALUE_BYTES_MAX,
            Self::Write { offset, data } => fits(*offset, data.len()),
            Self::Place { offset, address, checksums } => {
                offset.is_multiple_of(BLOCK_U32)
                    && *address < BLOCKS_MAX
                    && checksums.len().is_multiple_of(4)
                    && fits(*offset, checksums.len() / 4 * BLOCK)
            }
            Self::Zero(range) | Self::Damage(range) => range.start <= range.end && fits(range.end, 0),
            Self::Truncate(size) => fits(*size, 0),
        }
    }
}
