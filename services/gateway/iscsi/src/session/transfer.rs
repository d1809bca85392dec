//! Collects a command's data: immediate, unsolicited, and by R2T (RFC 7143, sections 11.7 and 11.8).
//!
//! Invariant: what has been collected is an intact prefix of the data. After a bad digest or a gap, the
//! rest of that burst is dropped. It is then asked for again, or at recovery level 0 the command fails.

use bytes::{Bytes, BytesMut};
use tokio::sync::oneshot;

use super::{ConnectionId, State};
use crate::login::parameters::SessionParameters;
use crate::scsi::Sense;
use crate::wire::{Field, NO_TAG, Pdu, flag, opcode};

#[derive(Default)]
pub struct Transfer {
    data: BytesMut,
    burst: Option<Burst>,
    fault: Option<Sense>,
    /// What the command has asked for, which may be more than is offered.
    pub wanted: usize,
    waiting: Option<oneshot::Sender<Result<Bytes, Sense>>>,
    pub r2ts: u32,
}

/// The Data-Outs that are on their way.
struct Burst {
    /// Nothing if they are unsolicited.
    r2t: Option<Pdu>,
    end: usize,
    data_sn: u32,
    is_broken: bool,
}

/// The bytes that a command says that it will send.
pub fn offered(command: &Pdu) -> usize {
    if command.has(flag::WRITE) { command.get(Field::EXPECTED_LENGTH) as usize } else { 0 }
}

impl Transfer {
    pub fn new(command: &Pdu, immediate: Bytes, parameters: &SessionParameters) -> Self {
        let end = offered(command).min(parameters.first_burst.min(parameters.burst) as usize);
        let is_allowed = immediate.len() <= if parameters.immediate_data { end } else { 0 };
        let more_follows = !command.has(flag::FINAL) && !parameters.initial_r2t && immediate.len() < end;
        Self {
            data: immediate.into(),
            burst: more_follows.then_some(Burst { r2t: None, end, data_sn: 0, is_broken: false }),
            fault: (!is_allowed).then_some(Sense::UNEXPECTED_DATA),
            ..Self::default()
        }
    }

    pub fn want(&mut self, length: usize) -> oneshot::Receiver<Result<Bytes, Sense>> {
        let (sender, receiver) = oneshot::channel();
        (self.wanted, self.waiting) = (length, Some(sender));
        receiver
    }

    /// The R2T that is outstanding.
    pub fn r2t(&self) -> Option<&Pdu> {
        self.burst.as_ref()?.r2t.as_ref()
    }

    /// Gives up on the data of a connection that has failed.
    pub fn abandon_burst(&mut self) {
        self.burst = None;
    }

    fn take(&mut self, pdu: &Pdu, is_intact: bool, can_recover: bool) {
        let is_its = |burst: &&mut Burst| {
            burst.r2t.as_ref().map_or(NO_TAG, |r2t| r2t.get(Field::TRANSFER_TAG))
                == pdu.get(Field::TRANSFER_TAG)
        };
        let Some(burst) = self.burst.as_mut().filter(is_its) else { return };
        let offset = pdu.get(Field::OFFSET) as usize;
        if offset + pdu.data.len() > burst.end {
            self.fault = Some(Sense::UNEXPECTED_DATA);
        }
        burst.is_broken |=
            !is_intact || (pdu.get(Field::DATA_SN), offset) != (burst.data_sn, self.data.len());
        if burst.is_broken && !can_recover {
            self.fault.get_or_insert(Sense::LOST_DATA);
        }
        if !burst.is_broken && self.fault.is_none() {
            self.data.extend_from_slice(&pdu.data);
            burst.data_sn = burst.data_sn.wrapping_add(1);
        }
        if pdu.has(flag::FINAL) || self.data.len() == burst.end {
            self.burst = None;
        }
    }
}

impl State {
    /// Data for a command that has been aborted or rejected is dropped.
    pub(super) fn data_out(&mut self, from: ConnectionId, pdu: &Pdu, is_intact: bool) {
        if let Some(task) = self.tasks.get_mut(&pdu.tag()).filter(|task| task.connection == from) {
            task.transfer.take(pdu, is_intact, self.parameters.recovery_level > 0);
            self.advance(pdu.tag());
        }
    }

    /// Takes a command's next step, unless it waits for data or for a connection: answers it, hands it
    /// its data, or asks for more.
    pub(super) fn advance(&mut self, tag: u32) {
        let transfer_tag = self.next_tag();
        let Some(task) = self.tasks.get_mut(&tag) else { return };
        let (transfer, to) = (&mut task.transfer, task.connection);
        if transfer.burst.is_some() || !self.connections.contains_key(&to) {
            return;
        }
        if task.ending.is_some() {
            return self.answer(tag);
        }
        let (have, needed) = (transfer.data.len(), transfer.wanted.min(offered(&task.command)));
        if let Some(waiting) = transfer.waiting.take_if(|_| have >= needed || transfer.fault.is_some()) {
            let mut data = std::mem::take(&mut transfer.data).freeze();
            data.truncate(needed);
            waiting.send(transfer.fault.map_or(Ok(data), Err)).ok();
        } else if transfer.waiting.is_some() {
            let end = needed.min(have + self.parameters.burst as usize);
            let r2t = task.command.reply(opcode::R2T, flag::FINAL).with_lun(task.command.lun());
            let r2t = r2t
                .with(Field::TRANSFER_TAG, transfer_tag)
                .with(Field::DATA_SN, transfer.r2ts)
                .with(Field::OFFSET, have as u32)
                .with(Field::DESIRED_LENGTH, (end - have) as u32);
            transfer.data.reserve(needed - have);
            transfer.r2ts = transfer.r2ts.wrapping_add(1);
            transfer.burst = Some(Burst { r2t: Some(r2t.clone()), end, data_sn: 0, is_broken: false });
            self.send(to, r2t, None);
        }
    }
}
