//! The monitors and OSDs together, and whether some of them may stop now. Performs no I/O.
//!
//! Invariant: a daemon that has been told to stop counts as stopped, whatever the monitors still say.

use std::collections::BTreeSet;

use super::plan::Plan;
use super::{Observed, roll, status};
use crate::api::{DaemonState, DaemonStatus};
use crate::storage::{Harm, MonitorView, harm};

pub struct Fleet<'a> {
    pub monitors: Vec<DaemonStatus>,
    pub osds: Vec<DaemonStatus>,
    /// The daemons that are down, or about to be.
    pub going: BTreeSet<String>,
    observed: &'a Observed,
}

impl<'a> Fleet<'a> {
    pub fn new(plan: &Plan, observed: &'a Observed) -> Self {
        let is_going = |daemon: &&DaemonStatus| {
            let revision = roll::applied(&daemon.name, observed).and_then(roll::revision);
            daemon.state != DaemonState::Up
                || status::pods_of(&daemon.name, observed).any(|pod| roll::running(pod) != revision)
        };
        let going = plan.monitors.iter().chain(&plan.osds).filter(is_going).map(|daemon| daemon.name.clone());
        Self { going: going.collect(), monitors: plan.monitors.clone(), osds: plan.osds.clone(), observed }
    }

    pub fn all(&self) -> impl Iterator<Item = &DaemonStatus> {
        self.monitors.iter().chain(&self.osds)
    }

    /// Whether restarting it would take nothing from the cluster.
    pub fn is_down(&self, daemon: &DaemonStatus) -> bool {
        let serves = self.observed.storage.as_ref().is_ok_and(|view| {
            view.osds.iter().any(|osd| osd.up && Some(osd.id) == daemon.id)
                || view.monitors.iter().any(|monitor| monitor.reachable && monitor.name == daemon.name)
        });
        daemon.state != DaemonState::Up && !serves
    }

    pub fn harm(&self, stopping: &[&str]) -> Harm {
        let Ok(view) = &self.observed.storage else {
            return Harm::Avoidable("the monitors to have a quorum".into());
        };
        let ids = |chosen: &dyn Fn(&str) -> bool| -> Vec<_> {
            self.osds.iter().filter(|osd| chosen(&osd.name)).filter_map(|osd| osd.id).collect()
        };
        let (chosen, going) = (ids(&|name| stopping.contains(&name)), ids(&|name| self.going.contains(name)));

        let voters = || view.monitors.iter().filter(|monitor| monitor.voter);
        let others = || voters().filter(|monitor| !stopping.contains(&&*monitor.name));
        let is_absent = |monitor: &&MonitorView| !monitor.reachable || self.going.contains(&monitor.name);
        let left = others().filter(|monitor| !is_absent(monitor)).count();
        let quorum = match others().find(is_absent) {
            _ if others().count() == voters().count() || left * 2 > voters().count() => Harm::None,
            Some(absent) => Harm::Avoidable(format!("{} to be in the quorum", absent.name)),
            None => Harm::Pause,
        };
        quorum.max(harm(&view.copies, &chosen, &going))
    }
}
