//! Measures placement on large maps, through the monitors' real state machine and leader.
//!
//! `cargo run --release -p cuttle-mon --example balance` prints one JSON object for each map.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use cuttle_model::{ClusterId, ClusterMap, Level, OsdId, PoolId};
use cuttle_mon::leader::Leader;
use cuttle_mon::state::{Command, State};
use cuttle_placement::{Crush, Rule};
use cuttle_proto::v1::proposal::Kind;
use cuttle_proto::{encode_location, encode_uuid, v1};
use prost::Message;
use uuid::Uuid;

const HOSTS_PER_RACK: u32 = 20;
const TEBIBYTES: [u64; 7] = [4, 8, 4, 16, 8, 12, 4];

fn main() {
    measure(100, 5);
    measure(10_000, 20);
}

fn measure(osds: u32, per_host: u32) {
    let mut state = State::new(ClusterId::default());
    (0..osds).for_each(|osd| boot(&mut state, osd, per_host));
    let request_id = encode_uuid(Uuid::nil());
    apply(
        &mut state,
        Command::CreatePool(v1::CreatePoolRequest { request_id, name: "pool".into(), ..Default::default() }),
    );
    let start = Instant::now();
    place(&mut state);
    let seconds = start.elapsed().as_secs_f64();
    create_pgs(&mut state);

    let before = state.map().clone();
    let (crush, rule) = (Crush::new(&before), Rule::of(&before.pools[&PoolId(1)]));
    let (crush_percent, _) =
        fullest(&before, before.pgs.keys().flat_map(|&pg| crush.place(&rule, pg)).flatten());
    let (percent, pgs_over) = fullest(&before, targets(&before));
    let increment_bytes = apply(&mut state.clone(), Command::Leave(v1::LeaveRequest { osd: 0, boot: 1 }));

    (osds..osds + per_host).for_each(|osd| boot(&mut state, osd, per_host));
    let start = Instant::now();
    let growth_increment_bytes = place(&mut state);
    let growth_seconds = start.elapsed().as_secs_f64();
    let after = state.map();
    let moved = after
        .pgs
        .iter()
        .flat_map(|(id, pg)| pg.targets.iter().filter(|osd| !before.pgs[id].targets.contains(osd)));
    let minimum: f64 = shares(after).range(OsdId(osds)..).map(|(_, share)| share).sum();
    let (_, pgs_over_after_growth) = fullest(after, targets(after));

    let figures = [
        ("osds", osds.into()),
        ("pgs", before.pgs.len() as f64),
        ("crush_fullest_percent_over", crush_percent),
        ("fullest_percent_over", percent),
        ("fullest_pgs_over", pgs_over),
        ("fullest_pgs_over_after_growth", pgs_over_after_growth),
        ("moved_over_minimum", moved.count() as f64 / minimum),
        ("increment_bytes", increment_bytes as f64),
        ("growth_increment_bytes", growth_increment_bytes as f64),
        ("map_bytes", v1::ClusterMap::from(&before).encoded_len() as f64),
        ("seconds", seconds),
        ("growth_seconds", growth_seconds),
    ];
    println!(
        "{{{}}}",
        figures.map(|(name, value)| format!("\"{name}\":{}", (value * 1000.0).round() / 1000.0)).join(",")
    );
}

/// Returns the size of the increment.
fn apply(state: &mut State, command: Command) -> usize {
    let applied = state.apply(0, &command);
    applied.reply.expect("the benchmark's commands are valid");
    applied.increment.map_or(0, |increment| v1::Increment::from(&increment).encoded_len())
}

fn boot(state: &mut State, osd: u32, per_host: u32) {
    let host = osd / per_host;
    let location =
        [(Level::Host, format!("host{host}")), (Level::Rack, format!("rack{}", host / HOSTS_PER_RACK))];
    let request = v1::BootRequest {
        store: encode_uuid(Uuid::from_u128(osd.into())),
        boot: 1,
        osd: Some(osd),
        address: format!("host{host}:7410"),
        peer_address: format!("host{host}:7411"),
        location: encode_location(&location.into()),
        capacity_bytes: TEBIBYTES[osd as usize % TEBIBYTES.len()] << 40,
        ..Default::default()
    };
    apply(state, Command::Boot(request));
}

fn place(state: &mut State) -> usize {
    let commands = Leader::new(1, Duration::ZERO).tick(Duration::ZERO, 0, state);
    commands.into_iter().map(|command| apply(state, command)).sum()
}

/// Makes each primary's first proposal.
fn create_pgs(state: &mut State) {
    let mut proposals = BTreeMap::<OsdId, Vec<v1::Proposal>>::new();
    for (id, pg) in &state.map().pgs {
        let members = pg.members.iter().map(|member| v1::Candidate {
            osd: member.osd.0,
            store: encode_uuid(member.store.0),
            boot: 1,
        });
        let kind = Some(Kind::Set(v1::NewSet { members: members.collect() }));
        proposals.entry(pg.targets[0]).or_default().push(v1::Proposal {
            pg: id.pack(),
            epoch: pg.epoch.0,
            kind,
        });
    }
    for (osd, proposals) in proposals {
        apply(state, Command::Propose(v1::ProposeRequest { osd: osd.0, boot: 1, proposals }));
    }
}

fn targets(map: &ClusterMap) -> impl Iterator<Item = OsdId> {
    map.pgs.values().flat_map(|pg| pg.targets.iter().copied())
}

/// In copies, by weight alone.
fn shares(map: &ClusterMap) -> BTreeMap<OsdId, f64> {
    let per_weight =
        targets(map).count() as f64 / map.osds.values().map(|osd| osd.weight.0 as f64).sum::<f64>();
    map.osds.iter().map(|(&id, osd)| (id, osd.weight.0 as f64 * per_weight)).collect()
}

/// The most that any OSD is over its share: in percent, and in PGs.
fn fullest(map: &ClusterMap, copies: impl Iterator<Item = OsdId>) -> (f64, f64) {
    let mut counts = BTreeMap::<OsdId, f64>::new();
    copies.for_each(|osd| *counts.entry(osd).or_default() += 1.0);
    let shares = shares(map);
    let over = counts.iter().map(|(osd, count)| (100.0 * (count / shares[osd] - 1.0), count - shares[osd]));
    over.fold((0.0, 0.0), |most, next| (most.0.max(next.0), most.1.max(next.1)))
}
