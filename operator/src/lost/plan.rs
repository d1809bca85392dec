//! Decides which pods leave a lost node. Performs no I/O.
//!
//! Invariant: a volume is fenced only if every pod that has it on that node is deleted.

use std::collections::BTreeSet;
use std::sync::Arc;

use k8s_openapi::api::core::v1::{Node, Pod, Volume};
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use serde_json::json;

use crate::api::conditions::Verdict;
use crate::api::{Driver, LostNodes, PodPolicy};
use crate::cluster::nodes;
use crate::kubernetes::{Action, Target};

/// How long the other nodes of a common outage get to follow one that has returned.
const RETURN_SECONDS: i64 = 60;

/// A pod on the node.
pub struct Resident {
    pub pod: Pod,
    /// Those of its volumes that are ours, with their handles.
    pub volumes: Vec<(Driver, String)>,
    /// Whether it has any other volume that outlives it.
    has_foreign: bool,
}

pub struct Plan {
    /// The volumes to fence the node from, before any action.
    pub fences: Vec<(Driver, String)>,
    pub actions: Vec<Action>,
}

impl Resident {
    /// `ours` finds the volume of a claim, by its namespace and name.
    pub fn new(pod: Pod, ours: impl Fn(&str, &str) -> Option<(Driver, String)>) -> Self {
        let is_lasting = |it: &&Volume| {
            let is_content = it.config_map.is_some() || it.secret.is_some() || it.projected.is_some();
            !is_content && it.empty_dir.is_none() && it.downward_api.is_none() && it.image.is_none()
        };
        let lasting = pod.spec.iter().flat_map(|spec| spec.volumes.iter().flatten()).filter(is_lasting);
        let find = |volume: &Volume| {
            let own = volume.ephemeral.as_ref().map(|_| format!("{}-{}", pod.name_any(), volume.name));
            let claim = volume.persistent_volume_claim.as_ref().map(|it| it.claim_name.clone()).or(own)?;
            ours(&pod.namespace()?, &claim)
        };
        let found: Vec<_> = lasting.map(find).collect();
        Self { has_foreign: found.contains(&None), volumes: found.into_iter().flatten().collect(), pod }
    }

    fn may_move(&self) -> bool {
        let has_successor =
            self.pod.owner_references().iter().any(|owner| {
                owner.controller == Some(true) && !["DaemonSet", "Node"].contains(&&*owner.kind)
            });
        let mut tolerations = self.pod.spec.iter().flat_map(|spec| spec.tolerations.iter().flatten());
        let wants_to_stay = tolerations.any(|it| {
            it.key.as_deref().is_none_or(|key| ["", "node.kubernetes.io/unreachable"].contains(&key))
                && it.effect.as_deref().is_none_or(|effect| ["", "NoExecute"].contains(&effect))
                && it.toleration_seconds.is_none()
        });
        has_successor && !wants_to_stay && !self.has_foreign && !self.volumes.is_empty()
    }
}

pub fn plan(node: &Node, policy: PodPolicy, residents: &[Resident]) -> Plan {
    let (mut moving, mut staying): (Vec<_>, Vec<_>) =
        residents.iter().partition(|it| policy == PodPolicy::Move && it.may_move());
    let shares = |it: &Resident, others: &[&Resident]| {
        others.iter().any(|other| other.volumes.iter().any(|volume| it.volumes.contains(volume)))
    };
    while let Some(index) = moving.iter().position(|it| shares(it, &staying)) {
        staying.push(moving.remove(index));
    }
    let mut fences: Vec<_> = moving.iter().flat_map(|it| it.volumes.clone()).collect();
    let kept: BTreeSet<_> = staying.iter().flat_map(|it| &it.volumes).map(|(_, handle)| &**handle).collect();
    let mut actions = Vec::new();
    for Resident { pod, .. } in moving {
        let message = format!("{} is lost, and has been fenced from this pod's volumes", node.name_any());
        actions
            .extend([Action::DeleteNow(Target::of(pod)), Action::warn(Target::of(pod), "NodeLost", message)]);
    }

    // Kubernetes detaches a volume that the node's last report calls in use only after six minutes.
    // That also befalls a node that is switched off right after its drain.
    let prefix = format!("kubernetes.io/csi/{}^", Driver::Block.name());
    let released =
        |name: &String| name.strip_prefix(&prefix).filter(|it| !kept.contains(it)).map(str::to_owned);
    let in_use = || node.status.iter().flat_map(|status| status.volumes_in_use.iter().flatten());
    if in_use().any(|name| released(name).is_some()) {
        fences.extend(in_use().filter_map(released).map(|handle| (Driver::Block, handle)));
        let rest: Vec<_> = in_use().filter(|name| released(name).is_none()).collect();
        actions.push(Action::PatchStatus(Target::of(node), json!({"volumesInUse": rest})));
    }
    fences.sort_by(|a, b| a.1.cmp(&b.1));
    fences.dedup();
    Plan { fences, actions }
}

/// When many nodes fall silent together, the fault is more likely the network's or the control plane's.
/// They also return one by one, so a node that has just returned still counts.
pub fn holds_back(all: &[Arc<Node>], now: Timestamp) -> bool {
    let Some(first) = all.iter().filter_map(|node| nodes::lost_since(node)).min() else { return false };
    let is_shaken = |(is_ready, since): &(bool, Timestamp)| {
        !is_ready || (*since > first && now.as_second() - since.as_second() < RETURN_SECONDS)
    };
    let lost = all.iter().filter_map(|node| nodes::readiness(node)).filter(is_shaken).count();
    lost > 1 && lost * 3 > all.len()
}

pub fn verdict(policy: &LostNodes, all: &[Arc<Node>], now: Timestamp) -> Verdict {
    let lost: Vec<_> =
        all.iter().filter(|it| nodes::lost_since(it).is_some()).map(|it| it.name_any()).collect();
    let (reason, outcome) = match policy.pods {
        _ if lost.is_empty() => return Verdict::yes("AllReady", "every node is ready"),
        PodPolicy::Wait => ("NodeLost", "pods wait for Kubernetes, since lostNodes.pods is Wait"),
        PodPolicy::Move if holds_back(all, now) => {
            ("HoldingBack", "no pod is moved while over a third of the nodes are lost")
        }
        PodPolicy::Move => ("NodeLost", "pods whose volumes are all Cuttle's are fenced and moved"),
    };
    Verdict::no(reason, format!("{outcome}; not ready: {}", lost.join(", ")))
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;
    use crate::testing::{merged, object, summary};

    fn resident(name: &str, claims: &[&str], change: Value) -> Resident {
        let owner =
            json!({"apiVersion": "v1", "kind": "StatefulSet", "name": "a", "uid": "a", "controller": true});
        let volumes = claims.iter().map(|it| json!({"name": it, "persistentVolumeClaim": {"claimName": it}}));
        let volumes: Vec<_> = volumes.chain([json!({"name": "scratch", "emptyDir": {}})]).collect();
        let usual = json!({
            "metadata": {"namespace": "a", "ownerReferences": [owner]},
            "spec": {"containers": [], "volumes": volumes},
        });
        Resident::new(object(name, merged(usual, change)), |_, claim| match claim {
            "foreign" => None,
            "shared" => Some((Driver::Filesystem, claim.into())),
            _ => Some((Driver::Block, claim.into())),
        })
    }

    #[test]
    fn only_a_pod_that_can_be_fenced_whole_is_moved() {
        let in_use = ["kubernetes.io/csi/block.cuttle.dev^disk", "kubernetes.io/csi/other^disk"];
        let node = object("node", json!({"status": {"volumesInUse": in_use}}));
        let plain = |name, claims| resident(name, claims, json!({}));
        let moved =
            plan(&node, PodPolicy::Move, &[plain("pod", &["disk", "shared"]), plain("stateless", &[])]);
        assert_eq!(summary(&moved.actions), ["delete now Pod a/pod", "event NodeLost", "status Node node"]);
        assert_eq!(moved.fences, [(Driver::Block, "disk".into()), (Driver::Filesystem, "shared".into())]);
        let release = Action::PatchStatus(Target::of(&node), json!({"volumesInUse": [in_use[1]]}));
        assert_eq!(moved.actions[2], release);
        // As after a restart between the deletion and the release.
        assert_eq!(plan(&node, PodPolicy::Move, &[]).actions, std::slice::from_ref(&release));
        // As after a drain, when the node was switched off before it could report the unmount.
        let drained = plan(&node, PodPolicy::Wait, &[]);
        assert_eq!((drained.fences, drained.actions), (vec![(Driver::Block, "disk".into())], vec![release]));
        let waiting = plan(&node, PodPolicy::Wait, &[plain("pod", &["disk"])]);
        assert!(waiting.fences.is_empty() && waiting.actions.is_empty());

        let tolerant = json!({"spec": {"tolerations": [{"operator": "Exists"}]}});
        let cases = [
            ("another driver's volume", vec![plain("pod", &["disk", "foreign"])]),
            (
                "no controller",
                vec![resident("pod", &["disk"], json!({"metadata": {"ownerReferences": null}}))],
            ),
            ("it tolerates the loss", vec![resident("pod", &["disk"], tolerant)]),
            (
                "a volume in common with one that stays",
                vec![plain("a", &["disk"]), plain("b", &["disk", "log"]), plain("c", &["log", "foreign"])],
            ),
        ];
        for (name, residents) in cases {
            let Plan { fences, actions } = plan(&node, PodPolicy::Move, &residents);
            assert!(fences.is_empty() && actions.is_empty(), "{name}");
        }
    }

    #[test]
    fn nothing_moves_when_many_nodes_are_lost() {
        let node = |status, second| -> Arc<Node> {
            let since = Timestamp::from_second(second).unwrap();
            let ready = json!({"type": "Ready", "status": status, "lastTransitionTime": since});
            Arc::new(object("node", json!({"status": {"conditions": [ready]}})))
        };
        let cases = [
            // Lost, returned at 200 s, steady, the time, and whether it holds back.
            (1, 0, 1, 210, false),
            (2, 0, 1, 210, true),
            (3, 0, 6, 210, false),
            (4, 0, 5, 210, true),
            (1, 1, 1, 210, true),
            (1, 1, 1, 260, false),
        ];
        for (lost, returned, steady, now, expected) in cases {
            let kinds =
                [(node("Unknown", 100), lost), (node("True", 200), returned), (node("True", 0), steady)];
            let all = kinds.map(|(node, count)| vec![node; count]).concat();
            let found = holds_back(&all, Timestamp::from_second(now).unwrap());
            assert_eq!(found, expected, "{lost} {returned} {steady} {now}");
        }
    }
}
