//! Command numbering (RFC 7143, section 4.2.2.1).
//!
//! Invariant: requests that are not immediate take effect in the order of their CmdSN, each at most once,
//! whichever connections bring them. MaxCmdSN never goes back, and stops while the session is full.

use std::collections::HashMap;
use std::sync::Arc;

use super::{ConnectionId, Session, State, reject};
use crate::wire::{Field, Pdu, opcode, precedes};

/// Commands that a session may have unanswered.
const COMMANDS_MAX: usize = 128;
/// Immediate ones, on top of those.
const IMMEDIATE_MAX: usize = 16;

#[derive(Default)]
pub struct Window {
    /// ExpCmdSN and MaxCmdSN.
    expected: u32,
    highest: u32,
    /// What has come before its turn, by CmdSN.
    early: HashMap<u32, Turn>,
    /// Immediate task management that must also cover commands which are still on their way.
    deferred: Vec<(ConnectionId, Pdu)>,
}

enum Turn {
    /// Its task exists already, to collect the data that follows it.
    Command {
        tag: u32,
        serial: u64,
    },
    Request(ConnectionId, Pdu),
    Skipped,
}

impl Window {
    pub fn starting_at(cmd_sn: u32) -> Self {
        Self { expected: cmd_sn, highest: cmd_sn, ..Self::default() }
    }

    /// Takes a command that never came as received, and returns whether it was still awaited.
    pub fn skip(&mut self, cmd_sn: u32) -> bool {
        self.awaits(cmd_sn) && self.early.insert(cmd_sn, Turn::Skipped).is_none()
    }

    pub fn forget_requests(&mut self) {
        self.early.clear();
        self.deferred.clear();
    }

    fn awaits(&self, cmd_sn: u32) -> bool {
        let size = self.highest.wrapping_add(1).wrapping_sub(self.expected);
        cmd_sn.wrapping_sub(self.expected) < size && !self.early.contains_key(&cmd_sn)
    }
}

impl State {
    /// Takes a request that has a CmdSN. One outside the window, or a repeat, is ignored.
    pub(super) fn enqueue(&mut self, session: &Arc<Session>, from: ConnectionId, request: Pdu) {
        let (cmd_sn, is_immediate) = (request.get(Field::CMD_SN), request.is_immediate());
        if !is_immediate && !self.window.awaits(cmd_sn) {
            return;
        }
        if is_immediate && !self.has_room_for_immediate(session, &request) {
            return self.reject(from, &request, reject::TOO_MANY_IMMEDIATE);
        }
        let turn = match request.opcode() {
            opcode::COMMAND if self.tasks.contains_key(&request.tag()) => {
                return self.reject(from, &request, reject::TASK_IN_PROGRESS);
            }
            opcode::COMMAND => Turn::Command { tag: request.tag(), serial: self.create_task(from, request) },
            opcode::MANAGE if is_immediate && super::manage::covers_a_set(&request) => {
                self.window.deferred.push((from, request));
                Turn::Skipped
            }
            _ => Turn::Request(from, request),
        };
        if is_immediate {
            self.take_turn(session, turn);
        } else {
            self.window.early.insert(cmd_sn, turn);
        }
        self.catch_up(session);
    }

    /// Fills in ExpCmdSN and MaxCmdSN.
    pub(super) fn stamp(&mut self, pdu: Pdu) -> Pdu {
        self.dying.retain(|finished| !finished.is_cancelled());
        let (window, free) =
            (&mut self.window, COMMANDS_MAX.saturating_sub(self.tasks.len() + self.dying.len()));
        let highest = window.expected.wrapping_add(free as u32).wrapping_sub(1);
        if precedes(window.highest, highest) {
            window.highest = highest;
        }
        pdu.with(Field::EXP_CMD_SN, window.expected).with(Field::MAX_CMD_SN, window.highest)
    }

    fn has_room_for_immediate(&self, session: &Session, request: &Pdu) -> bool {
        let busy = session.workers.len() + self.window.deferred.len();
        match request.opcode() {
            opcode::COMMAND => self.tasks.len().max(busy) < COMMANDS_MAX + IMMEDIATE_MAX,
            // Every command may be aborted at once.
            opcode::MANAGE => busy < 2 * (COMMANDS_MAX + IMMEDIATE_MAX),
            _ => true,
        }
    }

    fn catch_up(&mut self, session: &Arc<Session>) {
        loop {
            let window = &mut self.window;
            let is_due = |(_, request): &(_, Pdu)| {
                let cmd_sn = request.get(Field::CMD_SN);
                !precedes(window.expected, cmd_sn) || precedes(window.highest.wrapping_add(1), cmd_sn)
            };
            let turn = if let Some(index) = window.deferred.iter().position(is_due) {
                let (from, request) = window.deferred.remove(index);
                Turn::Request(from, request)
            } else if let Some(turn) = window.early.remove(&window.expected) {
                window.expected = window.expected.wrapping_add(1);
                turn
            } else {
                return;
            };
            self.take_turn(session, turn);
        }
    }

    fn take_turn(&mut self, session: &Arc<Session>, turn: Turn) {
        match turn {
            Turn::Command { tag, serial } => self.start_task(session, tag, serial),
            Turn::Request(from, request) => self.deliver(session, from, &request),
            Turn::Skipped => {}
        }
    }
}
