//! A SCSI command from its arrival to its outcome.
//!
//! Invariant: a running command is never dropped, only told that it is aborted. It ends by itself, so
//! whoever waits for it knows that the disk is done with it.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, oneshot};
use tokio_util::sync::CancellationToken;

use super::transfer::Transfer;
use super::{ConnectionId, Session, State};
use crate::scsi::{self, Cdb, Failure, Outcome};
use crate::wire::{Field, NO_TAG, Pdu, flag, opcode};

/// The task attributes that are not simple.
const ORDERED: u8 = 2;
const HEAD_OF_QUEUE: u8 = 3;

pub struct Task {
    /// Tells it from a later task with its tag.
    pub serial: u64,
    /// The connection that it is allegiant to, which may have failed.
    pub connection: ConnectionId,
    /// Without its data.
    pub command: Pdu,
    pub transfer: Transfer,
    /// Held back until the data that is on its way has come.
    pub ending: Option<(Outcome, Option<OwnedSemaphorePermit>)>,
    aborted: CancellationToken,
    /// Once it has started, a token that is cancelled at its end.
    finished: Option<CancellationToken>,
}

/// The pings that commands are waiting for. One is out at a time, since initiators have few slots for them.
#[derive(Default)]
pub struct Pings {
    sent: Option<(u32, ConnectionId)>,
    awaiting_sent: Vec<oneshot::Sender<()>>,
    awaiting_next: Vec<oneshot::Sender<()>>,
}

/// What a running command has of its session.
struct Worker {
    session: Arc<Session>,
    serial: u64,
    command: Pdu,
    aborted: CancellationToken,
    room: Mutex<Option<OwnedSemaphorePermit>>,
}

impl State {
    /// Returns its serial.
    pub(super) fn create_task(&mut self, connection: ConnectionId, mut command: Pdu) -> u64 {
        let (serial, tag, immediate) = (self.next_number(), command.tag(), std::mem::take(&mut command.data));
        let transfer = Transfer::new(&command, immediate, &self.parameters);
        let aborted = CancellationToken::new();
        // Using a tag again shows that its last status arrived.
        self.answers.remove(&tag);
        self.tasks.insert(
            tag,
            Task { serial, connection, command, transfer, ending: None, aborted, finished: None },
        );
        serial
    }

    pub(super) fn start_task(&mut self, session: &Arc<Session>, tag: u32, serial: u64) {
        let Some(task) = self.task_mut(tag, serial) else { return };
        let finished = task.finished.insert(CancellationToken::new()).clone();
        let (command, aborted) = (task.command.clone(), task.aborted.clone());
        let worker = Worker { session: session.clone(), serial, command, aborted, room: Mutex::default() };
        session.workers.spawn(worker.run(finished));
    }

    /// Aborts the commands that are chosen, and returns whether there were any. They get no response.
    pub(super) fn abort_where(&mut self, is_chosen: impl Fn(&Task) -> bool) -> bool {
        let aborted: Vec<_> = self.tasks.extract_if(|_, task| is_chosen(task)).collect();
        for (_, task) in &aborted {
            task.aborted.cancel();
            self.dying.extend(task.finished.clone());
        }
        !aborted.is_empty()
    }

    /// Asks for a NOP-Out, which also acknowledges statuses.
    pub(super) fn nudge(&mut self, to: ConnectionId) {
        self.send_ping(to, 0);
    }

    pub(super) fn take_pong(&mut self, tag: u32) {
        if self.pings.sent.take_if(|(sent, _)| *sent == tag).is_some() {
            for waiting in self.pings.awaiting_sent.drain(..) {
                waiting.send(()).ok();
            }
            self.ping();
        }
    }

    /// Sends the next ping if anyone waits for it, or the last one again if its connection is gone.
    pub(super) fn ping(&mut self) {
        if self.pings.sent.is_some_and(|(_, on)| self.connections.contains_key(&on)) {
            return;
        }
        let pings = &mut self.pings;
        pings.awaiting_sent.append(&mut pings.awaiting_next);
        if let Some(&to) = self.connections.keys().next().filter(|_| !pings.awaiting_sent.is_empty()) {
            let tag = self.next_tag();
            self.pings.sent = Some((tag, to));
            self.send_ping(to, tag);
        }
    }

    fn send_ping(&mut self, to: ConnectionId, tag: u32) {
        let ping = Pdu::new(opcode::NOP_IN, flag::FINAL).with(Field::TASK_TAG, NO_TAG);
        self.send(to, ping.with(Field::TRANSFER_TAG, tag), None);
    }

    fn task_mut(&mut self, tag: u32, serial: u64) -> Option<&mut Task> {
        self.tasks.get_mut(&tag).filter(|task| task.serial == serial)
    }
}

impl Worker {
    async fn run(self, finished: CancellationToken) {
        let Session { order, nexus, .. } = &*self.session;
        let nexus = nexus.as_ref().expect("discovery takes no commands");
        let _turn = match self.command.flags() & 7 {
            ORDERED => (None, self.aborted.run_until_cancelled(order.write()).await),
            HEAD_OF_QUEUE => (None, None),
            _ => (self.aborted.run_until_cancelled(order.read()).await, None),
        };
        if self.aborted.is_cancelled() {
            return finished.cancel();
        }
        let outcome = scsi::execute(nexus, self.command.lun(), Cdb(self.command.cdb()), &self).await;
        finished.cancel();
        let mut state = self.session.state.lock();
        if outcome.result == Err(Failure::Lost) {
            if !state.has_ended {
                tracing::warn!(target = %nexus.target, "ending a session whose volume was detached or fenced");
            }
            state.end(&self.session);
        } else if let Some(task) = state.task_mut(self.command.tag(), self.serial) {
            task.ending = Some((outcome, self.room.lock().take()));
            state.advance(self.command.tag());
        }
    }

    async fn unless_aborted<T, E>(&self, wait: impl Future<Output = Result<T, E>>) -> Result<T, Failure> {
        self.aborted.run_until_cancelled(wait).await.and_then(Result::ok).ok_or(Failure::Aborted)
    }
}

impl scsi::Task for Worker {
    fn offered(&self) -> u64 {
        super::transfer::offered(&self.command) as u64
    }

    async fn make_room(&self, bytes: u64) -> Result<(), Failure> {
        let (room, state) = (&self.session.room, &self.session.state);
        let permit = match room.clone().try_acquire_many_owned(bytes as u32) {
            Ok(permit) => permit,
            Err(_) => {
                state.lock().starve();
                let permit = self.unless_aborted(room.clone().acquire_many_owned(bytes as u32)).await;
                state.lock().starved -= 1;
                permit?
            }
        };
        *self.room.lock() = Some(permit);
        Ok(())
    }

    async fn receive(&self, length: u64) -> Result<Bytes, Failure> {
        let received = {
            let (mut state, tag) = (self.session.state.lock(), self.command.tag());
            let received =
                state.task_mut(tag, self.serial).ok_or(Failure::Aborted)?.transfer.want(length as usize);
            state.advance(tag);
            received
        };
        Ok(self.unless_aborted(received).await??)
    }

    async fn confirm(&self) -> Result<(), Failure> {
        let (sender, answered) = oneshot::channel();
        {
            let mut state = self.session.state.lock();
            state.pings.awaiting_next.retain(|waiting| !waiting.is_closed());
            state.pings.awaiting_next.push(sender);
            state.ping();
        }
        self.unless_aborted(answered).await
    }

    fn is_aborted(&self) -> bool {
        self.aborted.is_cancelled()
    }
}
