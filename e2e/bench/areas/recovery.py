"""how fast a lost OSD's data is rebuilt, and what clients keep meanwhile"""

import time
from signal import SIGKILL

from .. import clusters, fio
from ..harness import Json, Plan, median, number, say, settle, table, wait_for

# Each of four OSDs holds three quarters of the volume, so the lost one takes a little over 1 GiB along.
VOLUME_MIB = 1408


def rebuild(plan: Plan, loaded: bool) -> Json:
    with clusters.cuttle(plan.scratch, "--osds=4") as cluster:
        volume = cluster.volume("bench", VOLUME_MIB)
        fio.fill(volume)
        settle(cluster.pids())
        figures = {"lost_mib": cluster.ask("osd", "list")[3]["used_bytes"] / 2**20}
        if loaded:
            figures["iops_before"] = fio.measure(fio.RANDOM_WRITE, [volume], plan.seconds)["iops"]
        cluster.signal("osd.3", SIGKILL)
        wait_for("osd.3 to be down", lambda: not cluster.ask("osd", "list")[3]["up"], step=0.2)
        fio.measure(fio.RANDOM_READ, [volume], 1)  # Waits out the failover, which has an area of its own.

        def heal() -> None:
            began = time.monotonic()
            cluster.ask("osd", "out", 3)
            cluster.wait_clean()
            figures["seconds"] = time.monotonic() - began

        if loaded:
            figures["iops_during"] = fio.measure(fio.RANDOM_WRITE, [volume], 600, meanwhile=heal)["iops"]
            figures["kept"] = figures["iops_during"] / figures["iops_before"]
        else:
            heal()
        return figures


def measure(plan: Plan) -> Json:
    result: Json = {"idle": [], "loaded": []}
    for turn in range(plan.rounds):
        for name, rounds in result.items():
            rounds.append(rebuild(plan, loaded=name == "loaded"))
            say(f"round {turn + 1}, {name}: {', '.join(f'{key} {number(value)}' for key, value in rounds[-1].items())}")
    return result


def tables(result: Json) -> str:
    idle, loaded = result["idle"], result["loaded"]
    rows = [
        ["Back to three copies, with no clients", f"{number(median(idle, 'seconds'))} s"],
        ["Back to three copies, under 4 KiB random writes", f"{number(median(loaded, 'seconds'))} s"],
        ["Those writes, before", f"{number(median(loaded, 'iops_before'))} IOPS"],
        ["Those writes, during recovery", f"{number(median(loaded, 'iops_during'))} IOPS"],
        ["The share that they keep", f"{median(loaded, 'kept'):.0%}"],
    ]
    return table([f"One OSD of four goes out, with {number(median(idle, 'lost_mib'))} MiB", ""], rows)


def targets(result: Json) -> dict[str, bool]:
    return {
        "1 GiB is back to three copies within 10 s": median(result["idle"], "seconds") <= 10,
        "clients keep half their throughput during recovery": median(result["loaded"], "kept") >= 0.5,
    }
