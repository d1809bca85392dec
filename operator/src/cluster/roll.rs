//! Lets changed pods out in order: monitors one by one, OSDs host by host, then the rest. Performs no I/O.
//!
//! Invariant: a workload keeps its old template until its turn, so a pod that restarts meanwhile is the old
//! one, and a bad image reaches only the first daemon. Progress is read from the workloads alone.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use k8s_openapi::api::core::v1::{Pod, PodTemplateSpec};
use kube::ResourceExt;
use serde_json::json;

use super::fleet::Fleet;
use super::plan::Plan;
use super::pods::{COMPONENT, DAEMON, KEEPER};
use super::{Observed, status};
use crate::api::conditions::Verdict;
use crate::api::{DaemonState, DaemonStatus};
use crate::kubernetes::Manifest;
use crate::storage::Harm;

/// On a pod and its template: a digest of the rest of the template.
const REVISION: &str = "storage.cuttle.dev/revision";
/// On a pod: the image that the operator gave it, which an admission hook may have rewritten in its spec.
const IMAGE: &str = "storage.cuttle.dev/image";
const CLUSTER_ID: &str = "storage.cuttle.dev/cluster-id";

/// The workloads whose template differs from the wanted one, each with whether its image does.
type Outdated = BTreeMap<String, bool>;

/// Takes the workloads that must wait out of `manifests`.
pub fn plan(manifests: &mut Vec<Manifest>, fleet: &mut Fleet, observed: &Observed, plan: &mut Plan) {
    let mut held = stamp(manifests, observed);
    let outdated = held.len();
    let is_daemon = |name: &str| fleet.all().any(|daemon| daemon.name == name);
    let rest: Vec<_> = held.keys().filter(|name| !is_daemon(name)).cloned().collect();
    // One that never joined holds nothing, and must not keep a corrected spec from others or from itself.
    let (osds, newcomers): (Vec<_>, Vec<_>) = fleet.osds.iter().cloned().partition(|osd| osd.id.is_some());
    for osd in newcomers.iter().filter(|osd| fleet.is_down(osd)) {
        held.remove(&osd.name);
    }
    let osds = [osds, newcomers.into_iter().filter(|osd| !fleet.is_down(osd)).collect()].concat();

    let (mut verdict, mut is_earlier_changing, mut earlier_laggard) = (None, false, None);
    for stage in [fleet.monitors.clone(), osds] {
        let changes: Vec<_> = stage.iter().filter_map(|daemon| held.get(&daemon.name).copied()).collect();
        if !is_earlier_changing && !changes.is_empty() {
            let blocked = earlier_laggard.clone().filter(|_| changes.contains(&true));
            verdict = Some(blocked.unwrap_or_else(|| advance(&stage, &mut held, fleet, plan)));
        }
        is_earlier_changing |= !changes.is_empty();
        earlier_laggard = earlier_laggard.or_else(|| laggard(&stage, &fleet.going));
    }
    // A new image waits until it is seen to run. Any other change need not wait for a daemon that is down.
    let blocked = earlier_laggard.filter(|_| rest.iter().any(|name| held[name]));
    if !is_earlier_changing && blocked.is_none() {
        held.retain(|name, _| plan.gateways.iter().any(|gateway| gateway.name == *name));
        verdict = advance_gateways(&mut held, observed, plan);
    }
    let unfinished = || (outdated > 0).then(|| updating("the remaining pods"));
    plan.roll =
        operator(observed).or(verdict).or(blocked).or_else(unfinished).or_else(|| straggler(observed));
    manifests.retain(|manifest| !is_workload(manifest) || !held.contains_key(&manifest.target.name));
}

/// The template of the workload with this name, as the API server has it.
pub fn applied<'a>(name: &str, observed: &'a Observed) -> Option<&'a PodTemplateSpec> {
    templates(observed).find(|(own, _)| own == name).map(|(_, template)| template)
}

pub fn revision(template: &PodTemplateSpec) -> Option<&String> {
    annotation(template, REVISION)
}

pub fn running(pod: &Pod) -> Option<&String> {
    pod.annotations().get(REVISION)
}

/// The first of our pods that speaks to the cluster and has another image.
pub fn other_release(pods: &[Arc<Pod>], image: &str) -> Option<String> {
    let is_client = |pod: &&Arc<Pod>| pod.labels().get(DAEMON).is_some_and(|name| name != KEEPER);
    let others =
        pods.iter().filter(is_client).filter(|pod| pod.annotations().get(IMAGE).is_none_or(|it| it != image));
    others.map(|pod| pod.name_any()).min()
}

fn templates(observed: &Observed) -> impl Iterator<Item = (String, &PodTemplateSpec)> {
    let stateful =
        observed.stateful_sets.iter().filter_map(|it| Some((it.name_any(), &it.spec.as_ref()?.template)));
    let daemons =
        observed.daemon_sets.iter().filter_map(|it| Some((it.name_any(), &it.spec.as_ref()?.template)));
    let deployed =
        observed.deployments.iter().filter_map(|it| Some((it.name_any(), &it.spec.as_ref()?.template)));
    stateful.chain(daemons).chain(deployed)
}

fn annotation<'a>(template: &'a PodTemplateSpec, key: &str) -> Option<&'a String> {
    template.metadata.as_ref()?.annotations.as_ref()?.get(key)
}

fn is_workload(manifest: &Manifest) -> bool {
    manifest.object["spec"]["template"].is_object()
}

fn stamp(manifests: &mut [Manifest], observed: &Observed) -> Outdated {
    let applied: BTreeMap<_, _> = templates(observed).collect();
    let mut outdated = Outdated::new();
    for manifest in manifests.iter_mut().filter(|manifest| is_workload(manifest)) {
        let (name, template) = (&manifest.target.name, &mut manifest.object["spec"]["template"]);
        let wanted = crate::digest(&[&template.to_string()], 8);
        template["metadata"]["annotations"][REVISION] = json!(wanted);
        template["metadata"]["annotations"][IMAGE] = template["spec"]["containers"][0]["image"].clone();
        let Some(old) = applied.get(name).filter(|old| revision(old) != Some(&wanted)) else { continue };
        // After the keys were restored, the pods are another cluster's, and have nothing to keep running.
        if template["metadata"]["annotations"][CLUSTER_ID] == json!(annotation(old, CLUSTER_ID)) {
            let image = old.spec.as_ref().and_then(|spec| spec.containers.first()?.image.as_ref());
            outdated.insert(name.clone(), template["spec"]["containers"][0]["image"] != json!(image));
        }
    }
    outdated
}

/// Takes the next step in a stage that has an outdated daemon.
fn advance(stage: &[DaemonStatus], held: &mut Outdated, fleet: &mut Fleet, plan: &mut Plan) -> Verdict {
    let (outdated, current): (Vec<_>, Vec<_>) =
        stage.iter().cloned().partition(|daemon| held.contains_key(&daemon.name));
    // This is also how a rollback reaches the daemon that halted the roll.
    let down: Vec<_> = outdated.iter().filter(|daemon| fleet.is_down(daemon)).map(|it| &*it.name).collect();
    let next = if down.is_empty() {
        if let Some(verdict) = laggard(&current, &fleet.going) {
            return verdict;
        }
        let first = &outdated[0];
        let mut host: Vec<_> =
            outdated.iter().filter(|it| it.node == first.node).map(|it| &*it.name).collect();
        if fleet.harm(&host) != Harm::None {
            host.truncate(1);
        }
        if let Harm::Avoidable(cause) = fleet.harm(&host) {
            return Verdict::no("Waiting", format!("{} waits for {cause}", first.name));
        }
        host
    } else {
        down
    };
    held.retain(|name, _| !next.contains(&&**name));
    fleet.going.extend(next.iter().map(|name| (*name).to_owned()));
    plan.stops_a_daemon = true;
    updating(&next.join(", "))
}

/// One at a time, so that a client or an initiator always has another.
fn advance_gateways(held: &mut Outdated, observed: &Observed, plan: &Plan) -> Option<Verdict> {
    let first = held.keys().next()?.clone();
    let is_going = |gateway: &&DaemonStatus| {
        let revision = applied(&gateway.name, observed).and_then(revision);
        gateway.state != DaemonState::Up
            || status::pods_of(&gateway.name, observed).any(|pod| running(pod) != revision)
    };
    let going: BTreeSet<_> = plan.gateways.iter().filter(is_going).map(|it| it.name.clone()).collect();
    held.retain(|name, _| !going.contains(name));
    laggard(&plan.gateways, &going).or_else(|| held.remove(&first).map(|_| updating(&first)))
}

fn laggard(daemons: &[DaemonStatus], going: &BTreeSet<String>) -> Option<Verdict> {
    let daemon = daemons.iter().filter(|daemon| going.contains(&daemon.name)).min_by_key(|it| it.state)?;
    Some(progress(&daemon.name, (daemon.state, daemon.message.clone())))
}

/// A pod that its own controller has yet to replace. A keeper is replaced only by a person.
fn straggler(observed: &Observed) -> Option<Verdict> {
    templates(observed).filter(|(name, _)| name != KEEPER).find_map(|(name, template)| {
        let pods =
            || status::pods_of(&name, observed).filter(|pod| pod.metadata.deletion_timestamp.is_none());
        pods().find(|pod| running(pod) != revision(template))?;
        Some(progress(&name, pods().map(|pod| status::diagnose(pod, observed)).min()?))
    })
}

/// An image that cannot run the operator leaves the old operator in charge, which says so here.
fn operator(observed: &Observed) -> Option<Verdict> {
    let image = |pod: &Pod| pod.spec.as_ref().and_then(|spec| spec.containers.first()?.image.clone());
    let is_operator =
        |pod: &&Pod| pod.labels().get(COMPONENT).is_some_and(|component| component == "operator");
    let pods = || observed.pods.iter().map(|pod| &**pod).filter(is_operator);
    let newest = pods().max_by_key(|pod| pod.creation_timestamp())?;
    let is_changing = pods().any(|pod| image(pod) != image(newest));
    is_changing.then(|| progress(&newest.name_any(), status::diagnose(newest, observed)))
}

fn progress(name: &str, diagnosis: status::Diagnosis) -> Verdict {
    match diagnosis {
        (DaemonState::Failed | DaemonState::Pending, cause) => Verdict::no(
            "Halted",
            format!(
                "nothing else is updated until {name} runs; repair it, or undo the change, as with `helm \
                 rollback`: {}",
                cause.unwrap_or_default()
            ),
        ),
        (DaemonState::Starting | DaemonState::Up, _) => updating(name),
    }
}

fn updating(what: &str) -> Verdict {
    Verdict::no("Updating", format!("updating {what}"))
}
