"""fio on a 2+1 pool of Cuttle and of Ceph; raw use; incompressible data with compression on and off"""

import time
from contextlib import ExitStack

from .. import clusters, fio
from ..harness import Json, Plan, median, number, run, say, settle, table, wait_for

DATA, PARITY = 2, 1
CODE, IDEAL = f"{DATA}+{PARITY}", (DATA + PARITY) / DATA
CODECS = ("lz4", "zstd")
LARGE_WRITE = fio.Workload("4 MiB sequential write", "write", 4096, 8)
# Each workload, with its figure, that figure's unit, and the least speed-up over Ceph.
WORKLOADS = {LARGE_WRITE: ("mib_per_second", "MiB/s", 2), fio.RANDOM_WRITE: ("iops", "IOPS", 5)}
OVERHEAD_MAX, LOSS_MAX = 0.05, 0.1


def cuttle_volume(cuttle: clusters.Cuttle, compression: str, mib: int) -> fio.Target:
    """The pool and its volume are both named for their compression."""
    cuttle.ask("pool", "create", compression, "--erasure", CODE, "--compression", compression)
    cuttle.ask("volume", "create", compression, "--size", f"{mib}Mi", "--pool", compression)
    cuttle.wait_clean()
    return cuttle.serve(compression)


def ceph_volume(ceph: clusters.Ceph, mib: int) -> fio.Target:
    run("ceph", "osd", "erasure-code-profile", "set", "code", f"k={DATA}", f"m={PARITY}", "crush-failure-domain=osd")
    run("ceph", "osd", "pool", "create", "coded", 32, 32, "erasure", "code")
    run("ceph", "osd", "pool", "set", "coded", "allow_ec_overwrites", "true")
    run("ceph", "osd", "pool", "application", "enable", "coded", "rbd")
    target = ceph.volume("bench", mib, "--data-pool=coded")
    wait_for("Ceph's PGs to be clean", ceph.is_clean, 180, 1)
    return target


def space(cuttle: clusters.Cuttle, logical_bytes: int) -> Json:
    """From what the OSDs' stores have in use, so that their indexes and logs count too."""

    def is_counted() -> bool:
        return bool(sum(pool["logical_bytes"] for pool in cuttle.ask("df")["pools"]) >= logical_bytes)

    wait_for("the volumes to be counted", is_counted, step=0.5)
    settle(cuttle.pids())
    time.sleep(5)  # The stores checkpoint when they are quiet, and then report.
    df = cuttle.ask("df")
    stored_bytes = sum(pool["stored_bytes"] for pool in df["pools"])
    return {"raw": df["used_bytes"] / logical_bytes, "stored": stored_bytes / logical_bytes}


def measure(plan: Plan) -> Json:
    with ExitStack() as stack:
        result: Json = {"volume_mib": plan.volume_mib, "workloads": {}}
        cuttle = stack.enter_context(clusters.cuttle(plan.scratch, "--mds", 0, "--gateways", 0))
        targets = {"Cuttle": cuttle_volume(cuttle, "none", plan.volume_mib)}
        targets |= {codec: cuttle_volume(cuttle, codec, plan.volume_mib) for codec in CODECS}
        logical_bytes = len(targets) * plan.volume_mib << 20
        pids = {name: cuttle.pids() for name in targets}
        if plan.ceph:
            ceph = stack.enter_context(clusters.ceph(plan.scratch))
            result["ceph_version"] = ceph.version
            targets["Ceph"], pids["Ceph"] = ceph_volume(ceph, plan.volume_mib), ceph.pids()
        for name, target in targets.items():
            say(f"writing {plan.volume_mib} MiB to {name}")
            fio.fill(target)
        result["space"] = {"filled": space(cuttle, logical_bytes)}

        # Small writes come last, or they would fragment only some of the volumes that are compared.
        for workload in WORKLOADS:
            names = [name for name in targets if workload == LARGE_WRITE or name not in CODECS]
            for turn in range(plan.rounds):
                for name in reversed(names) if turn % 2 else names:
                    settle(list({pid for group in pids.values() for pid in group}))
                    figures = fio.measure(workload, [targets[name]], plan.seconds, pids[name])
                    result["workloads"].setdefault(workload.name, {}).setdefault(name, []).append(figures)
                    cost = f"{number(figures['iops'])} IOPS, {number(figures['cpu_us'])} µs of CPU each"
                    say(f"round {turn + 1}, {workload.name}, {name}: {cost}")
        result["space"]["overwritten"] = space(cuttle, logical_bytes)
        if result["space"]["overwritten"]["stored"] < 0.99:
            raise RuntimeError("fio's data shrank, so the runs with compression measured something else")
        return result


def ratio(result: Json, workload: fio.Workload, name: str, base: str) -> float:
    rounds, key = result["workloads"][workload.name], WORKLOADS[workload][0]
    return median(rounds[name], key) / median(rounds[base], key)


def tables(result: Json) -> str:
    systems = ["Cuttle", "Ceph"] if "ceph_version" in result else ["Cuttle"]
    speeds = []
    for workload, (key, unit, _) in WORKLOADS.items():
        rounds = result["workloads"][workload.name]
        figures = (f"{number(median(rounds[name], key))} {unit}" for name in systems)
        speedup = (f"{ratio(result, workload, 'Cuttle', name):.1f}x" for name in systems[1:])
        cpu = (f"{number(median(rounds[name], 'cpu_us'))} µs" for name in systems)
        speeds.append([workload.name, *figures, *speedup, *cpu])
    peer = [f"Ceph {result['ceph_version']}", "Speed-up"] if "Ceph" in systems else []
    titles = [f"{CODE}, {result['volume_mib']} MiB", "Cuttle", *peer, *(f"{name} CPU" for name in systems)]
    rounds = result["workloads"][LARGE_WRITE.name]
    codecs = [
        [
            "Compression off" if name == "Cuttle" else f"With {name}",
            f"{number(median(rounds[name], 'mib_per_second'))} MiB/s",
            f"{ratio(result, LARGE_WRITE, name, 'Cuttle'):.0%}",
        ]
        for name in ("Cuttle", *CODECS)
    ]
    raw = [[f"Once {when}", f"{used['raw']:.3f}", f"{IDEAL:.3f}"] for when, used in result["space"].items()]
    return "\n\n".join(
        [
            table(titles, speeds),
            table(["Large writes of random data", "Speed", "Share"], codecs),
            table(["Bytes on the disks for each byte", "Cuttle", "(k+m)/k"], raw),
        ]
    )


def targets(result: Json) -> dict[str, bool]:
    speedups = {
        f"on {CODE}, {workload.name} is at least {least}x Ceph": ratio(result, workload, "Cuttle", "Ceph") >= least
        for workload, (_, _, least) in WORKLOADS.items()
        if "ceph_version" in result
    }
    losses = {
        f"random data loses under {LOSS_MAX:.0%} of its speed with {codec}": (
            ratio(result, LARGE_WRITE, codec, "Cuttle") > 1 - LOSS_MAX
        )
        for codec in CODECS
    }
    is_lean = all(abs(used["raw"] / IDEAL - 1) <= OVERHEAD_MAX for used in result["space"].values())
    return speedups | losses | {f"raw use is within {OVERHEAD_MAX:.0%} of (k+m)/k": is_lean}
