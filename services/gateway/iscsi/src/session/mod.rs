//! A session in its full feature phase: its connections, and the PDUs that they bring.
//!
//! Invariant: a session is gone only once none of its commands can still change a disk. A logout, and a
//! login that takes the session's place, wait for that.
//!
//! Nothing here touches a socket. Each PDU is handled at once, under one lock, and whatever must wait
//! runs as a worker.

mod answer;
mod manage;
mod recovery;
mod task;
mod text;
mod transfer;
mod window;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use answer::Answer;
use cuttle_proto::iscsi;
use parking_lot::Mutex;
use task::{Pings, Task};
use tokio::sync::{OwnedSemaphorePermit, RwLock, Semaphore, mpsc};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use window::Window;

use crate::catalog::{Caller, Catalog};
use crate::gateway::Gateway;
use crate::login::Refusal;
use crate::login::parameters::{ConnectionParameters, SessionParameters};
use crate::scsi::{Nexus, TRANSFER_BYTES_MAX};
use crate::wire::{Field, NO_TAG, Pdu, Received, flag, opcode};
use crate::{Name, Rights};

/// The data that a session's commands may hold, beyond what comes unasked. Further ones wait their turn.
const ROOM_BYTES: usize = 2 * TRANSFER_BYTES_MAX as usize;

/// The reasons of a Reject.
mod reject {
    pub const DATA_DIGEST: u8 = 0x02;
    pub const SNACK: u8 = 0x03;
    pub const PROTOCOL_ERROR: u8 = 0x04;
    pub const UNSUPPORTED: u8 = 0x05;
    pub const TOO_MANY_IMMEDIATE: u8 = 0x06;
    pub const TASK_IN_PROGRESS: u8 = 0x07;
    pub const INVALID_FIELD: u8 = 0x09;
}

pub struct Session {
    gateway: Arc<Gateway>,
    pub tsih: u16,
    pub isid: u64,
    /// That of its first connection. Later ones differ only in their address.
    pub caller: Caller,
    /// Nothing for discovery.
    pub nexus: Option<Nexus>,
    began: Instant,
    room: Arc<Semaphore>,
    /// Shared by simple commands, and taken alone by an ordered one.
    order: RwLock<()>,
    workers: TaskTracker,
    pub gone: CancellationToken,
    state: Mutex<State>,
}

/// Unlike a CID, never used again.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct ConnectionId(u64);

/// A PDU on its way out, with its share of the session's room.
pub type Outgoing = (Pdu, Option<Arc<OwnedSemaphorePermit>>);

#[derive(Default)]
struct State {
    parameters: SessionParameters,
    has_ended: bool,
    /// Numbers connections, tasks, transfers and pings.
    counter: u64,
    window: Window,
    connections: BTreeMap<ConnectionId, Connection>,
    /// The connections whose tasks wait to be reassigned, by CID.
    suspended: BTreeMap<u16, ConnectionId>,
    /// Commands that are not yet answered, by tag.
    tasks: HashMap<u32, Task>,
    /// Those whose status is not yet acknowledged, above recovery level 0.
    answers: HashMap<u32, Answer>,
    /// For each aborted command that may still be running, a token that is cancelled at its end.
    dying: Vec<CancellationToken>,
    /// Commands that are waiting for room.
    starved: usize,
    pings: Pings,
}

pub struct Connection {
    cid: u16,
    address: SocketAddr,
    segment: usize,
    /// Dropping it closes the connection, once all that it holds has been sent.
    outbox: mpsc::UnboundedSender<Outgoing>,
    stat_sn: u32,
    /// Above recovery level 0, the numbered responses that the initiator may ask for again.
    unacknowledged: VecDeque<Pdu>,
    unacknowledged_bytes: usize,
    exchange: text::Exchange,
}

impl Connection {
    pub fn new(
        cid: u16,
        address: SocketAddr,
        parameters: ConnectionParameters,
        outbox: mpsc::UnboundedSender<Outgoing>,
    ) -> Self {
        Self {
            cid,
            address,
            segment: parameters.segment,
            outbox,
            stat_sn: 0,
            unacknowledged: VecDeque::new(),
            unacknowledged_bytes: 0,
            exchange: text::Exchange::default(),
        }
    }
}

impl Session {
    /// `request` is the last of the leading login.
    pub fn new(
        gateway: &Arc<Gateway>,
        tsih: u16,
        caller: Caller,
        target: Option<Name>,
        parameters: SessionParameters,
        request: &Pdu,
    ) -> Self {
        let (isid, window) = (request.lun() >> 16, Window::starting_at(request.get(Field::CMD_SN)));
        let nexus = |target| Nexus::new(&caller.initiator, isid, target, gateway.id, gateway.units.clone());
        Self {
            gateway: gateway.clone(),
            tsih,
            isid,
            nexus: target.map(nexus),
            caller,
            began: Instant::now(),
            room: Arc::new(Semaphore::new(ROOM_BYTES)),
            order: RwLock::default(),
            workers: TaskTracker::new(),
            gone: CancellationToken::new(),
            state: Mutex::new(State { parameters, window, ..State::default() }),
        }
    }

    pub fn target(&self) -> Option<&Name> {
        self.nexus.as_ref().map(|nexus| &nexus.target)
    }

    /// Adds a connection, in place of any with its CID, and completes the last response of its login.
    pub fn join(
        self: &Arc<Self>,
        connection: Connection,
        response: Pdu,
    ) -> Result<(ConnectionId, Pdu), Refusal> {
        let mut state = self.state.lock();
        let others = state.connections.values().filter(|other| other.cid != connection.cid).count();
        if state.has_ended {
            return Err(Refusal::NoSession);
        } else if others >= state.parameters.connections as usize {
            return Err(Refusal::TooManyConnections);
        }
        let (id, replaced) = (ConnectionId(state.next_number()), state.connection_with(connection.cid));
        let stat_sn = response.get(Field::STAT_SN).wrapping_add(1);
        state.connections.insert(id, Connection { stat_sn, ..connection });
        if let Some(replaced) = replaced {
            let keeps_tasks = state.parameters.recovery_level == 2;
            state.remove_connection(self, replaced, keeps_tasks);
        }
        Ok((id, state.stamp(response).with_lun(self.isid << 16 | u64::from(self.tsih))))
    }

    pub fn receive(self: &Arc<Self>, from: ConnectionId, Received { pdu, is_intact }: Received) {
        let state = &mut *self.state.lock();
        if !state.connections.contains_key(&from) {
            return;
        }
        state.acknowledge(from, pdu.get(Field::EXP_STAT_SN));
        if !is_intact {
            state.reject(from, &pdu, reject::DATA_DIGEST);
        }
        match (pdu.opcode(), &self.nexus) {
            (opcode::DATA_OUT, Some(_)) => state.data_out(from, &pdu, is_intact),
            // Its CmdSN stays free, for the initiator to send it again.
            _ if !is_intact => {}
            (opcode::SNACK, Some(_)) => state.snack(from, &pdu),
            (opcode::NOP_OUT, _) if pdu.tag() == NO_TAG => state.take_pong(pdu.get(Field::TRANSFER_TAG)),
            (opcode::COMMAND | opcode::MANAGE, Some(_))
            | (opcode::NOP_OUT | opcode::TEXT | opcode::LOGOUT, _) => {
                state.enqueue(self, from, pdu);
            }
            (opcode::COMMAND | opcode::MANAGE | opcode::LOGIN | opcode::DATA_OUT | opcode::SNACK, _) => {
                state.reject(from, &pdu, reject::PROTOCOL_ERROR);
            }
            _ => state.reject(from, &pdu, reject::UNSUPPORTED),
        }
        if state.has_fallen_behind(from) {
            tracing::warn!(initiator = %self.caller.initiator, "closing a connection that acknowledges nothing");
            state.fail_connection(self, from);
        }
    }

    /// Asks a silent connection for a sign of life.
    pub fn nudge(&self, id: ConnectionId) {
        self.state.lock().nudge(id);
    }

    /// Takes the news that a connection has broken.
    pub fn lose(self: &Arc<Self>, id: ConnectionId) {
        self.state.lock().fail_connection(self, id);
    }

    /// Closes every connection, and aborts every command.
    pub fn end(self: &Arc<Self>) {
        self.state.lock().end(self);
    }

    /// Holds the session to a catalog: it ends unless every connection would still be let in.
    pub fn review(self: &Arc<Self>, catalog: &Arc<Catalog>) {
        let Some(nexus) = &self.nexus else {
            let (bound, account) = (&catalog.discovery.accounts, self.caller.account.as_ref());
            if !bound.is_empty() && !account.is_some_and(|account| bound.contains_key(account)) {
                self.end();
            }
            return;
        };
        let mut state = self.state.lock();
        let addresses = state.connections.values().map(|connection| connection.address.ip().to_canonical());
        let rights = addresses.chain([self.caller.address]).try_fold(Rights::default(), |so_far, address| {
            let rights =
                catalog.targets.get(&nexus.target)?.rights(&Caller { address, ..self.caller.clone() })?;
            Some(Rights { read_only: so_far.read_only || rights.read_only })
        });
        match rights {
            Some(rights) => nexus.update(catalog, rights),
            None => state.end(self),
        }
    }

    pub fn describe(&self) -> Option<iscsi::Session> {
        let (nexus, state) = (self.nexus.as_ref()?, self.state.lock());
        let statistics = nexus.statistics.lock().clone();
        (!state.has_ended).then(|| iscsi::Session {
            initiator: self.caller.initiator.to_string(),
            target: nexus.target.to_string(),
            isid: self.isid,
            addresses: state.connections.values().map(|connection| connection.address.to_string()).collect(),
            account: self.caller.account.clone(),
            read_only: nexus.is_read_only(),
            age_seconds: self.began.elapsed().as_secs(),
            ..statistics
        })
    }
}

impl State {
    /// Acts on a request whose turn has come. Commands have their own way.
    fn deliver(&mut self, session: &Arc<Session>, from: ConnectionId, request: &Pdu) {
        match request.opcode() {
            opcode::MANAGE => self.manage(session, from, request),
            opcode::TEXT => self.text(session, from, request),
            opcode::LOGOUT => self.logout(session, from, request),
            _ => {
                let segment = self.connections.get(&from).map_or(0, |connection| connection.segment);
                let echo = request.data.slice(..segment.min(request.data.len()));
                let reply = request.reply(opcode::NOP_IN, flag::FINAL).with(Field::TRANSFER_TAG, NO_TAG);
                self.send_status(from, reply.with_lun(request.lun()).with_data(echo), None);
            }
        }
    }

    fn end(&mut self, session: &Arc<Session>) {
        if std::mem::replace(&mut self.has_ended, true) {
            return;
        }
        self.connections.clear();
        self.answers.clear();
        self.abort_where(|_| true);
        self.window.forget_requests();
        session.workers.close();
        let session = session.clone();
        tokio::spawn(async move {
            session.workers.wait().await;
            if let Some(nexus) = &session.nexus {
                nexus.close().await;
                tracing::info!(initiator = %session.caller.initiator, target = %nexus.target, "a session ended");
            }
            session.gateway.forget(session.tsih);
            session.gone.cancel();
        });
    }

    fn reject(&mut self, to: ConnectionId, pdu: &Pdu, reason: u8) {
        let reject = Pdu::new(opcode::REJECT, flag::FINAL).with_code(reason).with(Field::TASK_TAG, NO_TAG);
        self.send_status(to, reject.with_data(pdu.header.to_vec()), None);
    }

    fn connection_with(&self, cid: u16) -> Option<ConnectionId> {
        self.connections.iter().find(|(_, connection)| connection.cid == cid).map(|(&id, _)| id)
    }

    fn next_number(&mut self) -> u64 {
        self.counter += 1;
        self.counter
    }

    /// A target transfer tag, which is neither 0 nor [`NO_TAG`].
    fn next_tag(&mut self) -> u32 {
        (self.next_number() % u64::from(NO_TAG - 1)) as u32 + 1
    }
}
