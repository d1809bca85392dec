//! Task management (RFC 7143, section 11.5).
//!
//! Invariant: the response to an abort or a reset is sent only once every command that the session has
//! aborted so far is done with the disk. The initiator may then retry those, here or on another path.

use std::sync::Arc;

use super::{ConnectionId, Session, State};
use crate::wire::{Field, Pdu, flag, opcode, precedes};

const ABORT_TASK: u8 = 1;
const ABORT_TASK_SET: u8 = 2;
/// Each nexus has a task set of its own, so this too touches no other.
const CLEAR_TASK_SET: u8 = 4;
const UNIT_RESET: u8 = 5;
const WARM_RESET: u8 = 6;
const COLD_RESET: u8 = 7;
const REASSIGN: u8 = 8;

pub const COMPLETE: u8 = 0;
pub const NO_TASK: u8 = 1;
const NO_LUN: u8 = 2;
pub const STILL_ALLEGIANT: u8 = 3;
pub const NO_REASSIGNMENT: u8 = 4;
const UNSUPPORTED: u8 = 5;
const REJECTED: u8 = 255;

/// Whether a request aborts all the earlier commands of a unit, or of every unit.
pub fn covers_a_set(request: &Pdu) -> bool {
    matches!(request.flags() & 0x7f, ABORT_TASK_SET | CLEAR_TASK_SET..=COLD_RESET)
}

impl State {
    pub(super) fn manage(&mut self, session: &Arc<Session>, from: ConnectionId, request: &Pdu) {
        let nexus = session.nexus.as_ref().expect("discovery takes no task management");
        let (function, cmd_sn) = (request.flags() & 0x7f, request.get(Field::CMD_SN));
        let is_earlier =
            |command: &Pdu| command.is_immediate() || precedes(command.get(Field::CMD_SN), cmd_sn);
        let (code, resets) = match (function, nexus.lun(request.lun())) {
            (REASSIGN, _) => return self.reassign(from, request),
            (ABORT_TASK, _) => {
                let (tag, its_cmd_sn) = (request.get(Field::REFERENCED_TAG), request.get(Field::REF_CMD_SN));
                let existed = self.abort_where(|task| task.command.tag() == tag)
                    || (precedes(its_cmd_sn, cmd_sn) && self.window.skip(its_cmd_sn));
                (if existed { COMPLETE } else { NO_TASK }, Vec::new())
            }
            (ABORT_TASK_SET | CLEAR_TASK_SET | UNIT_RESET, None) => (NO_LUN, Vec::new()),
            (ABORT_TASK_SET | CLEAR_TASK_SET | UNIT_RESET, Some(lun)) => {
                self.abort_where(|task| task.command.lun() == request.lun() && is_earlier(&task.command));
                (COMPLETE, if function == UNIT_RESET { vec![lun] } else { Vec::new() })
            }
            (WARM_RESET | COLD_RESET, _) => {
                self.abort_where(|task| is_earlier(&task.command));
                (COMPLETE, nexus.luns())
            }
            _ => (UNSUPPORTED, Vec::new()),
        };
        let (dying, response) = (self.dying.clone(), request.reply(opcode::MANAGE_RESPONSE, flag::FINAL));
        let (workers, session) = (&session.workers, session.clone());
        workers.spawn(async move {
            let (nexus, mut code) = (session.nexus.as_ref().expect("checked above"), code);
            for finished in dying {
                finished.cancelled().await;
            }
            for (number, lun) in resets {
                if nexus.reset(number, &lun).await.is_err() {
                    code = REJECTED;
                }
            }
            session.state.lock().send_status(from, response.with_code(code), None);
            if function == COLD_RESET {
                let others = if nexus.is_read_only() {
                    Vec::new()
                } else {
                    session.gateway.sessions_of(&nexus.target)
                };
                others.iter().chain([&session]).for_each(Session::end);
            }
        });
    }
}
