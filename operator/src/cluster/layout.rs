//! Turns the spec and the nodes into a list of daemons, each with its disk.
//!
//! Invariant: a daemon's name follows from its disk alone, so editing the spec never moves a daemon to
//! another disk, and no two daemons share one.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use k8s_openapi::api::core::v1::Node;
use kube::ResourceExt;

use super::nodes::{self, ZONE};
use crate::api::conditions::Verdict;
use crate::api::{ClaimTemplate, ClusterSpec, FailureDomain, OsdGroup, Scheduling, Size, VolumeMode};
use crate::keys::{Home, monitor_name};

const MONITOR_DIRECTORY: &str = "/var/lib/cuttle";
const STORE_BYTES_MIN: u64 = 1 << 30;

pub struct Daemon<'a> {
    pub name: String,
    pub disk: Disk<'a>,
    pub scheduling: Scheduling,
}

pub enum Disk<'a> {
    Directory {
        node: String,
        path: String,
    },
    Device {
        node: String,
        path: String,
    },
    /// The claim has the daemon's name. Without a template, it must exist already.
    Claim(Option<&'a ClaimTemplate>),
}

pub struct Osd<'a> {
    pub daemon: Daemon<'a>,
    pub group: &'a OsdGroup,
    /// Its node or, on a claim, a node that the scheduler is likely to choose.
    pub node: &'a Node,
    /// The size of a new store in a directory.
    pub bytes: Option<u64>,
}

/// Chooses where the monitors of a new cluster keep their data, spreading them over zones.
pub fn choose_homes(spec: &ClusterSpec, all: &[Arc<Node>]) -> Result<Vec<Home>, Verdict> {
    let monitors = &spec.monitors;
    let mut nodes = nodes::selected(all, &nodes::scheduling(spec, &monitors.scheduling));
    let count = monitors.count.map_or(if nodes.len() >= 3 { 3 } else { 1 }, |count| count.max(1) as usize);
    if nodes.len() < count {
        let message = format!(
            "each monitor needs its own node, and {} of {count} match; check monitors.count, nodeSelector and \
             tolerations",
            nodes.len()
        );
        return Err(Verdict::no("TooFewNodes", message));
    }
    if let Some(template) = &monitors.claim_template {
        store_bytes(&template.size, "monitors")?;
        return Ok(vec![Home::Claim { folder: None }; count]);
    }
    let parent = monitors.host_directory.as_ref().map_or(MONITOR_DIRECTORY, |directory| &directory.path);
    let mut zones = Vec::new();
    let homes = (0..count).map(|index| {
        nodes.sort_by_cached_key(|node| {
            let neighbours = zones.iter().filter(|zone| **zone == nodes::label(node, ZONE)).count();
            (nodes::is_troubled(node), neighbours, node.name_any())
        });
        let node = nodes.remove(0);
        zones.push(nodes::label(node, ZONE));
        Home::Directory { node: node.name_any(), path: format!("{parent}/mon-{index}") }
    });
    Ok(homes.collect())
}

/// A place for one more monitor, in the zone that has the fewest.
pub fn spare_home(spec: &ClusterSpec, all: &[Arc<Node>], homes: &[Home], folder: &str) -> Option<Home> {
    let Home::Directory { path, .. } = homes.first()? else {
        return Some(Home::Claim { folder: Some(folder.into()) });
    };
    let neighbours = |node: &Node| {
        let peers = all.iter().filter(|other| has_monitor(other, homes) && !nodes::is_troubled(other));
        peers.filter(|other| nodes::label(other, ZONE) == nodes::label(node, ZONE)).count()
    };
    let node = spare_nodes(spec, all, homes).into_iter().min_by_key(|node| neighbours(node))?;
    Some(Home::Directory { node: node.name_any(), path: format!("{}/{folder}", path.rsplit_once('/')?.0) })
}

/// Whether there are nodes for so many monitors. Stopping halfway could leave an even number.
pub fn has_room(spec: &ClusterSpec, all: &[Arc<Node>], homes: &[Home], count: usize) -> bool {
    let placed = homes.iter().filter(|home| matches!(home, Home::Directory { .. })).count();
    placed + spare_nodes(spec, all, homes).len() >= count
}

fn spare_nodes<'a>(spec: &ClusterSpec, all: &'a [Arc<Node>], homes: &[Home]) -> Vec<&'a Node> {
    let mut nodes = nodes::selected(all, &nodes::scheduling(spec, &spec.monitors.scheduling));
    nodes.retain(|node| !nodes::is_troubled(node) && !has_monitor(node, homes));
    nodes
}

fn has_monitor(host: &Node, homes: &[Home]) -> bool {
    homes.iter().any(|home| matches!(home, Home::Directory { node, .. } if *node == host.name_any()))
}

/// The monitors that the key Secret lists, whatever the spec now asks for.
pub fn monitors<'a>(spec: &'a ClusterSpec, homes: &[Home], problems: &mut Vec<Verdict>) -> Vec<Daemon<'a>> {
    let wanted = &spec.monitors;
    let differs = |home: &Home| match home {
        Home::Claim { .. } => wanted.claim_template.is_none(),
        Home::Directory { path, .. } => {
            let parent = path.rsplit_once('/').map(|(parent, _)| parent);
            wanted.claim_template.is_some()
                || wanted.host_directory.as_ref().is_some_and(|directory| parent != Some(&directory.path))
        }
    };
    if homes.iter().any(differs) {
        let message = "the monitors' storage was fixed when the cluster was created; make spec.monitors agree \
                       with status.monitors";
        problems.push(Verdict::no("MonitorsFixed", message));
    }
    let daemon = |(index, home): (usize, &Home)| Daemon {
        name: monitor_name(index),
        disk: match home.clone() {
            Home::Directory { node, path } => Disk::Directory { node, path },
            Home::Claim { .. } => Disk::Claim(wanted.claim_template.as_ref()),
        },
        scheduling: nodes::scheduling(spec, &wanted.scheduling),
    };
    homes.iter().enumerate().map(daemon).collect()
}

/// The OSDs that the spec asks for. A group with a problem does not hold up the others.
pub fn osds<'a>(spec: &'a ClusterSpec, all: &'a [Arc<Node>], problems: &mut Vec<Verdict>) -> Vec<Osd<'a>> {
    let mut osds = BTreeMap::<String, Osd>::new();
    for group in &spec.osds {
        let members = group_osds(spec, group, all, problems).map_err(|problem| problems.push(problem));
        for osd in members.unwrap_or_default() {
            if let Some(first) = osds.get(&osd.daemon.name) {
                let (first, node) = (&first.group.name, osd.node.name_any());
                let message = format!(
                    "the groups {first} and {} both name {} on {node}; remove it from one",
                    group.name, osd.daemon
                );
                problems.push(Verdict::no("DiskNamedTwice", message));
            } else {
                osds.insert(osd.daemon.name.clone(), osd);
            }
        }
    }
    osds.into_values().collect()
}

/// The replicas and failure domain of the default pool: as safe as these OSDs allow.
pub fn fit(osds: &[Osd]) -> (usize, FailureDomain) {
    let hosts: BTreeSet<_> = osds.iter().map(|osd| osd.node.name_any()).collect();
    let zones: Option<BTreeSet<_>> =
        osds.iter().map(|osd| osd.daemon.node().and(nodes::label(osd.node, ZONE))).collect();
    match (zones.map_or(0, |zones| zones.len()), hosts.len(), osds.len()) {
        (3.., _, _) => (3, FailureDomain::Zone),
        (_, 1, osds @ 2..) => (osds.min(3), FailureDomain::Osd),
        (_, hosts, _) => (hosts.min(3), FailureDomain::Host),
    }
}

fn group_osds<'a>(
    spec: &'a ClusterSpec,
    group: &'a OsdGroup,
    all: &'a [Arc<Node>],
    problems: &mut Vec<Verdict>,
) -> Result<Vec<Osd<'a>>, Verdict> {
    let (name, scheduling) = (&group.name, nodes::scheduling(spec, &group.scheduling));
    let mut nodes = nodes::selected(all, &scheduling);
    nodes.retain(|node| group.nodes.is_empty() || group.nodes.contains(&node.name_any()));
    let remedy = "check nodes, nodeSelector and tolerations";
    if let Some(absent) = group.nodes.iter().find(|name| !nodes.iter().any(|node| node.name_any() == **name))
    {
        let message =
            format!("the group {name} names {absent:?}, which is not a node that matches; {remedy}");
        problems.push(Verdict::no("NoMatchingNode", message));
    } else if nodes.is_empty() {
        return Err(Verdict::no("NoMatchingNode", format!("no node matches the group {name}; {remedy}")));
    }
    let size = |size| store_bytes(size, &format!("the group {name}"));
    let bytes =
        group.host_directory.as_ref().and_then(|directory| directory.size.as_ref()).map(size).transpose()?;
    let osd = |name, disk, node| Osd {
        daemon: Daemon { name, disk, scheduling: scheduling.clone() },
        group,
        node,
        bytes,
    };

    if let Some(template) = &group.claim_template {
        size(&template.size)?;
        let claims = (0..group.count.unwrap_or_default()).zip(nodes.iter().cycle());
        let on_claim =
            |(index, &node)| osd(format!("cuttle-osd-{name}-{index}"), Disk::Claim(Some(template)), node);
        return Ok(claims.map(on_claim).collect());
    }
    let mut osds = Vec::new();
    for node in nodes {
        let host = node.name_any();
        if let Some(directory) = &group.host_directory {
            let path = format!("{}/osd", directory.path);
            osds.push(osd(osd_name(&host, &path), Disk::Directory { node: host.clone(), path }, node));
        }
        for path in &group.devices {
            osds.push(osd(
                osd_name(&host, path),
                Disk::Device { node: host.clone(), path: path.to_string() },
                node,
            ));
        }
    }
    Ok(osds)
}

/// At most 52 characters, which is what a StatefulSet's labels leave for its name.
fn osd_name(node: &str, path: &str) -> String {
    let host: String = node.split('.').next().unwrap_or(node).chars().take(30).collect();
    format!("cuttle-osd-{host}-{}", crate::digest(&[node, path], 5))
}

fn store_bytes(size: &Size, owner: &str) -> Result<u64, Verdict> {
    match size.bytes() {
        Ok(bytes @ STORE_BYTES_MIN..) => Ok(bytes),
        Ok(_) => Err(Verdict::no("InvalidSize", format!("{owner}: {size} is too small; give at least 1Gi"))),
        Err(error) => Err(Verdict::no("InvalidSize", format!("{owner}: {error}"))),
    }
}

impl Daemon<'_> {
    /// The node that its disk ties it to.
    pub fn node(&self) -> Option<&str> {
        match &self.disk {
            Disk::Directory { node, .. } | Disk::Device { node, .. } => Some(node),
            Disk::Claim(_) => None,
        }
    }

    pub fn has_block_claim(&self) -> bool {
        matches!(self.disk, Disk::Claim(Some(template)) if template.volume_mode == VolumeMode::Block)
    }
}

/// Its disk, in words.
impl fmt::Display for Daemon<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.disk {
            Disk::Directory { path, .. } | Disk::Device { path, .. } => f.write_str(path),
            Disk::Claim(_) => write!(f, "claim {}", self.name),
        }
    }
}
