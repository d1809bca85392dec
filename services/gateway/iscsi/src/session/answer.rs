//! Sends data and statuses, and keeps them while the initiator may ask for them again.
//!
//! Invariant: above recovery level 0, a numbered response stays until its StatSN is acknowledged, and a
//! command's data stays as long as its response.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;

use super::task::Task;
use super::transfer::offered;
use super::{ConnectionId, State};
use crate::scsi::{Failure, Outcome};
use crate::wire::{Field, HEADER_BYTES, NO_TAG, Pdu, flag, opcode, precedes};

/// Of responses, on one connection. An initiator acknowledges with every PDU, so it never gets near.
const UNACKNOWLEDGED_BYTES_MAX: usize = 4 << 20;

const GOOD: u8 = 0x00;
const CHECK_CONDITION: u8 = 0x02;
const BUSY: u8 = 0x08;
const RESERVATION_CONFLICT: u8 = 0x18;
const TASK_ABORTED: u8 = 0x40;

type Room = Option<Arc<OwnedSemaphorePermit>>;

/// All that a command gives back.
#[derive(Clone)]
pub struct Answer {
    pub connection: ConnectionId,
    /// With its StatSN, once it has been sent.
    pub response: Pdu,
    /// The length to which the data was cut when it was last sent.
    pub segment: usize,
    data: Bytes,
    burst: usize,
    room: Room,
}

impl Answer {
    /// The Data-In PDUs. None crosses the end of a burst.
    fn pieces(&self) -> impl Iterator<Item = Pdu> {
        let bursts = (0..self.data.len()).step_by(self.burst);
        let ranges = bursts.flat_map(move |first| {
            let end = self.data.len().min(first + self.burst);
            (first..end).step_by(self.segment).map(move |start| (start..end.min(start + self.segment), end))
        });
        ranges.zip(0..).map(move |((range, end), data_sn)| {
            self.response
                .reply(opcode::DATA_IN, if range.end == end { flag::FINAL } else { 0 })
                .with(Field::TRANSFER_TAG, NO_TAG)
                .with(Field::DATA_SN, data_sn)
                .with(Field::OFFSET, range.start as u32)
                .with_data(self.data.slice(range))
        })
    }

    pub fn piece_count(&self) -> u32 {
        self.pieces().count() as u32
    }

    /// The response, with the number of Data-In PDUs as the data is now cut.
    pub fn counted_response(&self) -> Pdu {
        let response = self.response.clone();
        if self.data.is_empty() { response } else { response.with(Field::DATA_SN, self.piece_count()) }
    }
}

impl State {
    /// Answers a task that has its outcome and a connection.
    pub(super) fn answer(&mut self, tag: u32) {
        let Some(Task { connection, command, transfer, ending: Some((outcome, room)), .. }) =
            self.tasks.remove(&tag)
        else {
            unreachable!("`advance` has seen the task's outcome");
        };
        let (response, data) = respond(&command, transfer.wanted, outcome);
        let room = room.filter(|_| !data.is_empty()).map(Arc::new);
        let (segment, burst) = (self.connections[&connection].segment, self.parameters.burst as usize);
        let response = response.with(Field::DATA_SN, transfer.r2ts);
        let answer = Answer { connection, response, segment, data, burst, room };
        if self.parameters.recovery_level > 0 || answer.data.is_empty() {
            return self.send_answer(answer, 0);
        }
        // With nothing to ask for again, the last Data-In can carry the status.
        let mut pieces = answer.pieces().peekable();
        while let Some(mut piece) = pieces.next() {
            if pieces.peek().is_some() {
                self.send(connection, piece, None);
            } else {
                piece.header[1] |= answer.response.flags() | flag::STATUS;
                let piece = piece.with(Field::RESIDUAL, answer.response.get(Field::RESIDUAL));
                self.send_status(connection, piece, answer.room.clone());
            }
        }
    }

    /// Sends the data from one DataSN on, and then the response under a new StatSN.
    pub(super) fn send_answer(&mut self, mut answer: Answer, from: u32) {
        let to = answer.connection;
        self.send_data(&answer, from..u32::MAX);
        answer.response = self.send_status(to, answer.counted_response(), None);
        if self.parameters.recovery_level > 0 {
            if self.starved > 0 && answer.room.is_some() {
                self.nudge(to);
            }
            self.answers.insert(answer.response.tag(), answer);
        }
    }

    pub(super) fn send_data(&mut self, answer: &Answer, run: Range<u32>) {
        for piece in answer.pieces().filter(|piece| run.contains(&piece.get(Field::DATA_SN))) {
            self.send(answer.connection, piece, answer.room.clone());
        }
    }

    /// Sends a PDU that shows the next StatSN without using it up.
    pub(super) fn send(&mut self, to: ConnectionId, pdu: Pdu, room: Room) {
        let stat_sn = self.connections.get(&to).filter(|_| pdu.opcode() != opcode::DATA_IN);
        self.send_as_numbered(to, pdu.with(Field::STAT_SN, stat_sn.map_or(0, |on| on.stat_sn)), room);
    }

    /// Numbers a response and sends it. Returns it as numbered.
    pub(super) fn send_status(&mut self, to: ConnectionId, pdu: Pdu, room: Room) -> Pdu {
        let Some(connection) = self.connections.get_mut(&to) else { return pdu };
        let pdu = pdu.with(Field::STAT_SN, connection.stat_sn);
        connection.stat_sn = connection.stat_sn.wrapping_add(1);
        if self.parameters.recovery_level > 0 {
            connection.unacknowledged_bytes += HEADER_BYTES + pdu.data.len();
            connection.unacknowledged.push_back(pdu.clone());
        }
        self.send_as_numbered(to, pdu.clone(), room);
        pdu
    }

    pub(super) fn send_as_numbered(&mut self, to: ConnectionId, pdu: Pdu, room: Room) {
        let pdu = self.stamp(pdu);
        if let Some(connection) = self.connections.get(&to) {
            connection.outbox.send((pdu, room)).ok(); // Its end is about to be reported.
        }
    }

    /// Forgets what the initiator has, by its ExpStatSN.
    pub(super) fn acknowledge(&mut self, from: ConnectionId, expected: u32) {
        let Some(connection) = self.connections.get_mut(&from) else { return };
        let is_known = |pdu: &mut Pdu| precedes(pdu.get(Field::STAT_SN), expected);
        while let Some(pdu) = connection.unacknowledged.pop_front_if(is_known) {
            connection.unacknowledged_bytes -= HEADER_BYTES + pdu.data.len();
            let is_its = |answer: &Answer| {
                (answer.connection, answer.response.get(Field::STAT_SN)) == (from, pdu.get(Field::STAT_SN))
            };
            if self.answers.get(&pdu.tag()).is_some_and(is_its) {
                self.answers.remove(&pdu.tag());
            }
        }
    }

    pub(super) fn has_fallen_behind(&self, id: ConnectionId) -> bool {
        self.connections.get(&id).is_some_and(|on| on.unacknowledged_bytes > UNACKNOWLEDGED_BYTES_MAX)
    }

    /// Notes that a command waits for room, which an initiator with nothing to say may be holding.
    pub(super) fn starve(&mut self) {
        self.starved += 1;
        if self.starved == 1 && !self.answers.is_empty() {
            let connections: Vec<_> = self.connections.keys().copied().collect();
            connections.into_iter().for_each(|to| self.nudge(to));
        }
    }
}

/// The response to a command that asked for `wanted` bytes, and as much of its data as is expected.
fn respond(command: &Pdu, wanted: usize, Outcome { result, descriptor_sense }: Outcome) -> (Pdu, Bytes) {
    let (status, mut data, sense) = match result {
        Ok(data) => (GOOD, data, Vec::new()),
        Err(Failure::Check(sense)) => {
            let sense = sense.encode(descriptor_sense);
            (CHECK_CONDITION, Bytes::new(), [&[0, sense.len() as u8], &sense[..]].concat())
        }
        Err(Failure::Conflict) => (RESERVATION_CONFLICT, Bytes::new(), Vec::new()),
        Err(Failure::Busy) => (BUSY, Bytes::new(), Vec::new()),
        Err(Failure::Aborted | Failure::Lost) => (TASK_ABORTED, Bytes::new(), Vec::new()),
    };
    let expected = command.get(Field::EXPECTED_LENGTH) as usize;
    let readable = if command.has(flag::READ) && !command.has(flag::WRITE) { expected } else { 0 };
    let (needed, possible) =
        if data.is_empty() { (wanted, offered(command)) } else { (data.len(), readable) };
    let (flags, residual) = match needed {
        needed if needed > possible => (flag::OVERFLOW, needed - possible),
        needed if needed < expected => (flag::UNDERFLOW, expected - needed),
        _ => (0, 0),
    };
    data.truncate(readable);
    let mut response =
        command.reply(opcode::RESPONSE, flag::FINAL | flags).with(Field::RESIDUAL, residual as u32);
    response.header[3] = status;
    (response.with_data(sense), data)
}
