//! What follows a lost PDU or a lost connection (RFC 7143, section 7), and logouts.
//!
//! Invariant: a command outlives its connection only at recovery level 2, and only for the agreed time.
//! Meanwhile it sends nothing. Reassigning it never runs it again.

use std::sync::Arc;
use std::time::Duration;

use super::manage::{COMPLETE, NO_REASSIGNMENT, NO_TASK, STILL_ALLEGIANT};
use super::{ConnectionId, Session, State, reject};
use crate::unit::attention;
use crate::wire::{Field, Pdu, flag, opcode};

/// The reasons of a logout.
const CLOSE_SESSION: u8 = 0;
const CLOSE_CONNECTION: u8 = 1;
const RECOVER_CONNECTION: u8 = 2;
/// Its responses.
const CLOSED: u8 = 0;
const NO_CONNECTION: u8 = 1;
const NO_RECOVERY: u8 = 2;

/// The types of a SNACK. The gateway never asks for the other one, a DataACK.
const DATA_OR_R2T: u8 = 0;
const STATUS: u8 = 1;
const RESEGMENTED_DATA: u8 = 3;

impl State {
    pub(super) fn fail_connection(&mut self, session: &Arc<Session>, id: ConnectionId) {
        match self.parameters.recovery_level {
            _ if !self.connections.contains_key(&id) => {}
            2 => self.remove_connection(session, id, true),
            _ => self.end(session),
        }
    }

    pub(super) fn remove_connection(&mut self, session: &Arc<Session>, id: ConnectionId, keeps_tasks: bool) {
        let connection = self.connections.remove(&id);
        self.ping();
        if !keeps_tasks {
            return self.abandon(session, id);
        }
        let Some(connection) = connection else { return };
        self.suspended.insert(connection.cid, id);
        let seconds = self.parameters.wait_seconds + self.parameters.retain_seconds;
        let session = session.clone();
        tokio::spawn(async move {
            session.gone.run_until_cancelled(tokio::time::sleep(Duration::from_secs(seconds.into()))).await;
            session.state.lock().abandon(&session, id);
        });
    }

    /// Ends the commands of a connection that is gone, and the session if it has no other to wait for.
    fn abandon(&mut self, session: &Arc<Session>, id: ConnectionId) {
        self.suspended.retain(|_, suspended| *suspended != id);
        self.answers.retain(|_, answer| answer.connection != id);
        if self.abort_where(|task| task.connection == id)
            && let Some(nexus) = &session.nexus
        {
            nexus.attend(attention::COMMANDS_CLEARED);
        }
        if self.connections.is_empty() && self.suspended.is_empty() {
            self.end(session);
        }
    }

    pub(super) fn logout(&mut self, session: &Arc<Session>, from: ConnectionId, request: &Pdu) {
        let (reason, response) =
            (request.flags() & 0x7f, request.reply(opcode::LOGOUT_RESPONSE, flag::FINAL));
        let named =
            self.connection_with(request.cid()).or_else(|| self.suspended.get(&request.cid()).copied());
        let Some(asker) = self.connections.get(&from) else { return };
        let (outbox, stat_sn) = (asker.outbox.clone(), asker.stat_sn);
        match (reason, named) {
            (CLOSE_SESSION, _) => self.end(session),
            (CLOSE_CONNECTION, Some(id)) => self.remove_connection(session, id, false),
            (RECOVER_CONNECTION, Some(id)) if self.parameters.recovery_level == 2 => {
                let times = self.parameters.wait_seconds << 16 | self.parameters.retain_seconds;
                self.send_status(from, response.with(Field::TIMES, times), None);
                return self.remove_connection(session, id, true);
            }
            (CLOSE_CONNECTION | RECOVER_CONNECTION, _) => {
                let code = if named.is_none() { NO_CONNECTION } else { NO_RECOVERY };
                self.send_status(from, response.with_code(code), None);
                return;
            }
            _ => return self.reject(from, request, reject::INVALID_FIELD),
        }
        let awaited = if self.has_ended { vec![session.gone.clone()] } else { self.dying.clone() };
        let (session, response) = (session.clone(), response.with_code(CLOSED));
        let is_last_word = !self.connections.contains_key(&from);
        tokio::spawn(async move {
            for finished in awaited {
                finished.cancelled().await;
            }
            let mut state = session.state.lock();
            if is_last_word {
                outbox.send((state.stamp(response.with(Field::STAT_SN, stat_sn)), None)).ok();
            } else {
                state.send_status(from, response, None);
            }
        });
    }

    /// Moves a command to the connection `to`, and goes on from where it was.
    pub(super) fn reassign(&mut self, to: ConnectionId, request: &Pdu) {
        let tag = request.get(Field::REFERENCED_TAG);
        let owner = self.tasks.get(&tag).map(|task| task.connection);
        let code = match owner.or_else(|| self.answers.get(&tag).map(|answer| answer.connection)) {
            _ if self.parameters.recovery_level < 2 => NO_REASSIGNMENT,
            None => NO_TASK,
            Some(owner) if self.connections.contains_key(&owner) => STILL_ALLEGIANT,
            Some(_) => COMPLETE,
        };
        self.send_status(to, request.reply(opcode::MANAGE_RESPONSE, flag::FINAL).with_code(code), None);
        let Some(segment) = self.connections.get(&to).map(|on| on.segment).filter(|_| code == COMPLETE)
        else {
            return;
        };
        if let Some(task) = self.tasks.get_mut(&tag) {
            task.connection = to;
            task.transfer.abandon_burst();
            self.advance(tag);
        } else if let Some(mut answer) = self.answers.remove(&tag) {
            // The initiator's count of PDUs means nothing once they are cut differently.
            let from = if answer.segment <= segment { request.get(Field::DATA_SN) } else { 0 };
            (answer.connection, answer.segment) = (to, answer.segment.min(segment));
            self.send_answer(answer, from);
        }
    }

    pub(super) fn snack(&mut self, from: ConnectionId, request: &Pdu) {
        if self.parameters.recovery_level == 0 || self.repeat(from, request).is_none() {
            self.reject(from, request, reject::SNACK);
        }
    }

    /// Sends again what a SNACK asks for, if all of it is still kept.
    fn repeat(&mut self, to: ConnectionId, request: &Pdu) -> Option<()> {
        let (first, count) = (request.get(Field::BEGIN_RUN), request.get(Field::RUN_LENGTH));
        let answer = self.answers.get(&request.tag()).filter(|answer| answer.connection == to).cloned();
        let connection = self.connections.get_mut(&to)?;
        match (request.flags() & 0x0f, answer) {
            (STATUS, _) => {
                let kept = &connection.unacknowledged;
                let start = kept.iter().position(|pdu| pdu.get(Field::STAT_SN) == first);
                let start = start.or(((first, count) == (0, 0)).then_some(0))?;
                let end = if count == 0 { kept.len() } else { start + count as usize };
                let run: Vec<_> = (end <= kept.len()).then(|| kept.range(start..end).cloned().collect())?;
                run.into_iter().for_each(|pdu| self.send_as_numbered(to, pdu, None));
            }
            (DATA_OR_R2T, Some(answer)) => {
                let end = if count == 0 { answer.piece_count() } else { first.checked_add(count)? };
                (first < end && end <= answer.piece_count()).then(|| self.send_data(&answer, first..end))?;
            }
            (DATA_OR_R2T, None) => {
                let task = self.tasks.get(&request.tag()).filter(|task| task.connection == to)?;
                let is_asked =
                    |r2t: &&Pdu| (first, count) == (0, 0) || (first == r2t.get(Field::DATA_SN) && count <= 1);
                self.send(to, task.transfer.r2t().filter(is_asked)?.clone(), None);
            }
            (RESEGMENTED_DATA, Some(mut answer)) => {
                answer.segment = connection.segment;
                answer.response =
                    answer.counted_response().with(Field::TRANSFER_TAG, request.get(Field::TRANSFER_TAG));
                let stat_sn = answer.response.get(Field::STAT_SN);
                let kept =
                    connection.unacknowledged.iter_mut().find(|pdu| pdu.get(Field::STAT_SN) == stat_sn)?;
                kept.clone_from(&answer.response);
                self.send_data(&answer, 0..u32::MAX);
                self.send_as_numbered(to, answer.response.clone(), None);
                self.answers.insert(request.tag(), answer);
            }
            _ => return None,
        }
        Some(())
    }
}
