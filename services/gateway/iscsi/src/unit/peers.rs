//! Keeps a write that an initiator has given up on from landing after its retry on another path.
//!
//! Invariant: before a write goes to the disk, every gateway that has the unit open has *settled* its range,
//! or has been fenced. To settle a range, a gateway waits for the overlapping writes that it has sent to
//! the disk, and puts in doubt the overlapping ones of that initiator that it has not: queued, still in a
//! socket, or still on the network. `link` holds those back until their initiator proves to want them.
//!
//! Settling waits only for the disk, never for another gateway, so two gateways cannot deadlock.

use std::sync::Arc;
use std::time::Duration;

use cuttle_proto::iscsi::{Claim, SettleRequest};
use futures::future::try_join_all;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::Unit;
use crate::GatewayId;
use crate::cluster::{Fault, Stored};

/// One failure may be a connection from before the peer's restart, or a pause of our own.
const ATTEMPTS: u32 = 2;
/// Between attempts to fence while the monitors are away.
const FENCE_PAUSE: Duration = Duration::from_millis(500);
/// In one request.
const CLAIMS_MAX: usize = 4096;

impl Unit {
    /// Answers another gateway.
    pub async fn answer(&self, request: SettleRequest) {
        self.meet(GatewayId(request.from as u16));
        if let Some(record) = request.record {
            self.adopt(&Stored { version: request.version, record });
        }
        self.settle_here(&request.claims, None).await;
    }

    /// Settles claims on this gateway. The link that makes them is not put in doubt.
    pub(super) async fn settle_here(&self, claims: &[Claim], claimant: Option<u64>) {
        let awaited: Vec<u64> = {
            let mut state = self.state.lock();
            let number = state.next_number();
            for (_, link) in state.links.iter_mut().filter(|(id, _)| Some(**id) != claimant) {
                claims.iter().for_each(|claim| link.put_in_doubt(number, claim));
            }
            let writes = state.writes.iter();
            writes
                .filter(|(_, write)| {
                    claims.iter().any(|claim| claim.start < write.end && write.start < claim.end)
                })
                .map(|(&id, _)| id)
                .collect()
        };
        for id in awaited {
            loop {
                let landed = self.landed.notified();
                if !self.state.lock().writes.contains_key(&id) {
                    break;
                }
                landed.await;
            }
        }
    }

    /// Settles a claim on the other gateways. Those made during one round of questions share the next.
    pub(super) async fn settle_elsewhere(self: &Arc<Self>, claim: Claim) -> Result<(), Fault> {
        let settled = {
            let mut state = self.state.lock();
            if state.peers.is_empty() {
                return Ok(());
            }
            let (sender, settled) = oneshot::channel();
            state.claims.push((claim, sender));
            if !std::mem::replace(&mut state.is_asking, true) {
                tokio::spawn(self.clone().ask_in_rounds());
            }
            settled
        };
        settled.await.map_err(|_| if self.is_lost() { Fault::Fenced } else { Fault::Busy })
    }

    /// Asks every gateway that the monitors list, which may be more than have greeted this one.
    pub(super) async fn tell_everyone(&self, claims: &[Claim], stored: Option<&Stored>) -> Result<(), Fault> {
        let peers = self.watch(self.disk.peers().await)?;
        peers.iter().for_each(|&peer| self.meet(peer));
        self.settle_with_all(peers, self.request(claims, stored)).await
    }

    pub(super) fn request(&self, claims: &[Claim], stored: Option<&Stored>) -> SettleRequest {
        SettleRequest {
            from: self.site.gateway.0.into(),
            to: 0,
            serial: self.serial.0,
            claims: claims.into(),
            record: stored.map(|stored| stored.record.clone()),
            version: stored.map_or(0, |stored| stored.version),
        }
    }

    /// Has a peer settle a request, or fences it. Returns whether it still has the unit open.
    pub(super) async fn settle_with(&self, peer: GatewayId, request: SettleRequest) -> Result<bool, Fault> {
        let request = SettleRequest { to: peer.0.into(), ..request };
        let greeting = self.state.lock().peers.get(&peer).copied();
        let is_open = loop {
            let outcome = match self.ask(peer, &request).await {
                Some(opening) => self.follow(peer, opening).await.map(|()| opening != 0),
                None => self.fence(peer).await.map(|()| false),
            };
            match self.watch(outcome) {
                Err(Fault::Busy) if !self.is_lost() => sleep(FENCE_PAUSE).await,
                outcome => break outcome?,
            }
        };
        let peers = &mut self.state.lock().peers;
        // A later greeting is from a new attachment.
        if !is_open && peers.get(&peer).copied() == greeting {
            peers.remove(&peer);
        }
        Ok(is_open)
    }

    fn meet(&self, peer: GatewayId) {
        let mut state = self.state.lock();
        let greeting = state.next_number();
        state.peers.insert(peer, greeting);
    }

    async fn ask_in_rounds(self: Arc<Self>) {
        loop {
            let (peers, (claims, waiting)): (Vec<_>, (Vec<_>, Vec<_>)) = {
                let mut state = self.state.lock();
                let count = state.claims.len().min(CLAIMS_MAX);
                if count == 0 {
                    state.is_asking = false;
                    return;
                }
                (state.peers.keys().copied().collect(), state.claims.drain(..count).unzip())
            };
            if self.settle_with_all(peers, self.request(&claims, None)).await.is_ok() {
                for sender in waiting {
                    sender.send(()).ok();
                }
            }
        }
    }

    async fn settle_with_all(&self, peers: Vec<GatewayId>, request: SettleRequest) -> Result<(), Fault> {
        try_join_all(peers.into_iter().map(|peer| self.settle_with(peer, request.clone()))).await.map(drop)
    }

    async fn ask(&self, peer: GatewayId, request: &SettleRequest) -> Option<u64> {
        for _ in 0..ATTEMPTS {
            let answer = timeout(self.site.patience, self.site.cluster.settle(peer, request.clone()));
            if let Ok(Ok(opening)) = answer.await {
                return Some(opening);
            }
        }
        None
    }

    /// A peer speaks only for its present opening. Earlier ones are fenced, but an OSD may not know that
    /// until a request tells it.
    async fn follow(&self, peer: GatewayId, opening: u64) -> Result<(), Fault> {
        if opening == 0 || self.state.lock().openings.get(&peer) != Some(&opening) {
            self.disk.catch_up().await?;
            self.state.lock().openings.insert(peer, opening);
        }
        Ok(())
    }

    async fn fence(&self, peer: GatewayId) -> Result<(), Fault> {
        // A gateway that has been fenced itself must not take the survivor with it.
        if self.disk.peers().await?.contains(&peer) {
            tracing::warn!(serial = %self.serial, "fencing {peer}, which does not answer");
        }
        self.disk.fence(peer).await
    }
}
