//! The table of commands. It drives both their dispatch and REPORT SUPPORTED OPERATION CODES, so the two
//! cannot disagree.

use bytes::{Buf, BufMut};

use super::Sense;

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Operation {
    /// Has nothing to do: there is no cache, motor or door.
    Nothing,
    RequestSense,
    Inquiry,
    ReportLuns,
    ReportOpcodes,
    ModeSense,
    ModeSelect,
    Reserve,
    Release,
    ReserveIn,
    ReserveOut,
    ReadCapacity,
    Read,
    Write,
    Verify,
    /// Only checks its range, since every write is durable already.
    Cache,
    WriteSame,
    Unmap,
    CompareAndWrite,
    LbaStatus,
}

/// What a command needs, as reservations and read-only access see it.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Need {
    Nothing,
    /// Conflicts only with a RESERVE.
    Status,
    Read,
    /// Conflicts as a write does, but changes nothing.
    Flush,
    /// Conflicts as a write does, and is for sessions that may write.
    Configure,
    /// Follows rules of its own, and is for sessions that may write.
    Reserve,
    Write,
}

pub struct Command {
    pub operation: Operation,
    pub need: Need,
    /// The opcode, the service action if it has one, and the bits of the other bytes that mean something.
    usage: &'static [u8],
}

#[derive(Clone, Copy)]
pub struct Cdb(pub [u8; 16]);

const fn command(operation: Operation, need: Need, usage: &'static [u8]) -> Command {
    Command { operation, need, usage }
}

const X: u8 = 0xff;
/// NACA and the obsolete LINK, which are refused.
const CONTROL: u8 = 0x05;
const WITH_ACTIONS: [u8; 4] = [0x5e, 0x5f, 0x9e, 0xa3];
/// Says that no timeouts are specified.
const TIMEOUTS: [u8; 12] = [0, 10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];

#[rustfmt::skip]
const COMMANDS: &[Command] = {
    use {Need as N, Operation as O};
    &[
        command(O::Nothing,         N::Status,    &[0x00, 0x00, 0, 0, 0, 0]), // TEST UNIT READY
        command(O::RequestSense,    N::Nothing,   &[0x03, 0x01, 0, 0, X, 0]),
        command(O::Read,            N::Read,      &[0x08, 0x1f, X, X, X, 0]),
        command(O::Write,           N::Write,     &[0x0a, 0x1f, X, X, X, 0]),
        command(O::Inquiry,         N::Nothing,   &[0x12, 0x01, X, X, X, 0]),
        command(O::ModeSelect,      N::Configure, &[0x15, 0x10, 0, 0, X, 0]),
        command(O::Reserve,         N::Reserve,   &[0x16, 0x00, 0, 0, 0, 0]),
        command(O::Release,         N::Nothing,   &[0x17, 0x00, 0, 0, 0, 0]),
        command(O::ModeSense,       N::Read,      &[0x1a, 0x08, X, X, X, 0]),
        command(O::Nothing,         N::Status,    &[0x1b, 0x01, 0, 0, 0, 0]), // START STOP UNIT
        command(O::Nothing,         N::Status,    &[0x1e, 0x00, 0, 0, 0, 0]), // PREVENT ALLOW MEDIUM REMOVAL
        command(O::ReadCapacity,    N::Nothing,   &[0x25, 0x00, 0, 0, 0, 0, 0, 0, 0, 0]),
        command(O::Read,            N::Read,      &[0x28, 0x1a, X, X, X, X, 0, X, X, 0]),
        command(O::Write,           N::Write,     &[0x2a, 0x1a, X, X, X, X, 0, X, X, 0]),
        command(O::Write,           N::Write,     &[0x2e, 0x12, X, X, X, X, 0, X, X, 0]), // WRITE AND VERIFY
        command(O::Verify,          N::Read,      &[0x2f, 0x16, X, X, X, X, 0, X, X, 0]),
        command(O::Cache,           N::Read,      &[0x34, 0x02, X, X, X, X, 0, X, X, 0]), // PRE-FETCH
        command(O::Cache,           N::Flush,     &[0x35, 0x06, X, X, X, X, 0, X, X, 0]), // SYNCHRONIZE CACHE
        command(O::WriteSame,       N::Write,     &[0x41, 0x08, X, X, X, X, 0, X, X, 0]),
        command(O::Unmap,           N::Write,     &[0x42, 0x00, 0, 0, 0, 0, 0, X, X, 0]),
        command(O::ModeSelect,      N::Configure, &[0x55, 0x10, 0, 0, 0, 0, 0, X, X, 0]),
        command(O::Reserve,         N::Reserve,   &[0x56, 0x00, 0, 0, 0, 0, 0, 0, 0, 0]),
        command(O::Release,         N::Nothing,   &[0x57, 0x00, 0, 0, 0, 0, 0, 0, 0, 0]),
        command(O::ModeSense,       N::Read,      &[0x5a, 0x18, X, X, 0, 0, 0, X, X, 0]),
        command(O::ReserveIn,       N::Status,    &[0x5e, 0x00, 0, 0, 0, 0, 0, X, X, 0]),
        command(O::ReserveIn,       N::Status,    &[0x5e, 0x01, 0, 0, 0, 0, 0, X, X, 0]),
        command(O::ReserveIn,       N::Status,    &[0x5e, 0x02, 0, 0, 0, 0, 0, X, X, 0]),
        command(O::ReserveIn,       N::Status,    &[0x5e, 0x03, 0, 0, 0, 0, 0, X, X, 0]),
        command(O::ReserveOut,      N::Reserve,   &[0x5f, 0x00, 0, 0, 0, X, X, X, X, 0]),
        command(O::ReserveOut,      N::Reserve,   &[0x5f, 0x01, X, 0, 0, X, X, X, X, 0]),
        command(O::ReserveOut,      N::Reserve,   &[0x5f, 0x02, X, 0, 0, X, X, X, X, 0]),
        command(O::ReserveOut,      N::Reserve,   &[0x5f, 0x03, 0, 0, 0, X, X, X, X, 0]),
        command(O::ReserveOut,      N::Reserve,   &[0x5f, 0x04, X, 0, 0, X, X, X, X, 0]),
        command(O::ReserveOut,      N::Reserve,   &[0x5f, 0x05, X, 0, 0, X, X, X, X, 0]),
        command(O::ReserveOut,      N::Reserve,   &[0x5f, 0x06, 0, 0, 0, X, X, X, X, 0]),
        command(O::Read,            N::Read,      &[0x88, 0x1a, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0]),
        command(O::CompareAndWrite, N::Write,     &[0x89, 0x1a, X, X, X, X, X, X, X, X, 0, 0, 0, X, 0, 0]),
        command(O::Write,           N::Write,     &[0x8a, 0x1a, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0]),
        command(O::Write,           N::Write,     &[0x8e, 0x12, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0]),
        command(O::Verify,          N::Read,      &[0x8f, 0x16, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0]),
        command(O::Cache,           N::Read,      &[0x90, 0x02, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0]),
        command(O::Cache,           N::Flush,     &[0x91, 0x06, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0]),
        command(O::WriteSame,       N::Write,     &[0x93, 0x09, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0]),
        command(O::ReadCapacity,    N::Nothing,   &[0x9e, 0x10, 0, 0, 0, 0, 0, 0, 0, 0, X, X, X, X, 0, 0]),
        command(O::LbaStatus,       N::Read,      &[0x9e, 0x12, X, X, X, X, X, X, X, X, X, X, X, X, 0, 0]),
        command(O::ReportLuns,      N::Nothing,   &[0xa0, 0x00, X, 0, 0, 0, X, X, X, X, 0, 0]),
        command(O::ReportOpcodes,   N::Status,    &[0xa3, 0x0c, 0x87, X, X, X, X, X, X, X, 0, 0]),
        command(O::Read,            N::Read,      &[0xa8, 0x1a, X, X, X, X, X, X, X, X, 0, 0]),
        command(O::Write,           N::Write,     &[0xaa, 0x1a, X, X, X, X, X, X, X, X, 0, 0]),
        command(O::Write,           N::Write,     &[0xae, 0x12, X, X, X, X, X, X, X, X, 0, 0]),
        command(O::Verify,          N::Read,      &[0xaf, 0x16, X, X, X, X, X, X, X, X, 0, 0]),
    ]
};

impl Cdb {
    /// Finds the command, and refuses flags that it does not support.
    pub fn command(self) -> Result<&'static Command, Sense> {
        let [opcode, flags, ..] = self.0;
        let unknown =
            if WITH_ACTIONS.contains(&opcode) { Sense::INVALID_FIELD } else { Sense::INVALID_OPCODE };
        let command = find(opcode, self.action().into()).ok_or(unknown)?;
        let is_valid = flags & !command.usage[1] == 0 && self.0[command.usage.len() - 1] & CONTROL == 0;
        if is_valid { Ok(command) } else { Err(Sense::INVALID_FIELD) }
    }

    pub fn action(self) -> u8 {
        self.0[1] & 0x1f
    }

    /// Whether it has six bytes.
    pub fn is_short(self) -> bool {
        self.0[0] < 0x20
    }

    /// The big-endian number in `length` bytes from `at`.
    pub fn number(self, at: usize, length: usize) -> u64 {
        (&self.0[at..]).get_uint(length)
    }

    /// The length of its data in bytes or blocks, from where each size of CDB usually has it.
    pub fn length(self) -> u64 {
        match self.0[0] {
            0x00..0x20 => self.number(4, 1),
            0x80..0xa0 => self.number(10, 4),
            0xa0..0xc0 => self.number(6, 4),
            _ => self.number(7, 2),
        }
    }

    /// The first block that it names, and how many.
    pub fn extent(self) -> (u64, u64) {
        match self.0[0] {
            0x00..0x20 => (self.number(1, 3), if self.length() == 0 { 256 } else { self.length() }),
            0x80..0xa0 => (self.number(2, 8), self.length()),
            _ => (self.number(2, 4), self.length()),
        }
    }
}

impl Command {
    fn action(&self) -> Option<u16> {
        WITH_ACTIONS.contains(&self.usage[0]).then(|| self.usage[1].into())
    }
}

fn find(opcode: u8, action: u16) -> Option<&'static Command> {
    COMMANDS
        .iter()
        .find(|command| command.usage[0] == opcode && command.action().is_none_or(|own| own == action))
}

/// REPORT SUPPORTED OPERATION CODES.
pub fn report(cdb: Cdb) -> Result<Vec<u8>, Sense> {
    let (with_timeouts, opcode) = (cdb.0[2] & 0x80 != 0, cdb.0[3]);
    let timeouts: &[u8] = if with_timeouts { &TIMEOUTS } else { &[] };
    let mut data = Vec::new();
    match (cdb.0[2] & 7, find(opcode, cdb.number(4, 2) as u16), WITH_ACTIONS.contains(&opcode)) {
        (0, ..) => {
            data.put_u32((COMMANDS.len() * (8 + timeouts.len())) as u32);
            for command in COMMANDS {
                data.put_slice(&[command.usage[0], 0]);
                data.put_u16(command.action().unwrap_or(0));
                data.put_slice(&[0, u8::from(with_timeouts) << 1 | u8::from(command.action().is_some())]);
                data.put_u16(command.usage.len() as u16);
                data.put_slice(timeouts);
            }
        }
        (1, _, true) | (2, Some(_), false) | (4.., ..) => return Err(Sense::invalid_field_at(2)),
        (_, None, _) => data.put_slice(&[0, 1, 0, 0]),
        (_, Some(command), _) => {
            data.put_slice(&[0, u8::from(with_timeouts) << 7 | 3, 0, command.usage.len() as u8]);
            data.put_slice(command.usage);
            data.put_slice(timeouts);
        }
    }
    Ok(data)
}
