//! Clients, each with the real router. Odd objects belong to a volume, which they take from each other.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cuttle_client::router::{Output, Router, Ticket};
use cuttle_model::{Namespace, ObjectId, SessionId};
use cuttle_proto::v1::{self, Outcome, request::Action, step};
use rand::Rng;
use uuid::Uuid;

use crate::history::Observed;
use crate::monitor::{POOL, VOLUME};
use crate::network::{Host, Message};
use crate::workload::{Contents, Grid, Write, observe, read_action};
use crate::world::{Checked, Event, World};

/// The first clients write too. The rest only read, so they keep asking a primary that is cut off.
const CLIENTS: usize = 5;
const WRITERS: usize = 3;
const WRITES_IN_FLIGHT_MAX: usize = 4;
const TICK: Duration = Duration::from_millis(100);
const RESEND_AFTER: Duration = Duration::from_secs(2);
/// Together they are more than the disks of any scenario hold.
const FILLERS: usize = 160;
const FILLER_BYTES: usize = 192 << 10;

pub struct Client {
    router: Router,
    in_flight: BTreeMap<Ticket, Asked>,
    seen: BTreeMap<usize, Contents>,
    /// Its generation of the volume, and the map that shows it.
    attachment: Option<(u64, u64)>,
    fillers: usize,
}

enum Asked {
    Object { object: usize, start: i64, generation: u64, write: Option<Write> },
    Filler,
    Emptying,
}

fn object_id(object: usize) -> ObjectId {
    let namespace = if object.is_multiple_of(2) { Namespace(0) } else { VOLUME };
    ObjectId { pool: POOL, namespace, name: format!("object-{object}").into() }
}

impl World {
    pub fn start_clients(&mut self) {
        for index in 0..CLIENTS {
            let map = Arc::new(self.monitor.state.map().clone());
            let router = Router::new(SessionId(Uuid::from_u128(self.rng.random())), map, RESEND_AFTER);
            self.clients.push(Client {
                router,
                in_flight: BTreeMap::new(),
                seen: BTreeMap::new(),
                attachment: None,
                fillers: 0,
            });
            self.after(TICK, Host::Client(index), Event::Tick);
            self.after(TICK, Host::Client(index), Event::Work);
        }
        self.hand_over_volume().expect("the volume exists");
    }

    pub fn hand_over_volume(&mut self) -> Checked {
        let heir = self.rng.random_range(0..WRITERS);
        self.clients[heir].attachment = Some(self.take_over_volume()?);
        Ok(())
    }

    pub fn clients_are_idle(&self) -> bool {
        self.clients.iter().all(|client| client.in_flight.is_empty())
    }

    pub fn read_everything(&mut self) {
        self.unreadable.clear();
        (0..self.scenario.objects).for_each(|object| self.ask(CLIENTS - 1, object, None));
    }

    pub fn empty_the_disks(&mut self) {
        (0..self.clients[0].fillers)
            .for_each(|filler| self.change_filler(filler, step::Kind::Remove(true), Asked::Emptying));
    }

    pub fn client_event(&mut self, index: usize, event: Event) -> Checked {
        let router = &mut self.clients[index].router;
        router.tick(self.now);
        match event {
            Event::Message(_, message) => match *message {
                Message::Map(map) => router.map(map),
                Message::Reply(reply) => router.reply(reply),
                Message::Refused(osd, _) => router.link_broke(osd),
                other => unreachable!("{other:?} is not for a client"),
            },
            Event::Work if self.faulty => self.work(index),
            Event::Tick => self.after(TICK, Host::Client(index), Event::Tick),
            _ => {}
        }
        while let Some(output) = self.clients[index].router.output() {
            match output {
                Output::Send { osd, request } => {
                    self.send(Host::Client(index), Host::Osd(osd.0 as usize), Message::Request(request))
                }
                Output::Complete { ticket, reply } => self.complete(index, ticket, &reply)?,
            }
        }
        Ok(())
    }

    fn work(&mut self, index: usize) {
        let gap = self.up_to(2 * self.scenario.request_gap);
        self.after(gap, Host::Client(index), Event::Work);
        let (client, object) = (&self.clients[index], self.rng.random_range(0..self.scenario.objects));
        // A reader is limited by object, so that requests which hang do not keep it from making others.
        let is_same =
            |asked: &Asked| matches!(asked, Asked::Object { object: other, .. } if *other == object);
        let is_busy = if index < WRITERS {
            client.in_flight.len() >= WRITES_IN_FLIGHT_MAX
        } else {
            client.in_flight.values().any(is_same)
        };
        if is_busy {
            return;
        }
        if index == 0 && self.scenario.fills_the_disks && client.fillers < FILLERS {
            let bytes = FILLER_BYTES * usize::from(self.scenario.redundancy.data_shards());
            let data = step::Kind::Write(v1::Extent { offset: 0, data: vec![7; bytes].into() });
            self.change_filler(client.fillers, data, Asked::Filler);
            self.clients[0].fillers += 1;
            return;
        }
        let may_write = index < WRITERS && (object.is_multiple_of(2) || client.attachment.is_some());
        let write = (may_write && self.rng.random_bool(0.85)).then(|| {
            let seen = client.seen.get(&object).cloned().unwrap_or_default();
            Write::draw(&mut self.rng, self.history.moment() as u32, &seen)
        });
        self.ask(index, object, write);
    }

    fn ask(&mut self, index: usize, object: usize, write: Option<Write>) {
        let (client, id) = (&mut self.clients[index], object_id(object));
        let (generation, map_epoch) =
            client.attachment.filter(|_| id.namespace == VOLUME).unwrap_or_default();
        let grid = Grid::new(object, self.scenario.cell_bytes);
        let ticket = client.router.submit(v1::Request {
            pool: POOL.0,
            namespace: id.namespace.0,
            name: id.name,
            generation,
            map_epoch,
            action: Some(write.as_ref().map_or_else(|| read_action(grid), |write| write.action(grid))),
            tag: 0,
        });
        client
            .in_flight
            .insert(ticket, Asked::Object { object, start: self.history.moment(), generation, write });
    }

    fn change_filler(&mut self, filler: usize, step: step::Kind, asked: Asked) {
        let action = Some(Action::Write(v1::Write {
            steps: vec![v1::Step { kind: Some(step) }],
            ..v1::Write::default()
        }));
        let request = v1::Request {
            pool: POOL.0,
            name: format!("filler-{filler}").into(),
            action,
            ..v1::Request::default()
        };
        let client = &mut self.clients[0];
        client.in_flight.insert(client.router.submit(request), asked);
    }

    fn complete(&mut self, index: usize, ticket: Ticket, reply: &v1::Reply) -> Checked {
        let client = &mut self.clients[index];
        let (object, start, generation, write) = match (client.in_flight.remove(&ticket), reply.outcome()) {
            (Some(Asked::Object { object, start, generation, write }), _) => {
                (object, start, generation, write)
            }
            (Some(Asked::Filler), Outcome::Ok | Outcome::Full) | (Some(Asked::Emptying), Outcome::Ok) => {
                return Ok(());
            }
            _ => return Err(format!("filling or emptying the disks ended in {reply:?}")),
        };
        let (name, observed) = match (reply.outcome(), write) {
            (Outcome::Ok, None) => {
                let seen = observe(Grid::new(object, self.scenario.cell_bytes), reply)
                    .ok_or(format!("object {object} has bytes that nobody wrote"))?;
                client.seen.insert(object, seen.clone());
                ("read", Some(Observed::Read(seen)))
            }
            (Outcome::Ok, Some(write)) => {
                self.acknowledged(object_id(object), reply.version.unwrap_or_default().into());
                ("write", Some(Observed::Wrote(write)))
            }
            (Outcome::ConditionFailed, Some(write)) => {
                ("condition failed", Some(Observed::ConditionFailed(write)))
            }
            (Outcome::Fenced, write) if generation != 0 => {
                client.attachment.take_if(|(held, _)| *held == generation && self.rng.random_bool(0.2));
                ("fenced", write.map(Observed::Perhaps))
            }
            (Outcome::Full, Some(_)) if self.scenario.fills_the_disks => ("full", None),
            (Outcome::Damaged, write) if self.may_be_damaged => {
                self.unreadable.extend(write.is_none().then(|| (object, object_id(object))));
                ("damaged", None)
            }
            _ => {
                return Err(format!(
                    "a request for object {object} ended in {:?}: {}",
                    reply.outcome(),
                    reply.detail
                ));
            }
        };
        self.count(name);
        if let Some(observed) = observed {
            tracing::trace!(object, start, generation, version = ?reply.version, "{observed:?}");
            self.history.record(object, start, generation, observed);
        }
        Ok(())
    }
}
