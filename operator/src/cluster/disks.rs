//! Drains the OSDs that have left the spec, and gives up the stores of replaced disks. Performs no I/O.
//!
//! Invariant: a forgotten store can never join again, so one that is down is forgotten only once every PG is
//! whole without it. A taint, or a mistake in the spec, drains nothing.

use std::sync::Arc;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::Node;
use kube::ResourceExt;

use super::plan::Plan;
use super::{Observed, layout, pods, status};
use crate::api::conditions::Verdict;
use crate::api::{DaemonState, DaemonStatus, StorageCluster};
use crate::kubernetes::{Action, Target};
use crate::storage::{Chore, View};

/// `plan.osds` holds the OSDs of the spec, and gains those that are leaving.
pub fn plan(cluster: &StorageCluster, observed: &Observed, plan: &mut Plan) {
    let view = observed.storage.as_ref().ok();
    let is_osd = |set: &&StatefulSet| set.labels().get(pods::COMPONENT).is_some_and(|it| it == "osd");
    let sets = observed.stateful_sets.iter().map(|set| &**set).filter(is_osd);
    let surplus: Vec<_> = sets.filter(|set| plan.osds.iter().all(|osd| osd.name != set.name_any())).collect();
    let wanted = plan.osds.len();

    let untainted: Vec<_> =
        observed.nodes.iter().map(|it| Arc::new(Node { spec: None, ..(**it).clone() })).collect();
    let mut mistakes = Vec::new();
    let named = layout::osds(&cluster.spec, &untainted, &mut mistakes);
    let mut removals = Vec::new();
    for set in surplus {
        let disk = set.annotations().get(pods::DISK).cloned().unwrap_or_default();
        let mut osd = status::daemon(&set.name_any(), None, disk, cluster, observed);
        let is_own =
            |id, store: &String| osd.id == Some(id) && osd.store.as_ref().is_none_or(|own| own == store);
        let known = view.and_then(|view| view.osds.iter().find(|it| is_own(it.id, &it.store)));
        if view.is_some() && known.is_none() && (osd.id.is_some() || osd.state != DaemonState::Up) {
            plan.actions.push(Action::Delete(Target::of(set)));
            continue;
        }
        let note = match (known, view) {
            _ if !mistakes.is_empty() => "it stays until the spec is corrected".to_owned(),
            _ if named.iter().any(|it| it.daemon.name == osd.name) => {
                "it stays, though the spec does not tolerate a taint of its node".into()
            }
            (Some(known), Some(view))
                if osd.store.is_some() && (known.up || (known.out && view.is_whole)) =>
            {
                // The status records this first, so that it can be undone after a restart.
                removals.extend(osd.leaving.then(|| known.store.clone()));
                osd.leaving = true;
                plan.problems.push(Verdict::no("Draining", format!("{} is moving its data away", osd.name)));
                "it is no longer in the spec, and stops once its data has moved".into()
            }
            (Some(known), _) => format!(
                "it is no longer in the spec, and goes once its copies are rebuilt, or after `cuttle osd remove {}`",
                known.id
            ),
            (None, _) => "it is no longer in the spec".into(),
        };
        osd.message = Some(osd.message.map_or(note.clone(), |message| format!("{message}; {note}")));
        plan.osds.push(osd);
    }
    plan.chores.extend((!removals.is_empty()).then_some(Chore::Remove(removals)));

    let Some(view) = view else { return };
    let in_use: Vec<_> = plan.osds.iter().filter_map(|osd| osd.store.clone()).collect();
    for osd in &mut plan.osds[..wanted] {
        plan.chores.extend([take_back(osd, view), forget_former(osd, &in_use, view)].into_iter().flatten());
    }
}

/// An OSD that is in the spec again before it has gone.
fn take_back(osd: &mut DaemonStatus, view: &View) -> Option<Chore> {
    let out = view.osds.iter().find(|known| known.out && Some(&known.store) == osd.store.as_ref());
    let out = out.filter(|_| osd.leaving);
    osd.leaving = out.is_some();
    out.map(|known| Chore::MarkOut { store: known.store.clone(), out: false })
}

fn forget_former(osd: &mut DaemonStatus, in_use: &[String], view: &View) -> Option<Chore> {
    let former = view.osds.iter().find(|known| Some(&known.store) == osd.replaces.as_ref());
    let former = former.filter(|known| !known.up && !in_use.contains(&known.store));
    osd.replaces = former.map(|known| known.store.clone());
    let store = former?.store.clone();
    match former?.out {
        false => view.copies.iter().all(|it| it.is_settled).then_some(Chore::MarkOut { store, out: true }),
        true => view.is_whole.then(|| Chore::Remove(vec![store])),
    }
}
