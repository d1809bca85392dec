//! Runs the router on real connections and a real clock.
//!
//! There is no task between a caller and a link: whoever has an input locks the router, feeds it and
//! carries out its outputs. A request belongs to the driver from then on, so dropping its future neither
//! holds back a floor nor frees its share of the budget early.

use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use cuttle_model::{ClusterMap, OsdId, SessionId};
use cuttle_proto::v1::{Reply, Request};
use cuttle_transport::Transport;
use rustc_hash::FxHashMap;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot, watch};
use tokio::time::Instant;

use crate::Monitors;
use crate::link::Link;
use crate::router::{Output, Router, Ticket};

/// Bytes being written or read by one client. Further requests wait their turn.
const IN_FLIGHT_BYTES_MAX: usize = 256 << 20;
/// What the smallest request counts as, so that the budget bounds their number too.
pub const REQUEST_COST_MIN: usize = 16 << 10;
pub const REQUESTS_MAX: usize = IN_FLIGHT_BYTES_MAX / REQUEST_COST_MIN;
/// TCP loses nothing without breaking, so this is only a last resort.
const RESEND_AFTER: Duration = Duration::from_secs(30);

pub struct Driver {
    pub transport: Transport,
    pub runtime: Handle,
    monitors: Monitors,
    origin: Instant,
    budget: Arc<Semaphore>,
    /// When the timer task should tick. It ends when this is dropped.
    alarm: watch::Sender<Option<Instant>>,
    state: Mutex<State>,
}

pub struct State {
    pub router: Router,
    pub links: FxHashMap<OsdId, Link>,
    map: Arc<ClusterMap>,
    callers: FxHashMap<Ticket, Caller>,
    /// The router's deadline, as last given to the alarm.
    deadline: Option<Duration>,
}

struct Caller {
    reply: oneshot::Sender<Reply>,
    _budgets: [OwnedSemaphorePermit; 2],
}

impl Driver {
    pub fn start(transport: Transport, monitors: Monitors) -> Arc<Self> {
        let mut maps = monitors.maps();
        let map = maps.borrow_and_update().clone();
        let router = Router::new(SessionId(uuid::Uuid::new_v4()), map.clone(), RESEND_AFTER);
        let (alarm, alarms) = watch::channel(None);
        let state =
            State { router, links: FxHashMap::default(), map, callers: FxHashMap::default(), deadline: None };
        let driver = Arc::new(Self {
            transport,
            runtime: Handle::current(),
            monitors,
            origin: Instant::now(),
            budget: Arc::new(Semaphore::new(IN_FLIGHT_BYTES_MAX)),
            alarm,
            state: Mutex::new(state),
        });
        tokio::spawn(follow_maps_and_time(Arc::downgrade(&driver), maps, alarms));
        driver
    }

    /// Waits for `cost` bytes of both the caller's own budget and the client's, and then for the answer.
    pub async fn request(
        self: &Arc<Self>,
        request: Request,
        cost: u32,
        own_budget: &Arc<Semaphore>,
    ) -> Reply {
        let own = own_budget.clone().acquire_many_owned(cost).await.expect("budgets are never closed");
        let shared = self.budget.clone().acquire_many_owned(cost).await.expect("budgets are never closed");
        let (reply, replied) = oneshot::channel();
        self.feed(|state| {
            let ticket = state.router.submit(request);
            state.callers.insert(ticket, Caller { reply, _budgets: [own, shared] });
        });
        replied.await.expect("the driver keeps a caller until it answers")
    }

    /// Gives the router an input, and carries out what follows from it.
    pub fn feed(self: &Arc<Self>, input: impl FnOnce(&mut State)) {
        let state = &mut *self.state.lock().unwrap_or_else(PoisonError::into_inner);
        state.router.tick(self.origin.elapsed());
        input(state);
        while let Some(output) = state.router.output() {
            match output {
                Output::Send { osd, request } => {
                    // Without the OSD, the map has also taken the PG from it, and the request is sent anew.
                    if let Some(entry) = state.map.osds.get(&osd) {
                        state.links.entry(osd).or_insert_with(|| Link::open(self, osd, entry)).send(request);
                    }
                }
                Output::Complete { ticket, reply } => {
                    if let Some(caller) = state.callers.remove(&ticket) {
                        caller.reply.send(reply).ok();
                    }
                }
            }
        }
        if let Some(epoch) = state.router.wanted_epoch() {
            self.monitors.expect(epoch);
        }
        if state.deadline != state.router.deadline() {
            state.deadline = state.router.deadline();
            self.alarm.send_replace(state.deadline.map(|deadline| self.origin + deadline));
        }
    }
}

impl State {
    fn set_map(&mut self, map: Arc<ClusterMap>) {
        for (osd, _) in
            self.links.extract_if(|osd, link| !map.osds.get(osd).is_some_and(|entry| link.reaches(entry)))
        {
            self.router.link_broke(osd);
        }
        self.router.map(map.clone());
        self.map = map;
    }
}

async fn follow_maps_and_time(
    driver: Weak<Driver>,
    mut maps: watch::Receiver<Arc<ClusterMap>>,
    mut alarms: watch::Receiver<Option<Instant>>,
) {
    loop {
        let alarm = *alarms.borrow_and_update();
        let map = tokio::select! {
            Ok(()) = maps.changed() => Some(maps.borrow_and_update().clone()),
            () = tokio::time::sleep_until(alarm.unwrap_or_else(Instant::now)), if alarm.is_some() => None,
            changed = alarms.changed() => if changed.is_ok() { continue } else { return },
        };
        let Some(driver) = driver.upgrade() else { return };
        driver.feed(|state| {
            if let Some(map) = map {
                state.set_map(map);
            }
        });
    }
}
