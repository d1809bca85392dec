//! Streams the map. Each update is made when the subscriber is ready for it, so a slow one holds no
//! queue: it gets a whole map once the increments that it needs are gone.

use std::sync::Arc;
use std::time::Duration;

use cuttle_proto::v1;
use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::sync::watch;
use tonic::Status;

use crate::raft::{Consensus, LeaderHint, Published};

const KEEPALIVE: Duration = Duration::from_millis(900);

struct Subscriber {
    published: watch::Receiver<Arc<Published>>,
    leader: watch::Receiver<Option<LeaderHint>>,
    epoch: u64,
    is_new: bool,
}

pub fn updates(consensus: &Consensus, epoch: u64) -> BoxStream<'static, Result<v1::MapUpdate, Status>> {
    let subscriber =
        Subscriber { published: consensus.published(), leader: consensus.leader(), epoch, is_new: true };
    futures::stream::try_unfold(subscriber, async |mut subscriber| {
        Ok(Some((subscriber.next().await?, subscriber)))
    })
    .boxed()
}

impl Subscriber {
    async fn next(&mut self) -> Result<v1::MapUpdate, Status> {
        let is_behind = |epoch| move |published: &Arc<Published>| published.state.map().epoch.0 > epoch;
        if !std::mem::take(&mut self.is_new) && self.leader.borrow().is_some() {
            let is_open = tokio::select! {
                published = self.published.wait_for(is_behind(self.epoch)) => published.is_ok(),
                leader = self.leader.changed() => leader.is_ok(),
                () = tokio::time::sleep(KEEPALIVE) => true,
            };
            if !is_open {
                return Err(Status::unavailable("this monitor is stopping; try another"));
            }
        }
        let (latest, leader) = (self.published.borrow().clone(), self.leader.borrow_and_update().clone());
        let mut update = v1::MapUpdate::default();
        if is_behind(self.epoch)(&latest) {
            match latest.increments_after(self.epoch) {
                Some(increments) => update.increments = increments,
                None => update.map = Some(latest.state.map().into()),
            }
            self.epoch = latest.state.map().epoch.0;
        } else if leader.is_none() {
            // An error that is ready at once may overtake the update before it.
            tokio::task::yield_now().await;
            return Err(Status::unavailable(
                "this monitor is not in a quorum; check that most monitors are running",
            ));
        }
        update.leader = leader.map(|leader| leader.address).unwrap_or_default();
        Ok(update)
    }
}
