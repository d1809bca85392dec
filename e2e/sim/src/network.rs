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
    pub fn send(&mut self, from: Host, to: Host, message: Message) {
        let mishap = if self.faulty { self.scenario.mishap } else { 0.0 };
        if self.network.is_cut(from, to, self.now) || self.rng.random_bool(mishap) {
            return;
        }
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
