"""one OSD, before and after its data grows tenfold: the cost of an operation, its memory, and its restart"""

import signal
import time
from concurrent.futures import ThreadPoolExecutor

from .. import clusters, fio
from ..harness import Json, Plan, median, memory_mib, number, say, settle, table
from .s3 import Server

VOLUMES = 1000
WORKLOADS = (fio.RANDOM_WRITE, fio.RANDOM_READ)
# How much a figure may grow and still count as flat.
GROWTH_MAX = 1.25
RESTART_SECONDS_MAX = 5


def restart(cluster: clusters.Cuttle, volume: fio.Target) -> float:
    """From a kill until a write is answered again. `cuttle dev` starts the OSD anew."""
    began = time.monotonic()
    cluster.signal("osd.0", signal.SIGKILL)
    fio.measure(fio.Workload("one write", "write", 4, 1), [[*volume, "--number_ios=1"]], None)
    return time.monotonic() - began


def stage(plan: Plan, share: int) -> Json:
    mib, keys, volumes = 10 * plan.volume_mib // share, plan.keys // share, VOLUMES // share
    flags = ("--osds=1", "--mds=0", f"--osd-size={2 * mib + 16384}Mi")
    with clusters.cuttle(plan.scratch, *flags, restart=True) as cluster:
        say(f"storing {mib:,} MiB, {keys:,} objects and {volumes:,} volumes")
        volume, gateway = cluster.volume("bench", mib), Server(cluster.variables(), cluster.pids())
        fio.fill(volume)
        gateway.bench("put", "many", "--size=4Ki", "--connections=128", f"--objects={keys}")
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda index: cluster.ask("volume", "create", f"v{index}", "--size=1Gi"), range(volumes - 1)))
        result: Json = {"name": f"{mib:,} MiB, {keys:,} objects, {volumes:,} volumes"}
        for workload in WORKLOADS * plan.rounds:
            settle(cluster.pids())
            result.setdefault(workload.name, []).append(fio.measure(workload, [volume], plan.seconds, cluster.pids()))
        result["peak_mib"] = memory_mib(cluster.osd_pids(), "VmHWM")
        fio.measure(fio.RANDOM_WRITE, [volume], 2)  # So that the log has something to replay.
        return result | {"restart_seconds": restart(cluster, volume)}


def measure(plan: Plan) -> Json:
    return {"stages": [stage(plan, 10), stage(plan, 1)]}


def costs(result: Json) -> dict[str, list[float]]:
    stages = result["stages"]
    cpu = {f"{it.name}, µs of CPU": [median(stage[it.name], "cpu_us") for stage in stages] for it in WORKLOADS}
    return cpu | {"Peak memory of the OSD, MiB": [stage["peak_mib"] for stage in stages]}


def tables(result: Json) -> str:
    figures = costs(result) | {"From a kill to the next write, s": [it["restart_seconds"] for it in result["stages"]]}
    rows = ([name, *map(number, values)] for name, values in figures.items())
    return table(["One replica", *(stage["name"] for stage in result["stages"])], rows)


def targets(result: Json) -> dict[str, bool]:
    flat = {f"{name}: grows at most {GROWTH_MAX}x": large <= GROWTH_MAX * small for name, (small, large) in costs(result).items()}
    is_quick = result["stages"][1]["restart_seconds"] <= RESTART_SECONDS_MAX
    return flat | {f"the OSD restarts within {RESTART_SECONDS_MAX} s": is_quick}
