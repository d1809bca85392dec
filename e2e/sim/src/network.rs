//! Delivers messages: mostly soon and in order, and sometimes late, twice or never.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cuttle_model::{BootCount, ClusterMap, OsdId};
use cuttle_proto::v1;
use rand::Rng;

use crate::world::{Event, World};

#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Host {
    Monitor,
    Osd(usize),
    Client(usize),
}

#[derive(Clone, Debug)]
#[expect(clippy::large_enum_variant, reason = "the large variant is the common one")]
pub enum Message {
    Map(Arc<ClusterMap>),
    Peer(v1::Envelope),
    /// The connection to this boot of an OSD was refused.
    Refused(OsdId, BootCount),
    Request(v1::Request),
    Reply(v1::Reply),
    Boot(v1::BootRequest),
    /// With the nonce of its request.
    BootReply(u64, v1::BootReply),
    Beat(v1::Beat),
    Disconnected(OsdId, BootCount),
    Propose(v1::ProposeRequest),
}

#[derive(Default)]
pub struct Network {
    /// The chance that an OSD gets a message with arbitrary bytes in it. The protocol makes no promise then,
    /// except not to panic.
    pub garbling: f64,
    /// Until when nothing passes from the first host to the second.
    cut: BTreeMap<(Host, Host), Duration>,
    last_delivery: BTreeMap<(Host, Host), Duration>,
}

impl Network {
    pub fn cut(&mut self, from: Host, to: Host, until: Duration) {
        self.cut.insert((from, to), until);
    }

    pub fn mend(&mut self) {
        self.cut.clear();
    }

    pub fn is_cut(&self, from: Host, to: Host, now: Duration) -> bool {
        self.cut.get(&(from, to)).is_some_and(|&until| now < until)
    }
}

impl World {
    fn garble<M: prost::Message + Default>(&mut self, message: M) -> M {
        let mut bytes = message.encode_to_vec();
        if !self.rng.random_bool(self.network.garbling) {
            return message;
        }
        // Most of the structure is at the start.
        let reach = if self.rng.random() { bytes.len() } else { bytes.len().min(96) };
        bytes[self.rng.random_range(0..reach)] = self.rng.random();
        M::decode(&bytes[..]).unwrap_or(message)
    }

    pub fn send(&mut self, from: Host, to: Host, message: Message) {
        let mishap = if self.faulty { self.scenario.mishap } else { 0.0 };
        if self.network.is_cut(from, to, self.now) || self.rng.random_bool(mishap) {
            return;
        }
        let message = match message {
            Message::Peer(envelope) if self.network.garbling > 0.0 => {
                // A link knows its sender.
                Message::Peer(v1::Envelope { from: envelope.from, ..self.garble(envelope) })
            }
            Message::Request(request) if self.network.garbling > 0.0 => {
                Message::Request(self.garble(request))
            }
            other => other,
        };
        if self.rng.random_bool(2.0 * mishap) {
            let longest = if self.rng.random_bool(0.3) { 8000 } else { 40 };
            let late = self.up_to(Duration::from_millis(longest));
            self.after(late, to, Event::Message(from, Box::new(message.clone())));
            if self.rng.random_bool(0.5) {
                return;
            }
        }
        let soon = self.now + self.up_to(Duration::from_millis(2));
        let last = self.network.last_delivery.entry((from, to)).or_default();
        *last = soon.max(*last);
        let delay = *last - self.now;
        self.after(delay, to, Event::Message(from, Box::new(message)));
    }
}
