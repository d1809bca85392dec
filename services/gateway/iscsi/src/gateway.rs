//! One gateway's sessions, and the catalog that it holds them to.
//!
//! Invariant: an initiator port has at most one session with each target here. A new one begins only once
//! the old one's commands have ended.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::catalog::{Caller, Catalog};
use crate::cluster::Cluster;
use crate::login::{Login, Refusal};
use crate::session::{Connection, ConnectionId, Session};
use crate::unit::{Site, Units};
use crate::wire::Pdu;
use crate::{GatewayId, Name};

const SESSIONS_MAX: usize = 1024;
/// Anyone may be able to start one, so past this the oldest ends.
const DISCOVERIES_MAX: usize = 64;
/// Past this the oldest is dropped, so logins that stall cannot keep others out.
const LOGINS_MAX: usize = 256;

#[derive(Clone, Copy)]
pub struct Timeouts {
    /// For a whole login.
    pub login: Duration,
    /// A connection that is silent for this long is pinged, and after as long again it is closed.
    pub silence: Duration,
    /// For each of two attempts to ask another gateway.
    pub peer: Duration,
    /// Between reviews of an open unit.
    pub review: Duration,
}

pub struct Gateway {
    pub id: GatewayId,
    pub timeouts: Timeouts,
    pub units: Arc<Units>,
    catalog: Mutex<Arc<Catalog>>,
    /// In the order of their logins.
    sessions: Mutex<Vec<Arc<Session>>>,
    logins: Mutex<VecDeque<CancellationToken>>,
}

impl Default for Timeouts {
    fn default() -> Self {
        let [login, silence, peer, review] = [15, 30, 3, 2].map(Duration::from_secs);
        Self { login, silence, peer, review }
    }
}

impl Gateway {
    pub fn new(id: GatewayId, cluster: Arc<dyn Cluster>, timeouts: Timeouts) -> Arc<Self> {
        let units =
            Arc::new(Units::new(Site { gateway: id, cluster, patience: timeouts.peer }, timeouts.review));
        let (catalog, sessions, logins) = Default::default();
        Arc::new(Self { id, timeouts, units, catalog, sessions, logins })
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        self.catalog.lock().clone()
    }

    /// Takes a catalog unless it is older, and holds every session to it.
    pub fn obey(&self, catalog: Catalog) {
        let catalog = Arc::new(catalog);
        {
            let mut current = self.catalog.lock();
            if catalog.version < current.version {
                return;
            }
            *current = catalog.clone();
        }
        let sessions = self.sessions.lock().clone();
        sessions.iter().for_each(|session| session.review(&catalog));
    }

    pub fn sessions_of(&self, target: &Name) -> Vec<Arc<Session>> {
        self.sessions.lock().iter().filter(|session| session.target() == Some(target)).cloned().collect()
    }

    /// Those of every target, or of one. Sessions of discovery have none.
    pub fn describe_sessions(&self, target: Option<&Name>) -> Vec<cuttle_proto::iscsi::Session> {
        let sessions = target.map_or_else(|| self.sessions.lock().clone(), |target| self.sessions_of(target));
        sessions.iter().filter_map(|session| session.describe()).collect()
    }

    /// Counts a login until the token is cancelled, which also tells it to give way.
    pub fn begin_login(&self) -> CancellationToken {
        let mut logins = self.logins.lock();
        logins.retain(|login| !login.is_cancelled());
        if logins.len() >= LOGINS_MAX {
            logins.pop_front().inspect(|oldest| oldest.cancel());
        }
        let login = CancellationToken::new();
        logins.push_back(login.clone());
        login
    }

    /// Puts a connection into its session, and returns the last response of its login.
    pub async fn admit(
        self: &Arc<Self>,
        login: &Login,
        request: &Pdu,
        connection: Connection,
        response: Pdu,
    ) -> Result<(Arc<Session>, ConnectionId, Pdu), Refusal> {
        let caller = login.caller.as_ref().expect("a finished login has named its caller");
        let (isid, tsih) = (request.lun() >> 16, request.lun() as u16);
        let same_ports = || {
            let has_them = |session: &&Arc<Session>| {
                (&session.caller.initiator, session.isid) == (&caller.initiator, isid)
                    && login.target.as_ref().is_some_and(|target| session.target() == Some(target))
            };
            self.sessions.lock().iter().find(has_them).cloned()
        };
        let session = if tsih == 0 {
            while let Some(old) = same_ports() {
                old.end();
                old.gone.cancelled().await;
            }
            self.create(login, caller, request)?
        } else {
            let is_its =
                |session: &Arc<Session>| session.tsih == tsih && session.caller.account == caller.account;
            same_ports().filter(is_its).ok_or(Refusal::NoSession)?
        };
        let (id, response) = session.join(connection, response)?;
        session.review(&self.catalog());
        Ok((session, id, response))
    }

    pub fn forget(&self, tsih: u16) {
        self.sessions.lock().retain(|session| session.tsih != tsih);
    }

    /// Ends every session, and gives their commands until `patience` runs out. Then detaches every volume.
    pub async fn close(&self, patience: Duration) {
        let sessions = self.sessions.lock().clone();
        sessions.iter().for_each(Session::end);
        let gone = futures::future::join_all(sessions.iter().map(|session| session.gone.cancelled()));
        tokio::time::timeout(patience, gone).await.ok();
        tokio::time::timeout(patience, self.units.close()).await.ok();
    }

    fn create(
        self: &Arc<Self>,
        login: &Login,
        caller: &Caller,
        request: &Pdu,
    ) -> Result<Arc<Session>, Refusal> {
        let mut sessions = self.sessions.lock();
        let discoveries: Vec<_> =
            sessions.iter().filter(|session| session.target().is_none()).cloned().collect();
        if sessions.len() - discoveries.len() >= SESSIONS_MAX {
            return Err(Refusal::Full);
        }
        // A TSIH from before a restart must not name a new session, so they are not drawn in order.
        let mut draws = std::iter::repeat_with(|| rand::random_range(1..=u16::MAX));
        let tsih =
            draws.find(|&tsih| sessions.iter().all(|session| session.tsih != tsih)).expect("it is endless");
        let session =
            Arc::new(Session::new(self, tsih, caller.clone(), login.target.clone(), login.session, request));
        sessions.push(session.clone());
        drop(sessions);
        discoveries.iter().rev().skip(DISCOVERIES_MAX).for_each(Session::end);
        Ok(session)
    }
}
