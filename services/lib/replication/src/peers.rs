//! What an OSD knows of the OSDs with which it shares PGs: whether they answer, and their room.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cuttle_model::{BootCount, ClusterMap, OsdId};
use cuttle_proto::v1;

use crate::timing::{GIVE_UP_AFTER, SUSPECT_AFTER};

#[derive(Default)]
pub struct Peers(BTreeMap<OsdId, Peer>);

struct Peer {
    boot: BootCount,
    /// When it last answered a ping, in waking time.
    heard: Duration,
    refused: bool,
    room: u64,
    essential_room: u64,
}

impl Peers {
    /// Keeps those of `wanted` that are up. A new boot starts with a clean record.
    pub fn follow(&mut self, wanted: &BTreeSet<OsdId>, map: &ClusterMap, awake: Duration) {
        let mut before = std::mem::take(&mut self.0);
        for &id in wanted {
            let Some(osd) = map.osds.get(&id).filter(|osd| osd.up) else { continue };
            let known = before.remove(&id).filter(|peer| peer.boot == osd.boot);
            let (room, essential_room) = (u64::MAX, u64::MAX);
            let new = Peer { boot: osd.boot, heard: awake, refused: false, room, essential_room };
            self.0.insert(id, known.unwrap_or(new));
        }
    }

    pub fn ids(&self) -> impl Iterator<Item = OsdId> {
        self.0.keys().copied()
    }

    pub fn heard(&mut self, id: OsdId, boot: BootCount, awake: Duration) {
        if let Some(peer) = self.0.get_mut(&id).filter(|peer| peer.boot == boot) {
            (peer.heard, peer.refused) = (awake, false);
        }
    }

    pub fn refused(&mut self, id: OsdId, boot: BootCount) {
        if let Some(peer) = self.0.get_mut(&id).filter(|peer| peer.boot == boot) {
            peer.refused = true;
        }
    }

    pub fn set_room(&mut self, id: OsdId, room: u64, essential_room: u64) {
        if let Some(peer) = self.0.get_mut(&id) {
            // An older release reports only the first.
            (peer.room, peer.essential_room) = (room, essential_room.max(room));
        }
    }

    pub fn room(&self, id: OsdId) -> u64 {
        self.0.get(&id).map_or(u64::MAX, |peer| peer.room)
    }

    pub fn essential_room(&self, id: OsdId) -> u64 {
        self.0.get(&id).map_or(u64::MAX, |peer| peer.essential_room)
    }

    /// Whether it is down, or has been silent for so long that a primary goes on without it.
    pub fn is_lost(&self, id: OsdId, awake: Duration) -> bool {
        self.0.get(&id).is_none_or(|peer| awake - peer.heard >= GIVE_UP_AFTER)
    }

    pub fn suspicions(&self, awake: Duration) -> Vec<v1::Suspicion> {
        let suspects = self.0.iter().filter(|(_, peer)| peer.refused || awake - peer.heard >= SUSPECT_AFTER);
        suspects
            .map(|(id, peer)| v1::Suspicion { osd: id.0, boot: peer.boot.0, refused: peer.refused })
            .collect()
    }
}
