//! Takes snapshots as a server does, and checks each before it is deleted.

use cuttle_history::memory::{Memory, at_once};
use cuttle_history::restore;
use rand::seq::IteratorRandom;

use super::cluster::Cluster;
use super::{DRAINING_STEPS_MAX, World};

impl World<'_> {
    /// Nobody begins anything meanwhile, so once the clients have flushed, the model is what is durable. Calls,
    /// write-backs and erasures are still in flight, and there may be data that nobody has reported.
    pub fn take_snapshot(&mut self) {
        let mut steps = 0..DRAINING_STEPS_MAX;
        while !self.cluster.volume.flush_clients() {
            steps.next().expect("the clients never flush");
            self.step();
        }
        self.serial += 1;
        self.cluster.snapshots.push(self.serial);
        self.cluster.fail_over(&mut self.rng);
        self.notice_journal();
        self.snapshots.insert(self.serial, self.model.clone());
    }

    pub fn delete_some_snapshot(&mut self) {
        if let Some(&id) = self.snapshots.keys().choose(&mut self.rng) {
            self.delete_snapshot(id);
        }
    }

    pub fn delete_snapshot(&mut self, id: u64) {
        let (metadata, data) = (Memory::default(), Memory::default());
        at_once(restore(&self.metadata, id, &&metadata)).unwrap();
        at_once(restore(&self.data, id, &&data)).unwrap();
        let cluster = Cluster::new(&metadata, &data, self.cluster.settings, 20);
        let model = self.snapshots.remove(&id).unwrap();
        World::new(self.rng.clone(), cluster, &metadata, model, self.serial).audit();
        self.cluster.snapshots.retain(|&kept| kept != id);
        self.cluster.fail_over(&mut self.rng);
        self.notice_journal();
    }
}
