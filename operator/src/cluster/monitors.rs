//! Adds, removes and replaces monitors. Performs no I/O.
//!
//! Invariant: the key Secret records each step before it is taken, and one monitor changes at a time, under a
//! quorum. A new monitor gets a folder that none has had, since that of a removed one cannot join again.

use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::{Node, Secret, Service};
use kube::ResourceExt;
use serde_json::json;

use super::plan::Plan;
use super::pods::COMPONENT;
use super::{Observed, layout, nodes, status};
use crate::api::conditions::Verdict;
use crate::api::{ClusterSpec, DaemonState};
use crate::keys::{Home, monitor_address, monitor_name};
use crate::kubernetes::{Action, Target};
use crate::storage::{Chore, View};

pub fn plan(spec: &ClusterSpec, secret: &Secret, homes: &[Home], observed: &Observed, plan: &mut Plan) {
    for (index, home) in homes.iter().enumerate() {
        let Home::Directory { node, .. } = home else { continue };
        // A lost node never confirms that the former monitor's pod has ended, and its name is needed.
        let name = monitor_name(index);
        let left_behind = status::pods_of(&name, observed).filter(|pod| {
            let host = pod.spec.as_ref().and_then(|spec| spec.node_name.as_ref());
            pod.metadata.deletion_timestamp.is_some() && host.is_some_and(|host| host != node)
        });
        plan.actions.extend(left_behind.map(|pod| Action::DeleteNow(Target::of(pod))));
    }
    let Ok(view) = &observed.storage else { return };
    let namespace = secret.namespace().unwrap_or_default();
    let wanted = spec.monitors.count.map_or(homes.len(), |count| count.max(1) as usize);
    let scaling = |step| Verdict::no("Scaling", format!("going to {wanted} monitors: {step}"));
    if let Some(name) = retire(homes.len(), &namespace, view, observed, plan) {
        return plan.problems.push(scaling(format!("{name} is leaving")));
    }
    let is_member = |index: &usize| view.monitors.iter().any(|it| it.name == monitor_name(*index));
    let is_voting = |index: &usize| {
        view.monitors.iter().any(|it| it.name == monitor_name(*index) && it.voter && it.reachable)
    };
    // It asks by itself, unless it started with a configuration that did not list it yet.
    let newcomer = (0..homes.len()).find(|index| !is_member(index));
    let newcomer = newcomer.filter(|&index| plan.monitors[index].state == DaemonState::Starting);
    plan.chores.extend(newcomer.map(|index| Chore::AddMonitor(monitor_address(&namespace, index))));

    let is_lost = |index: &usize| {
        let Home::Directory { node, .. } = &homes[*index] else { return false };
        let is_late = |it: &Node| {
            nodes::lost_for(it, observed.now) >= Some(spec.lost_nodes.replace_monitor_after_seconds)
        };
        !is_voting(index)
            && observed.nodes.iter().find(|it| it.name_any() == *node).is_none_or(|it| is_late(it))
    };
    let new_home = |index| {
        let tag = crate::digest(
            &[&secret.uid().unwrap_or_default(), &secret.resource_version().unwrap_or_default()],
            3,
        );
        layout::spare_home(spec, &observed.nodes, homes, &format!("mon-{index}-{tag}"))
    };
    let absent = (0..homes.len()).find(|index| !is_voting(index));
    let mut next = homes.to_vec();
    if let Some((index, home)) = (0..homes.len()).find(is_lost).and_then(|it| Some((it, new_home(it)?))) {
        next[index] = home;
    } else if wanted == homes.len() {
        return;
    } else if let Some(index) = absent.filter(|index| *index < wanted) {
        return plan
            .problems
            .push(scaling(format!("waiting for {} to be in the quorum", monitor_name(index))));
    } else if wanted < homes.len() {
        next.pop();
    } else if let Some(home) =
        new_home(homes.len()).filter(|_| layout::has_room(spec, &observed.nodes, homes, wanted))
    {
        next.push(home);
    } else {
        let message =
            format!("{wanted} monitors need a node each that is ready; add nodes, or lower monitors.count");
        return plan.problems.push(Verdict::no("TooFewNodes", message));
    }
    let monitors = ByteString(json!(next).to_string().into());
    plan.actions.push(Action::Patch(Target::of(secret), json!({"data": {"monitors": monitors}})));
    plan.problems.push(scaling("their places are changing; back up the key Secret again afterwards".into()));
}

/// Stops a monitor that the Secret no longer lists, once the others have removed it. Gives its name.
fn retire(
    count: usize,
    namespace: &str,
    view: &View,
    observed: &Observed,
    plan: &mut Plan,
) -> Option<String> {
    let set = observed.stateful_sets.iter().find(|set| {
        set.labels().get(COMPONENT).is_some_and(|component| component == "mon")
            && (0..count).all(|index| monitor_name(index) != set.name_any())
    })?;
    let name = set.name_any();
    match view.monitors.iter().find(|monitor| monitor.name == name) {
        Some(member) => plan.chores.push(Chore::RemoveMonitor(member.id)),
        None => {
            let objects = [Target::named::<Service>(namespace, &name), Target::of(&**set)];
            plan.actions.extend(objects.map(Action::Delete));
            plan.stops_a_daemon = true;
        }
    }
    Some(name)
}
