//! Before a snapshot, has every client hand over what it has buffered. The volume is served meanwhile.
//!
//! It makes a snapshot fresher and no safer: any moment would give a consistent one.

use cuttle_proto::fs::mds_item::Kind as Reply;

use super::Volume;
use crate::tables::Batch;

#[derive(Clone, Copy, Default, Eq, PartialEq)]
pub enum Flush {
    #[default]
    Unasked,
    Asked,
    /// All that it had is in this batch, or an earlier one.
    Done(Batch),
}

impl Volume {
    /// Call it before each poll, until it returns that all is durable. A session that is silent holds that up
    /// until it expires, and so does not hold up the others afterwards.
    pub fn flush_clients(&mut self) -> bool {
        let ready = self.links.values_mut().filter(|link| link.reclaimed.is_none());
        for link in ready.filter(|link| link.flush == Flush::Unasked) {
            link.flush = Flush::Asked;
            link.push(Batch(0), Reply::Flush(true));
        }
        let is_done = |flush| matches!(flush, Flush::Done(batch) if batch <= self.journal.durable);
        let mut links = self.sessions.values().map(|session| self.links.get(&session.stream?));
        links.all(|link| link.is_some_and(|link| is_done(link.flush)))
    }
}
