//! Sends what is due, sends again what may be lost, and goes on without OSDs that stay silent.

use std::time::Duration;

use cuttle_model::{Member, OsdId};
use cuttle_proto::v1::{self, envelope::Body};
use cuttle_store::Device;

use super::Primary;
use super::control::{Control, Failed, Follower};
use crate::member;
use crate::node::{Lane, Node, Output};
use crate::timing::{RESEND_AFTER, STALLED_AFTER};

impl Primary {
    pub fn tick<D: Device>(&mut self, node: &Node<D>) {
        self.stirred = true;
        let control = &mut *self.control.get();
        let (me, head) = (control.me.osd, control.head.sequence);
        for call in control.calls.values_mut().filter(|call| call.to != me) {
            if node.peers.is_lost(call.to, node.awake) || node.awake - call.made >= STALLED_AFTER {
                call.outcome.get_or_insert(Err(Failed::Unanswered));
            }
        }
        let has_failed = |follower: &Follower| {
            let stalled = follower.acknowledged < head && node.awake - follower.progressed >= STALLED_AFTER;
            // Evicting a member for being full would only fill the next OSD.
            let excused = follower.electable && node.peers.room(follower.osd) == 0;
            node.peers.is_lost(follower.osd, node.awake) || (stalled && !excused)
        };
        let before = control.followers.len();
        control.followers.retain(|follower| follower.electable || !has_failed(follower));
        control.unblocked |= control.followers.len() < before;
        let failed: Vec<_> = control
            .followers
            .iter()
            .filter(|follower| has_failed(follower))
            .map(|follower| follower.osd)
            .collect();
        if control.active && control.proposal.is_none() {
            evict(control, &failed);
        }
    }

    pub(super) fn send_due<D: Device>(&mut self, node: &mut Node<D>) {
        let committed = self.applied();
        let control = &mut *self.control.get();
        let (pg, epoch, awake) = (control.id.pack(), self.epoch.0, node.awake);
        let is_due = |sent: Option<Duration>| sent.is_none_or(|sent| awake - sent >= RESEND_AFTER);
        for (&id, call) in &mut control.calls {
            let can_be_lost = call.to != control.me.osd;
            if call.outcome.is_none() && (call.sent.is_none() || (can_be_lost && is_due(call.sent))) {
                call.sent = Some(awake);
                let body = Some(call.body.clone());
                node.send(
                    call.to,
                    member::lane(&call.body),
                    Body::Call(v1::Call { pg, epoch, id, body, committed }),
                );
            }
        }
        for follower in &mut control.followers {
            if is_due(Some(follower.progressed.max(follower.resent))) {
                follower.resent = awake;
                let unacknowledged =
                    self.window.iter().filter(|write| write.sequence > follower.acknowledged);
                for append in unacknowledged.filter_map(|write| write.appends.get(follower.shard)) {
                    node.send(follower.osd, Lane::Data, Body::Append(append.clone()));
                }
            }
        }
        if let (Some(proposal), Some(me)) =
            (control.proposal.as_mut().filter(|proposal| is_due(proposal.sent)), node.me)
        {
            proposal.sent = Some(awake);
            node.outputs.push(Output::Propose(
                me.osd,
                me.boot,
                v1::Proposal { pg, epoch, kind: Some(proposal.kind.clone()) },
            ));
        }
    }
}

/// Proposes the set without those that failed. If too few would remain, it proposes the same set: the
/// next epoch serves nothing, and fills a newcomer. The same follows when `min_size` has been raised.
fn evict(control: &mut Control, failed: &[OsdId]) {
    let members = &control.pg().members;
    let rest: Vec<Member> = members.iter().copied().filter(|member| !failed.contains(&member.osd)).collect();
    if rest.len() < usize::from(control.pool().min_size) {
        control.propose_no_change();
    } else if !failed.is_empty() {
        control.propose(&rest);
    }
}
