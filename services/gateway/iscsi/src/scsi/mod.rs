//! Runs SCSI commands (SPC-4 and SBC-3), whatever carries them.
//!
//! Invariant: a change to the disk passes [`Execution::begin_write`], which checks access and reservations
//! again after its last wait. So a command that has been aborted, preempted or overtaken writes nothing.

mod blocks;
mod commands;
mod inquiry;
mod mode;
mod nexus;
mod reservations;
mod sense;

use std::ops::Range;

use bytes::Bytes;
pub use commands::Cdb;
use commands::{Need, Operation};
pub use nexus::Nexus;
pub use sense::{Failure, Sense};

use crate::Lun;
use crate::unit::{Link, Writing, attention};

pub const BLOCK_BYTES: u64 = 512;
/// The most data in one command.
pub const TRANSFER_BYTES_MAX: u64 = 32 << 20;

/// A command's way back to its initiator.
pub trait Task: Sync {
    /// The bytes that the initiator says that it has for the command.
    fn offered(&self) -> u64;

    /// Waits until the session may hold so many more bytes. Call it at most once, before any transfer.
    fn make_room(&self, bytes: u64) -> impl Future<Output = Result<(), Failure>> + Send;

    /// Fetches `length` bytes, or all that are offered if that is less.
    fn receive(&self, length: u64) -> impl Future<Output = Result<Bytes, Failure>> + Send;

    /// Returns once the initiator has answered a ping that was sent after this call.
    fn confirm(&self) -> impl Future<Output = Result<(), Failure>> + Send;

    fn is_aborted(&self) -> bool;
}

/// The end of a command.
pub struct Outcome {
    /// The data for the initiator.
    pub result: Result<Bytes, Failure>,
    /// The form that sense data should have.
    pub descriptor_sense: bool,
}

/// A command for a unit that exists.
struct Execution<'a, T> {
    nexus: &'a Nexus,
    number: u16,
    lun: &'a Lun,
    link: &'a Link,
    cdb: Cdb,
    task: &'a T,
    /// The link's count when the command began.
    interruptions: u64,
}

/// Runs a command to its end. `lun` is as SAM-5 encodes it.
pub async fn execute(nexus: &Nexus, lun: u64, cdb: Cdb, task: &impl Task) -> Outcome {
    let mut descriptor_sense = false;
    let result = async {
        let (command, found) = (cdb.command(), nexus.lun(lun));
        let operation = command.ok().map(|command| command.operation);
        let (number, lun) = match (operation, found) {
            (Some(Operation::Inquiry), found) => return Ok(inquiry::inquire(nexus, found, cdb)?),
            (Some(Operation::ReportLuns), _) => return Ok(inquiry::report_luns(nexus, cdb)?),
            (Some(Operation::RequestSense), None) => return Ok(request_sense(Sense::NO_UNIT, cdb)),
            (_, None) => return Err(Sense::NO_UNIT.into()),
            (_, Some(found)) => found,
        };
        let link = nexus.link(&lun, command.is_ok_and(|command| command.need == Need::Write)).await?;
        descriptor_sense = link.unit.with_record(|record| record.descriptor_sense);
        let pending =
            link.take_attention().or_else(|| nexus.take_change().then_some(attention::LUNS_CHANGED));
        match (operation, pending.map(Sense::attention)) {
            (Some(Operation::RequestSense), sense) => {
                return Ok(request_sense(sense.unwrap_or(Sense::NONE), cdb));
            }
            (_, Some(sense)) => return Err(sense.into()),
            (_, None) => {}
        }
        let interruptions = link.interruptions();
        let (command, execution) =
            (command?, Execution { nexus, number, lun: &lun, link: &link, cdb, task, interruptions });
        execution.permit(command.need)?;
        execution.run(command.operation).await
    };
    let result = match result.await {
        // The fence that follows the removal of a LUN is no reason to disturb the others.
        Err(Failure::Lost) if nexus.lun(lun).is_none() => Err(Sense::NO_UNIT.into()),
        result => result,
    };
    nexus.statistics.lock().commands += 1;
    nexus.statistics.lock().failed_commands += u64::from(result.is_err());
    Outcome { result, descriptor_sense }
}

impl<T: Task> Execution<'_, T> {
    async fn run(&self, operation: Operation) -> Result<Bytes, Failure> {
        let without_data = match operation {
            Operation::Read => return self.read().await,
            Operation::ReadCapacity => return Ok(self.read_capacity()),
            Operation::LbaStatus => return self.lba_status().await,
            Operation::ModeSense => return Ok(self.cut(self.mode_sense()?)),
            Operation::ReserveIn => return Ok(self.cut(self.reserve_in().await?)),
            Operation::ReportOpcodes => return Ok(self.cut(commands::report(self.cdb)?)),
            Operation::Nothing => Ok(()),
            Operation::Cache => self.range(self.cdb.extent()).map(drop),
            Operation::Write => self.write().await,
            Operation::Verify => self.verify().await,
            Operation::WriteSame => self.write_same().await,
            Operation::Unmap => self.unmap().await,
            Operation::CompareAndWrite => self.compare_and_write().await,
            Operation::ModeSelect => self.mode_select().await,
            Operation::Reserve => self.reserve().await,
            Operation::Release => self.release().await,
            Operation::ReserveOut => self.reserve_out().await,
            Operation::Inquiry | Operation::ReportLuns | Operation::RequestSense => {
                unreachable!("`execute` answers these, since they need no unit")
            }
        };
        without_data.map(|()| Bytes::new())
    }

    fn permit(&self, need: Need) -> Result<(), Failure> {
        if self.link.unit.is_lost() {
            return Err(Failure::Lost);
        }
        let (conflicts, is_protected) = self.link.unit.with_record(|record| {
            (reservations::conflicts(record, self.nexus.id, need), record.write_protected)
        });
        match need {
            _ if conflicts => Err(Failure::Conflict),
            Need::Write if is_protected => Err(Sense::WRITE_PROTECTED.into()),
            Need::Write | Need::Configure | Need::Reserve if !self.may_write() => {
                Err(Sense::WRITE_PROTECTED.into())
            }
            _ => Ok(()),
        }
    }

    fn may_write(&self) -> bool {
        self.nexus.may_write(self.number, self.lun.serial)
    }

    /// Waits until the range may be written. Keep the result until the disk is done.
    async fn begin_write(&self, range: Range<u64>) -> Result<Writing<'_>, Failure> {
        self.link.settle(&range).await?;
        while let Some(doubt) = self.link.doubt(&range) {
            self.task.confirm().await?;
            self.link.dispel(doubt);
        }
        if self.task.is_aborted() {
            return Err(Failure::Aborted);
        }
        self.permit(Need::Write)?;
        if self.link.interruptions() != self.interruptions {
            return Err(Sense::INTERRUPTED.into());
        }
        Ok(self.link.dispatch(range))
    }

    /// Fetches a parameter list, all of which must be offered.
    async fn parameters(&self, length: u64) -> Result<Bytes, Failure> {
        let list = self.task.receive(length).await?;
        if list.len() as u64 == length { Ok(list) } else { Err(Sense::PARAMETER_LIST_LENGTH.into()) }
    }

    fn cut(&self, data: Vec<u8>) -> Bytes {
        cut(data, self.cdb.length())
    }
}

fn request_sense(sense: Sense, cdb: Cdb) -> Bytes {
    cut(sense.encode(cdb.0[1] & 1 != 0), cdb.length())
}

/// Keeps a reply within the length that its command allows.
fn cut(mut data: Vec<u8>, allocation: u64) -> Bytes {
    data.truncate(allocation as usize);
    data.into()
}
