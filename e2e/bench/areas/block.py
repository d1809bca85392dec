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
SPEEDUPS_MIN = {fio.RANDOM_WRITE.name: 5, fio.RANDOM_READ.name: 2}


def measure(plan: Plan) -> Json:
    with ExitStack() as stack:
        systems: dict[str, clusters.Cuttle | clusters.Ceph] = {}
        result: Json = {"volume_mib": plan.volume_mib, "systems": {}, "workloads": {}}
        systems["Cuttle"] = stack.enter_context(clusters.cuttle(plan.scratch))
        if plan.ceph:
            systems["Ceph"] = ceph = stack.enter_context(clusters.ceph(plan.scratch))
            result["ceph_version"] = ceph.version
        for name, system in systems.items():
            settle(system.pids())
            idle = memory_mib(system.osd_pids(), "VmRSS")
            result["systems"][name] = {"start_seconds": system.start_seconds, "idle_mib": idle}

        targets = {name: system.volume("bench", plan.volume_mib) for name, system in systems.items()}
        disk = [f"--filename={plan.scratch}/disk", f"--size={plan.volume_mib}M"]
        targets["Disk"] = [*disk, "--ioengine=libaio", "--direct=1", "--sync=dsync"]
        pids = {name: system.pids() for name, system in systems.items()}
        for name, target in targets.items():
            say(f"writing {plan.volume_mib} MiB to {name}")
            fio.fill(target)

        for turn in range(plan.rounds):
            for workload in (workload for workload in WORKLOADS if plan.only in workload.name):
                for name in reversed(targets) if turn % 2 else targets:
                    settle([pid for group in pids.values() for pid in group])
                    seconds = min(plan.seconds, 3) if name == "Disk" else plan.seconds
                    figures = fio.measure(workload, [targets[name]], seconds, pids.get(name, ()))
                    result["workloads"].setdefault(workload.name, {}).setdefault(name, []).append(figures)
                    cost = f"{number(figures['iops'])} IOPS, {number(figures['cpu_us'])} µs of CPU each"
                    say(f"round {turn + 1}, {workload.name}, {name}: {cost}")

        for name, system in systems.items():
            result["systems"][name]["peak_mib"] = memory_mib(system.osd_pids(), "VmHWM")
        return result


def speedup(rounds: Json, key: str) -> float:
    ratio = median(rounds["Cuttle"], key) / median(rounds["Ceph"], key)
    return 1 / ratio if key == "mean_ms" else ratio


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
    peer = [f"Ceph {result['ceph_version']}", "Speed-up"] if "Ceph" in systems else []
    cost_titles = [f"{name} {what}" for what in ("p99", "CPU") for name in systems]
    return "\n\n".join(
        [
            table([f"3 replicas, {result['volume_mib']} MiB", "Cuttle", *peer, "The disk alone"], speeds),
            table(["For each operation", *cost_titles], costs),
            table(["", *systems], footprint),
        ]
    )


def targets(result: Json) -> dict[str, bool]:
    cuttle = result["systems"]["Cuttle"]
    return {
        f"{name} is at least {least}x Ceph": speedup(result["workloads"][name], "iops") >= least
        for name, least in SPEEDUPS_MIN.items()
        if "Ceph" in result["workloads"].get(name, {})
    } | {
        "cuttle dev serves within 3 s": cuttle["start_seconds"] <= 3,
        "an idle OSD takes under 64 MiB": cuttle["idle_mib"] < 64,
    }
