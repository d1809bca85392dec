"""five minutes of small writes: their speed through checkpoints, their tail, and what reaches the disks"""

from pathlib import Path

from .. import clusters, fio
from ..harness import Json, Plan, memory_mib, number, say, settle, table

MINUTES = 5
# The last minute against the first, the 99th percentile against the median, and bytes on a disk for each byte.
KEPT_MIN, TAIL_MAX, AMPLIFICATION_MAX = 0.9, 5, 2.5


def written_bytes(pid: int) -> int:
    counts = dict(line.split(": ") for line in Path(f"/proc/{pid}/io").read_text().splitlines())
    return int(counts["write_bytes"])


def measure(plan: Plan) -> Json:
    with clusters.cuttle(plan.scratch, "--mds=0", "--gateways=0") as cluster:
        volume, osds, minutes = cluster.volume("bench", plan.volume_mib), cluster.osd_pids(), []
        fio.fill(volume)
        settle(cluster.pids())
        before = [written_bytes(pid) for pid in osds]
        # fio starts again each minute, too quickly for the OSDs to come to rest.
        for minute in range(MINUTES):
            minutes.append(fio.measure(fio.RANDOM_WRITE, [volume], 60, cluster.pids()))
            say(f"minute {minute + 1}: {number(minutes[-1]['iops'])} IOPS")
        settle(cluster.pids())
        most = max(written_bytes(pid) - earlier for pid, earlier in zip(osds, before))
        amplification = most / sum(minute["bytes"] for minute in minutes)
        return {"minutes": minutes, "amplification": amplification, "peak_mib": memory_mib(osds, "VmHWM")}


def tables(result: Json) -> str:
    rows = (
        [str(index + 1), *(number(minute[key]) for key in ("iops", "median_ms", "p99_ms", "longest_ms"))]
        for index, minute in enumerate(result["minutes"])
    )
    return (
        f"{table(['Minute', 'IOPS', 'Median, ms', 'p99, ms', 'Slowest, ms'], rows)}\n\n"
        f"For each byte written, {number(result['amplification'])} reached the busiest disk. "
        f"An OSD peaked at {number(result['peak_mib'])} MiB."
    )


def targets(result: Json) -> dict[str, bool]:
    minutes = result["minutes"]
    return {
        f"the last minute has {KEPT_MIN:.0%} of the first's speed": minutes[-1]["iops"] >= KEPT_MIN * minutes[0]["iops"],
        f"p99 is under {TAIL_MAX}x the median in every minute": all(it["p99_ms"] < TAIL_MAX * it["median_ms"] for it in minutes),
        f"at most {AMPLIFICATION_MAX} bytes reach a disk for each byte": result["amplification"] <= AMPLIFICATION_MAX,
    }
