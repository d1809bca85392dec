//! How a command fails, and its sense data (SPC-4, section 4.5).

use bytes::BufMut;

use crate::cluster::Fault;

/// Why a command did not end with GOOD.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Failure {
    Check(Sense),
    Conflict,
    Busy,
    /// The initiator expects no answer.
    Aborted,
    /// The gateway was fenced off the unit, so the session must end.
    Lost,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Sense {
    key: u8,
    /// The additional sense code and its qualifier.
    code: u16,
    information: Option<u32>,
    /// The byte of the CDB that is at fault.
    field: Option<u8>,
}

impl Sense {
    pub const NONE: Self = Self::new(0x0, 0x0000);
    pub const NOT_READY: Self = Self::new(0x2, 0x0400);
    pub const UNRECOVERED_READ: Self = Self::new(0x3, 0x1100);
    pub const INTERNAL_FAILURE: Self = Self::new(0x4, 0x4400);
    pub const PARAMETER_LIST_LENGTH: Self = Self::new(0x5, 0x1a00);
    pub const INVALID_OPCODE: Self = Self::new(0x5, 0x2000);
    pub const OUT_OF_RANGE: Self = Self::new(0x5, 0x2100);
    pub const INVALID_FIELD: Self = Self::new(0x5, 0x2400);
    pub const NO_UNIT: Self = Self::new(0x5, 0x2500);
    pub const INVALID_PARAMETER: Self = Self::new(0x5, 0x2600);
    pub const INVALID_RELEASE: Self = Self::new(0x5, 0x2604);
    pub const SAVING_UNSUPPORTED: Self = Self::new(0x5, 0x3900);
    pub const TOO_MANY_REGISTRATIONS: Self = Self::new(0x5, 0x5504);
    pub const WRITE_PROTECTED: Self = Self::new(0x7, 0x2700);
    pub const NO_SPACE: Self = Self::new(0x7, 0x2707);
    pub const INTERRUPTED: Self = Self::new(0xb, 0x0000);
    pub const UNEXPECTED_DATA: Self = Self::new(0xb, 0x0c0c);
    pub const LOST_DATA: Self = Self::new(0xb, 0x4705);

    const fn new(key: u8, code: u16) -> Self {
        Self { key, code, information: None, field: None }
    }

    /// Without the pointer, initiators take a bad field for an unsupported service action.
    pub fn invalid_field_at(byte: u8) -> Self {
        Self { field: Some(byte), ..Self::INVALID_FIELD }
    }

    pub fn attention(code: u16) -> Self {
        Self::new(0x6, code)
    }

    /// `at` is the index of the first byte that differs.
    pub fn miscompare(at: u64) -> Self {
        Self { information: at.try_into().ok(), ..Self::new(0xe, 0x1d00) }
    }

    pub fn encode(self, as_descriptors: bool) -> Vec<u8> {
        let [code, qualifier] = self.code.to_be_bytes();
        let pointer = self.field.map(|byte| [0xc0, 0, byte]);
        if as_descriptors {
            let mut data = vec![0x72, self.key, code, qualifier, 0, 0, 0, 0];
            if let Some(information) = self.information {
                data.put_slice(&[0x00, 0x0a, 0x80, 0]);
                data.put_u64(information.into());
            }
            if let Some([flags, high, low]) = pointer {
                data.put_slice(&[0x02, 0x06, 0, 0, flags, high, low, 0]);
            }
            data[7] = data.len() as u8 - 8;
            return data;
        }
        let mut data = vec![if self.information.is_some() { 0xf0 } else { 0x70 }, 0, self.key];
        data.put_u32(self.information.unwrap_or(0));
        data.put_slice(&[10, 0, 0, 0, 0, code, qualifier, 0]);
        data.put_slice(&pointer.unwrap_or_default());
        data
    }
}

impl From<Sense> for Failure {
    fn from(sense: Sense) -> Self {
        Self::Check(sense)
    }
}

impl From<Fault> for Failure {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Fenced => Self::Lost,
            Fault::Full => Sense::NO_SPACE.into(),
            Fault::Damaged => Sense::UNRECOVERED_READ.into(),
            Fault::Busy => Self::Busy,
            Fault::Failed => Sense::INTERNAL_FAILURE.into(),
        }
    }
}
