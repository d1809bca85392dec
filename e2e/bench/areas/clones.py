"""reads of a clone 8 levels deep beside a flat volume's, and the time of a snapshot"""

import time

from .. import clusters, fio
from ..harness import Json, Plan, median, number, say, settle, table

DEPTH = 8
WORKLOADS = (fio.RANDOM_READ, fio.Workload("4 MiB sequential read", "read", 4096, 8))
SCATTER = fio.Workload("scatter", "randwrite", 64, 8)
RATIO_MIN = 0.5


def measure(plan: Plan) -> Json:
    mib = max(1, plan.volume_mib // 4)
    result: Json = {"volume_mib": mib, "snapshots": [], "workloads": {}}
    with clusters.cuttle(plan.scratch) as cluster:
        flat, clone = cluster.volume("flat", mib), cluster.volume("level0", mib)
        fio.fill(flat, clone)
        for level in range(DEPTH):
            began = time.monotonic()
            cluster.ask("snapshot", "create", f"level{level}@base")
            result["snapshots"].append({"ms": (time.monotonic() - began) * 1000})
            cluster.ask("volume", "clone", f"level{level}@base", f"level{level + 1}")
            clone = cluster.serve(f"level{level + 1}")
            # Each level overwrites a sixteenth, all over the volume.
            fio.measure(SCATTER, [[*clone, f"--io_size={mib * 64}k"]], None)

        for workload in WORKLOADS * plan.rounds:
            for name, target in {"flat": flat, "clone": clone}.items():
                settle(cluster.pids())
                figures = fio.measure(workload, [target], plan.seconds, cluster.pids())
                result["workloads"].setdefault(workload.name, {}).setdefault(name, []).append(figures)
                say(f"{workload.name}, {name}: {number(figures['iops'])} IOPS")
    return result


def ratio(rounds: Json) -> float:
    return median(rounds["clone"], "iops") / median(rounds["flat"], "iops")


def tables(result: Json) -> str:
    rows = (
        [name, *(number(median(rounds[kind], "iops")) for kind in ("flat", "clone")), number(ratio(rounds))]
        for name, rounds in result["workloads"].items()
    )
    snapshot = f"`cuttle snapshot create` takes {number(median(result['snapshots'], 'ms'))} ms."
    return f"{table(['Workload', 'Flat, IOPS', f'{DEPTH} levels deep, IOPS', 'Ratio'], rows)}\n\n{snapshot}"


def targets(result: Json) -> dict[str, bool]:
    return {
        f"{name}: a clone {DEPTH} levels deep has half the speed of a flat volume": ratio(rounds) >= RATIO_MIN
        for name, rounds in result["workloads"].items()
    }
