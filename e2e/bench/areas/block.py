"""fio on a fully written volume of Cuttle and of Ceph; memory and start time"""

from contextlib import ExitStack

from .. import clusters, fio
from ..harness import Json, Plan, median, memory_mib, number, say, settle, table

# Each workload, and the figure by which it is judged.
WORKLOADS = {
    fio.RANDOM_WRITE: "iops",
    fio.RANDOM_READ: "iops",
    fio.Workload("4 KiB random write, depth 1", "randwrite", 4, 1): "mean_ms",
    fio.Workload("4 KiB random read, depth 1", "randread", 4, 1): "mean_ms",
    fio.Workload("4 MiB sequential write", "write", 4096, 8): "mib_per_second",
    fio.Workload("4 MiB sequential read", "read", 4096, 8): "mib_per_second",
}
UNITS = {"iops": "IOPS", "mean_ms": "ms", "mib_per_second": "MiB/s"}
SPEEDUPS_MIN = dict(zip(WORKLOADS, (12, 4, 4, 1.2, 2, 1)))
# What a mapped volume runs, and the share of NBD's speed that it must reach.
MAPPED_WORKLOADS, MAPPED_SHARE_MIN = (fio.RANDOM_WRITE, fio.RANDOM_READ), 0.6
MEMORY_SHARE_MAX = 0.25


def measure(plan: Plan) -> Json:
    with ExitStack() as stack:
        systems: dict[str, clusters.Cuttle | clusters.Ceph] = {}
        result: Json = {"volume_mib": plan.volume_mib, "systems": {}, "workloads": {}}
        systems["Cuttle"] = cuttle = stack.enter_context(clusters.cuttle(plan.scratch))
        if plan.ceph:
            systems["Ceph"] = ceph = stack.enter_context(clusters.ceph(plan.scratch))
            result["ceph_version"] = ceph.version
        for name, system in systems.items():
            settle(system.pids())
            idle = memory_mib(system.osd_pids(), "VmRSS")
            result["systems"][name] = {"start_seconds": system.start_seconds, "idle_mib": idle}

        targets = {name: system.volume("bench", plan.volume_mib) for name, system in systems.items()}
        targets["Mapped"] = cuttle.mapped("mapped", plan.volume_mib)
        disk = [f"--filename={plan.scratch}/disk", f"--size={plan.volume_mib}M"]
        targets["Disk"] = [*disk, "--ioengine=libaio", "--direct=1", "--sync=dsync"]
        pids = {name: system.pids() for name, system in systems.items()}
        for name, target in targets.items():
            say(f"writing {plan.volume_mib} MiB to {name}")
            fio.fill(target)

        for turn in range(plan.rounds):
            for workload in (workload for workload in WORKLOADS if plan.only in workload.name):
                for name in reversed(targets) if turn % 2 else targets:
                    if name == "Mapped" and workload not in MAPPED_WORKLOADS:
                        continue
                    settle([pid for group in pids.values() for pid in group])
                    seconds = min(plan.seconds, 3) if name == "Disk" else plan.seconds
                    figures = fio.measure(workload, [targets[name]], seconds, pids.get("Cuttle" if name == "Mapped" else name, ()))
                    result["workloads"].setdefault(workload.name, {}).setdefault(name, []).append(figures)
                    cost = f"{number(figures['iops'])} IOPS, {number(figures['cpu_us'])} µs of CPU each"
                    say(f"round {turn + 1}, {workload.name}, {name}: {cost}")

        for name, system in systems.items():
            result["systems"][name]["peak_mib"] = memory_mib(system.osd_pids(), "VmHWM")
        return result


def speedup(rounds: Json, key: str) -> float:
    ratio = median(rounds["Cuttle"], key) / median(rounds["Ceph"], key)
    return 1 / ratio if key == "mean_ms" else ratio


def speedups(result: Json) -> dict[fio.Workload, float]:
    measured = ((workload, key, result["workloads"].get(workload.name, {})) for workload, key in WORKLOADS.items())
    return {workload: speedup(rounds, key) for workload, key, rounds in measured if "Ceph" in rounds}


def mapped_shares(result: Json) -> dict[str, tuple[float, float]]:
    """Its IOPS, and their share of NBD's."""
    measured = {name: rounds for name, rounds in result["workloads"].items() if "Mapped" in rounds}
    return {name: (iops := median(it["Mapped"], "iops"), iops / median(it["Cuttle"], "iops")) for name, it in measured.items()}


def tables(result: Json) -> str:
    systems = result["systems"]
    speeds, costs = [], []
    for workload, key in WORKLOADS.items():
        if rounds := result["workloads"].get(workload.name):
            *figures, disk = (f"{number(median(rounds[name], key))} {UNITS[key]}" for name in [*systems, "Disk"])
            ratio = [f"{speedup(rounds, key):.1f}x"] if "Ceph" in systems else []
            speeds.append([workload.name, *figures, *ratio, disk])
            p99 = (f"{number(median(rounds[name], 'p99_ms'))} ms" for name in systems)
            cpu = (f"{number(median(rounds[name], 'cpu_us'))} µs" for name in systems)
            costs.append([workload.name, *p99, *cpu])
    footprint = [
        [label, *(f"{number(system[key])} {unit}" for system in systems.values())]
        for label, key, unit in [
            ("A new cluster serves after", "start_seconds", "s"),
            ("Memory of an idle OSD", "idle_mib", "MiB"),
            ("Peak memory of an OSD", "peak_mib", "MiB"),
        ]
    ]
    mapped = ([name, number(iops), f"{share:.0%}"] for name, (iops, share) in mapped_shares(result).items())
    peer = [f"Ceph {result['ceph_version']}", "Speed-up"] if "Ceph" in systems else []
    cost_titles = [f"{name} {what}" for what in ("p99", "CPU") for name in systems]
    return "\n\n".join(
        [
            table([f"3 replicas, {result['volume_mib']} MiB", "Cuttle", *peer, "The disk alone"], speeds),
            table(["For each operation", *cost_titles], costs),
            table(["", *systems], footprint),
            table(["On a mapped volume", "IOPS", "Share of NBD's"], mapped),
        ]
    )


def targets(result: Json) -> dict[str, bool]:
    cuttle, ceph = result["systems"]["Cuttle"], result["systems"].get("Ceph")
    outcomes = {f"{it.name} is at least {SPEEDUPS_MIN[it]}x Ceph": ratio >= SPEEDUPS_MIN[it] for it, ratio in speedups(result).items()}
    for name, (_, share) in mapped_shares(result).items():
        outcomes[f"{name} on a mapped volume has {MAPPED_SHARE_MIN:.0%} of NBD's speed"] = share >= MAPPED_SHARE_MIN
    if ceph:
        is_small = cuttle["peak_mib"] <= MEMORY_SHARE_MAX * ceph["peak_mib"]
        outcomes[f"an OSD peaks at {MEMORY_SHARE_MAX:.0%} of Ceph's memory, or less"] = is_small
    return outcomes | {
        "cuttle dev serves within 3 s": cuttle["start_seconds"] <= 3,
        "an idle OSD takes under 64 MiB": cuttle["idle_mib"] < 64,
    }


def chart(result: Json) -> str:
    ratios = speedups(result)
    scale, height = 440 / max(1, *ratios.values(), *SPEEDUPS_MIN.values()), 70 + 30 * len(ratios)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 720 {height}" font-family="sans-serif" font-size="12">',
        f'<rect width="720" height="{height}" fill="white"/>',
        '<text x="10" y="20" font-weight="bold">Speed as a multiple of Ceph, with 3 replicas. A tick marks each target.</text>',
    ]
    for index, (workload, ratio) in enumerate(ratios.items()):
        top, target = 40 + 30 * index, 240 + scale * SPEEDUPS_MIN[workload]
        parts.append(f'<text x="10" y="{top + 14}">{workload.name}</text>')
        parts.append(f'<text x="232" y="{top + 14}" text-anchor="end" font-weight="bold">{ratio:.1f}x</text>')
        parts.append(f'<rect x="240" y="{top}" width="{scale * ratio:.1f}" height="20" fill="#1b7f8c"/>')
        parts.append(f'<path d="M{target:.1f} {top - 3}v26" stroke="#c2410c" stroke-width="2"/>')
    parts.append(f'<path d="M{240 + scale:.1f} 34V{height - 28}" stroke="#333" stroke-dasharray="4"/>')
    parts.append(f'<text x="{240 + scale:.1f}" y="{height - 12}" text-anchor="middle">Ceph</text>')
    return "\n".join([*parts, "</svg>\n"])
