"""how closely a volume keeps to its limits, and what a busy volume leaves to its neighbour"""

from functools import partial

from .. import clusters, fio
from ..harness import Json, Plan, median, number, say, settle, table

LARGE_WRITE = fio.Workload("4 MiB sequential write, depth 8", "write", 4096, 8)
# Each is set while the volume is attached: IOPS and MiB/s, of which one is 0.
LIMITS = {
    "500 IOPS": (fio.RANDOM_WRITE, 500, 0),
    "5,000 IOPS": (fio.RANDOM_READ, 5000, 0),
    "50 MiB/s": (fio.Workload("256 KiB writes", "write", 256, 8), 0, 50),
}
TOLERANCE = 0.1
MODEST = fio.Workload("4 KiB random write, depth 4", "randwrite", 4, 4)
HOGS = (fio.Workload("4 KiB random write, depth 128", "randwrite", 4, 128), LARGE_WRITE)
STALL_MS_MAX = 1000


def measure(plan: Plan) -> Json:
    result: Json = {"limits": {}, "neighbours": {}}
    with clusters.cuttle(plan.scratch) as cluster:
        volume, hog = (cluster.volume(name, plan.volume_mib // 4) for name in ("volume", "hog"))
        fio.fill(volume, hog)

        def beside(workload: fio.Workload | None) -> Json:
            figures: Json = {}

            def modest() -> None:
                figures.update(fio.measure(MODEST, [volume], plan.seconds))

            settle(cluster.pids())
            if workload:
                fio.measure(workload, [hog], 10 * plan.seconds, meanwhile=modest)
            else:
                modest()
            return figures

        for workload in (None, *HOGS) * plan.rounds:
            result["neighbours"].setdefault(workload.name if workload else "Idle", []).append(beside(workload))
        for name, (workload, iops, mib) in LIMITS.items():
            cluster.ask("volume", "limit", "volume", f"--iops={iops}", f"--bandwidth={mib << 20}")
            run = partial(fio.measure, workload, [volume], plan.seconds)
            shares = [run()["iops"] / iops if iops else run()["mib_per_second"] / mib for _ in range(plan.rounds)]
            result["limits"][name] = [{"share": share} for share in shares]
            say(f"{name}: {shares}")
    return result


def tables(result: Json) -> str:
    limits = ([name, f"{median(rounds, 'share'):.1%}"] for name, rounds in result["limits"].items())
    neighbours = (
        [name, *(number(median(rounds, key)) for key in ("iops", "p99_ms", "longest_ms"))]
        for name, rounds in result["neighbours"].items()
    )
    titles = ["The neighbour", "IOPS", "p99, ms", "Slowest, ms"]
    return f"{table(['Limit', 'Reached'], limits)}\n\n{table(titles, neighbours)}"


def targets(result: Json) -> dict[str, bool]:
    return {
        f"a limit of {name} holds within 10%": all(abs(figures["share"] - 1) <= TOLERANCE for figures in rounds)
        for name, rounds in result["limits"].items()
    } | {
        f"no write waits a second beside: {name}": all(figures["longest_ms"] < STALL_MS_MAX for figures in rounds)
        for name, rounds in result["neighbours"].items()
    }
