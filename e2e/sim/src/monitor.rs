//! The monitors, as one state and its leader.

use std::sync::Arc;
use std::time::Duration;

use cuttle_model::{ClusterId, ClusterMap, Namespace, PoolId, Redundancy};
use cuttle_mon::leader::Leader;
use cuttle_mon::state::{Command, Reply, State};
use cuttle_proto::v1::{self, boot_reply, create_pool_request, record_change::Kind};
use rand::Rng;
use uuid::Uuid;

use crate::network::{Host, Message};
use crate::world::{Checked, Event, World};

pub const CLUSTER: Uuid = Uuid::from_u128(1);
pub const POOL: PoolId = PoolId(1);
pub const POOL_NAME: &str = "pool";
/// The namespace whose clients use generations.
pub const VOLUME: Namespace = Namespace(1);
const VOLUME_KEY: &str = "volume/only";
const TICK: Duration = Duration::from_millis(250);

pub struct Monitor {
    pub state: State,
    pub leader: Leader,
    /// Added to the wall clock, to bring scrubs due.
    pub skipped_seconds: u64,
    map: Arc<ClusterMap>,
    generation: Option<u64>,
}

impl Monitor {
    pub fn new(seed: u64) -> Self {
        let state = State::with_fewer_pgs(ClusterId(CLUSTER), 3);
        Self {
            state,
            leader: Leader::new(seed, Duration::ZERO),
            skipped_seconds: 0,
            map: Arc::default(),
            generation: None,
        }
    }
}

impl World {
    pub fn start_monitor(&mut self) {
        self.after(TICK, Host::Monitor, Event::Tick);
    }

    pub fn create_pool(&mut self) -> Checked {
        let redundancy = Some(match self.scenario.redundancy {
            Redundancy::Erasure { data, parity } => create_pool_request::Redundancy::Erasure(v1::Erasure {
                data: data.into(),
                parity: parity.into(),
            }),
            copies => create_pool_request::Redundancy::Replicas(copies.size().into()),
        });
        let pool = v1::CreatePoolRequest {
            request_id: self.request_id(),
            name: POOL_NAME.into(),
            redundancy,
            ..Default::default()
        };
        self.commit(&Command::CreatePool(pool))?;
        let down_out_seconds = Some(if self.rng.random_bool(0.5) { 3 } else { 20 });
        self.commit(&Command::UpdateSettings(v1::UpdateSettingsRequest {
            down_out_seconds,
            ..Default::default()
        }))?;
        let holding = Some(v1::Holding { pool: POOL.0, namespace: 0 });
        let created = self.change_volume([Kind::Put(v1::PutRecord { holding, ..Default::default() })])?;
        assert_eq!(created.namespaces, [VOLUME.0]);
        Ok(())
    }

    /// Fences the volume's writer, and returns the next one's generation and the epoch that it must send.
    pub fn take_over_volume(&mut self) -> Checked<(u64, u64)> {
        let fence = self.monitor.generation.map(Kind::Fence);
        let reply = self.change_volume(fence.into_iter().chain([Kind::Open("writer".into())]))?;
        self.monitor.generation = Some(reply.generations[0]);
        Ok((reply.generations[0], reply.map_epoch))
    }

    fn change_volume(&mut self, changes: impl IntoIterator<Item = Kind>) -> Checked<v1::TransactReply> {
        let changes = changes
            .into_iter()
            .map(|kind| v1::RecordChange { key: VOLUME_KEY.into(), kind: Some(kind) })
            .collect();
        let request = v1::TransactRequest { request_id: self.request_id(), conditions: Vec::new(), changes };
        match self.commit(&Command::Transact(request))? {
            Reply::Transact(reply) => Ok(reply),
            other => Err(format!("a transaction was answered with {other:?}")),
        }
    }

    pub fn status(&self) -> v1::ClusterStatus {
        self.monitor.leader.status(self.now, &self.monitor.state)
    }

    fn wall_clock(&self) -> u64 {
        1_800_000_000 + self.now.as_secs() + self.monitor.skipped_seconds
    }

    pub fn commit(&mut self, command: &Command) -> Checked<Reply> {
        let applied = self.monitor.state.apply(self.wall_clock(), command);
        if let Some(increment) = applied.increment {
            for (id, pg) in &increment.pgs {
                let Some(pg) = pg else {
                    self.count("split");
                    continue;
                };
                let members: Vec<_> = pg.members.iter().map(|member| member.osd.0).collect();
                tracing::info!(
                    "epoch {}: {id} on {members:?} led by {:?} for {:?}",
                    pg.epoch,
                    pg.primary,
                    pg.targets
                );
            }
            for (id, osd) in increment.osds.iter().filter_map(|(id, osd)| Some((id, osd.as_ref()?))) {
                tracing::info!(
                    "epoch {}: osd {id} boot {} up {} out {}",
                    increment.epoch,
                    osd.boot,
                    osd.up,
                    osd.out
                );
            }
            self.monitor.map = Arc::new(self.monitor.state.map().clone());
            self.publish_map();
        }
        applied.reply.map_err(|refusal| refusal.to_string())
    }

    fn publish_map(&mut self) {
        for host in (0..self.machines.len()).map(Host::Osd).chain((0..self.clients.len()).map(Host::Client)) {
            self.send(Host::Monitor, host, Message::Map(self.monitor.map.clone()));
        }
    }

    /// Raft takes a moment, and now and then commits what its proposer has long given up on.
    fn commit_later(&mut self, command: Command) {
        let is_slow = self.faulty && self.rng.random_bool(0.1);
        let delay = self.up_to(Duration::from_millis(if is_slow { 3000 } else { 10 }));
        self.after(delay, Host::Monitor, Event::Commit(Box::new(command)));
    }

    pub fn monitor_event(&mut self, event: Event) -> Checked {
        match event {
            Event::Tick => {
                self.after(TICK, Host::Monitor, Event::Tick);
                for command in self.monitor.leader.tick(self.now, self.wall_clock(), &self.monitor.state) {
                    self.commit_later(command);
                }
                if self.rng.random_bool(0.25) {
                    self.publish_map();
                }
            }
            Event::Commit(command) => {
                // A command may be refused for coming late.
                if let (Ok(Reply::Boot(reply)), Command::Boot(request)) = (self.commit(&command), *command) {
                    let host = Host::Osd(request.osd.expect("every machine asks for its id") as usize);
                    self.send(Host::Monitor, host, Message::BootReply(request.nonce, reply));
                }
            }
            Event::Message(from, message) => match *message {
                Message::Boot(request) => {
                    match self.monitor.leader.boot_delay(self.now, &self.monitor.state, &request) {
                        Some(wait) => {
                            let outcome =
                                Some(boot_reply::Outcome::WaitMilliseconds(wait.as_millis() as u64));
                            self.send(
                                Host::Monitor,
                                from,
                                Message::BootReply(request.nonce, v1::BootReply { outcome }),
                            );
                        }
                        None => self.commit_later(Command::Boot(request)),
                    }
                }
                Message::Beat(beat) => self.monitor.leader.heartbeat(self.now, &self.monitor.state, beat),
                Message::Disconnected(osd, boot) => self.monitor.leader.disconnected(osd, boot),
                Message::Propose(request) => self.commit_later(Command::Propose(request)),
                other => unreachable!("{other:?} is not for the monitors"),
            },
            _ => unreachable!("an event of another host"),
        }
        Ok(())
    }
}
