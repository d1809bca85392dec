//! Puts OSDs on their nodes' own network. Performs no I/O.
//!
//! Invariant: no two OSDs that may share a node share a port, and an OSD's ports follow from its name unless
//! another has them, so adding a disk seldom restarts its neighbours.

use serde_json::json;

use super::layout::Osd;
use super::template::Template;
use crate::api::Networks;
use crate::api::conditions::Verdict;
use crate::kubernetes::Manifest;

const FIRST_PORT: u16 = 17400;
/// Each OSD has a pair: one port for data, and the next for health.
const PAIRS: u16 = 500;

/// `sets` are the StatefulSets of `osds`, in the same order.
pub fn apply(spec: &Networks, osds: &[Osd], sets: &mut [Manifest]) -> Result<(), Verdict> {
    if !spec.host_network {
        return Ok(());
    }
    let range = spec.replication_range.as_ref().map(|range| range.parse()).transpose()?;
    let mut taken: Vec<(Option<&str>, u16)> = Vec::new();
    for (osd, set) in osds.iter().zip(sets) {
        let node = osd.daemon.node();
        let first =
            u16::from_str_radix(&crate::digest(&[&osd.daemon.name], 2), 16).expect("four hex digits") % PAIRS;
        let is_free = |pair: &u16| {
            !taken
                .iter()
                .any(|(host, used)| used == pair && (host.is_none() || node.is_none() || *host == node))
        };
        let pair = (0..PAIRS).map(|step| (first + step) % PAIRS).find(is_free).ok_or_else(|| {
            Verdict::no(
                "TooManyOsds",
                format!("more than {PAIRS} OSDs may share a node; turn hostNetwork off"),
            )
        })?;
        taken.push((node, pair));

        let mut pod = Template(set.object["spec"]["template"].take());
        pod.0["spec"]["hostNetwork"] = json!(true);
        pod.0["spec"]["dnsPolicy"] = json!("ClusterFirstWithHostNet");
        let port = FIRST_PORT + 2 * pair;
        renumber(&mut pod, "osd", "--listen=", port);
        renumber(&mut pod, "health", "--health=", port + 1);
        pod.arguments(range.map(|range| format!("--replication-network={range}")));
        set.object["spec"]["template"] = pod.0;
    }
    Ok(())
}

fn renumber(pod: &mut Template, name: &str, flag: &str, port: u16) {
    let container = pod.container();
    let ports = container["ports"].as_array_mut().into_iter().flatten();
    ports.filter(|it| it["name"] == name).for_each(|it| it["containerPort"] = json!(port));
    let arguments = container["args"].as_array_mut().into_iter().flatten();
    let flags = arguments.filter(|it| it.as_str().is_some_and(|it| it.starts_with(flag)));
    flags.for_each(|it| *it = json!(format!("{flag}0.0.0.0:{port}")));
}
