//! PDUs as bytes (RFC 7143, section 11). Performs no I/O.
//!
//! Invariant: no length is trusted before the header's digest, if there is one, and its limit are checked.

pub mod text;

use bytes::{Buf, BufMut, Bytes, BytesMut};

pub const HEADER_BYTES: usize = 48;
const DIGEST_BYTES: usize = 4;
/// In a tag's place, for none.
pub const NO_TAG: u32 = u32::MAX;

pub mod opcode {
    pub const NOP_OUT: u8 = 0x00;
    pub const COMMAND: u8 = 0x01;
    pub const MANAGE: u8 = 0x02;
    pub const LOGIN: u8 = 0x03;
    pub const TEXT: u8 = 0x04;
    pub const DATA_OUT: u8 = 0x05;
    pub const LOGOUT: u8 = 0x06;
    pub const SNACK: u8 = 0x10;
    pub const NOP_IN: u8 = 0x20;
    pub const RESPONSE: u8 = 0x21;
    pub const MANAGE_RESPONSE: u8 = 0x22;
    pub const LOGIN_RESPONSE: u8 = 0x23;
    pub const TEXT_RESPONSE: u8 = 0x24;
    pub const DATA_IN: u8 = 0x25;
    pub const LOGOUT_RESPONSE: u8 = 0x26;
    pub const R2T: u8 = 0x31;
    pub const REJECT: u8 = 0x3f;
}

/// The bits of the header's second byte.
pub mod flag {
    pub const FINAL: u8 = 0x80;
    /// Of logins.
    pub const TRANSIT: u8 = 0x80;
    /// Of logins and text.
    pub const CONTINUE: u8 = 0x40;
    /// Of commands.
    pub const READ: u8 = 0x40;
    pub const WRITE: u8 = 0x20;
    /// Of responses and Data-In.
    pub const OVERFLOW: u8 = 0x04;
    pub const UNDERFLOW: u8 = 0x02;
    pub const STATUS: u8 = 0x01;
}

/// Where the header's 32-bit fields lie. Which of them a PDU has depends on its opcode.
#[derive(Clone, Copy)]
pub struct Field(usize);

impl Field {
    pub const TASK_TAG: Self = Self(16);
    pub const TRANSFER_TAG: Self = Self(20);
    pub const EXPECTED_LENGTH: Self = Self(20);
    pub const REFERENCED_TAG: Self = Self(20);
    pub const CMD_SN: Self = Self(24);
    pub const STAT_SN: Self = Self(24);
    pub const EXP_STAT_SN: Self = Self(28);
    pub const EXP_CMD_SN: Self = Self(28);
    pub const MAX_CMD_SN: Self = Self(32);
    pub const REF_CMD_SN: Self = Self(32);
    /// Also R2TSN and ExpDataSN.
    pub const DATA_SN: Self = Self(36);
    pub const OFFSET: Self = Self(40);
    pub const BEGIN_RUN: Self = Self(40);
    /// Time2Wait and Time2Retain, 16 bits each.
    pub const TIMES: Self = Self(40);
    pub const DESIRED_LENGTH: Self = Self(44);
    pub const RESIDUAL: Self = Self(44);
    pub const RUN_LENGTH: Self = Self(44);
}

#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Pdu {
    /// Its two lengths are filled in when it is encoded.
    pub header: [u8; HEADER_BYTES],
    pub data: Bytes,
}

/// Which CRC32C digests a connection has agreed on.
#[derive(Clone, Copy, Debug, Default)]
pub struct Digests {
    pub header: bool,
    pub data: bool,
}

pub struct Received {
    pub pdu: Pdu,
    /// False if the digest of its data is wrong. Its header can be trusted all the same.
    pub is_intact: bool,
}

/// After one of these the next PDU cannot be found, so the connection must end.
#[derive(Debug, Eq, PartialEq, thiserror::Error)]
pub enum FrameError {
    #[error("a header has the wrong digest; check the network")]
    HeaderDigest,
    #[error("a PDU has {length} bytes of data, and the limit is {limit}")]
    TooLong { length: usize, limit: usize },
}

impl Pdu {
    pub fn new(opcode: u8, flags: u8) -> Self {
        let mut header = [0; HEADER_BYTES];
        (header[0], header[1]) = (opcode, flags);
        Self { header, data: Bytes::new() }
    }

    /// Starts an answer to this PDU, with its task tag.
    pub fn reply(&self, opcode: u8, flags: u8) -> Self {
        Self::new(opcode, flags).with(Field::TASK_TAG, self.tag())
    }

    pub fn opcode(&self) -> u8 {
        self.header[0] & 0x3f
    }

    pub fn is_immediate(&self) -> bool {
        self.header[0] & 0x40 != 0
    }

    pub fn flags(&self) -> u8 {
        self.header[1]
    }

    pub fn has(&self, flag: u8) -> bool {
        self.flags() & flag != 0
    }

    pub fn tag(&self) -> u32 {
        self.get(Field::TASK_TAG)
    }

    /// Also the ISID and TSIH of a login.
    pub fn lun(&self) -> u64 {
        (&self.header[8..]).get_u64()
    }

    /// Of a login or a logout.
    pub fn cid(&self) -> u16 {
        (&self.header[20..]).get_u16()
    }

    pub fn cdb(&self) -> [u8; 16] {
        *self.header.last_chunk().expect("a header is longer than a CDB")
    }

    pub fn get(&self, Field(at): Field) -> u32 {
        (&self.header[at..]).get_u32()
    }

    #[must_use]
    pub fn with(mut self, Field(at): Field, value: u32) -> Self {
        (&mut self.header[at..]).put_u32(value);
        self
    }

    #[must_use]
    pub fn with_lun(mut self, lun: u64) -> Self {
        (&mut self.header[8..]).put_u64(lun);
        self
    }

    /// Sets the response or reason, which is the third byte.
    #[must_use]
    pub fn with_code(mut self, code: u8) -> Self {
        self.header[2] = code;
        self
    }

    #[must_use]
    pub fn with_data(self, data: impl Into<Bytes>) -> Self {
        Self { data: data.into(), ..self }
    }

    pub fn encode(&self, digests: Digests, output: &mut BytesMut) {
        assert!(self.data.len() < 1 << 24, "a data segment must be cut to its negotiated length");
        let mut header = self.header;
        (&mut header[4..]).put_u32(self.data.len() as u32);
        output.put_slice(&header);
        if digests.header {
            output.put_slice(&digest(&header));
        }
        let start = output.len();
        output.put_slice(&self.data);
        output.put_bytes(0, self.data.len().next_multiple_of(4) - self.data.len());
        if digests.data && !self.data.is_empty() {
            output.put_slice(&digest(&output[start..]));
        }
    }

    /// Takes one PDU from `input`, if all of it is there. Additional headers are skipped, since they serve
    /// only commands that are not supported.
    pub fn decode(
        input: &mut BytesMut,
        digests: Digests,
        limit: usize,
    ) -> Result<Option<Received>, FrameError> {
        let Some(&header) = input.first_chunk::<HEADER_BYTES>() else { return Ok(None) };
        let headers = HEADER_BYTES + 4 * usize::from(header[4]);
        let start = headers + if digests.header { DIGEST_BYTES } else { 0 };
        if digests.header {
            let Some(found) = input.get(headers..start) else { return Ok(None) };
            if found != digest(&input[..headers]) {
                return Err(FrameError::HeaderDigest);
            }
        }
        let length = (&header[5..]).get_uint(3) as usize;
        if length > limit {
            return Err(FrameError::TooLong { length, limit });
        }
        let has_digest = digests.data && length > 0;
        let padded = start + length.next_multiple_of(4);
        let end = padded + if has_digest { DIGEST_BYTES } else { 0 };
        if input.len() < end {
            return Ok(None);
        }
        let is_intact = !has_digest || input[padded..end] == digest(&input[start..padded]);
        // A copy, so that a small PDU that is kept does not keep the whole buffer alive.
        let data = Bytes::copy_from_slice(&input[start..start + length]);
        input.advance(end);
        Ok(Some(Received { pdu: Self { header, data }, is_intact }))
    }
}

fn digest(bytes: &[u8]) -> [u8; DIGEST_BYTES] {
    crc_fast::crc32_iscsi(bytes).to_le_bytes()
}

/// Whether one sequence number comes before another, given that they wrap around.
pub fn precedes(first: u32, second: u32) -> bool {
    first.wrapping_sub(second).cast_signed() < 0
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const BOTH: Digests = Digests { header: true, data: true };

    #[test]
    fn digests_match_the_examples_of_the_standard() {
        assert_eq!(digest(&[0; 32]), [0xaa, 0x36, 0x91, 0x8a]);
        assert_eq!(digest(&[0xff; 32]), [0x43, 0xab, 0xa8, 0x62]);
    }

    proptest! {
        #[test]
        fn a_flipped_bit_never_passes_for_intact(data: Vec<u8>, at: prop::sample::Index, bit in 0..8_u8) {
            let mut bytes = BytesMut::new();
            Pdu::new(opcode::NOP_OUT, flag::FINAL).with_data(data.clone()).encode(BOTH, &mut bytes);
            let whole = Pdu::decode(&mut bytes.clone(), BOTH, 1024).unwrap().unwrap();
            prop_assert!(whole.is_intact && whole.pdu.data == data);
            *at.get_mut(&mut bytes) ^= 1_u8 << bit;
            let damaged = Pdu::decode(&mut bytes, BOTH, 1024);
            prop_assert!(!damaged.ok().flatten().is_some_and(|received| received.is_intact));
        }

        #[test]
        fn arbitrary_bytes_stay_within_the_limit(noise in prop::collection::vec(0..2_u8, 0..400), data: bool) {
            let mut input = BytesMut::from(&noise[..]);
            while let Ok(Some(received)) = Pdu::decode(&mut input, Digests { header: false, data }, 256) {
                prop_assert!(received.pdu.data.len() <= 256);
            }
        }
    }
}
