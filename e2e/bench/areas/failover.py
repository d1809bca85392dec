"""how long writes stall when an OSD is killed or frozen"""

import time
from signal import SIGKILL, SIGSTOP, Signals

from .. import clusters, fio
from ..harness import Json, Plan, median, number, say, table

# The signal, whether the monitors' leader gets it too, and the seconds that writes may stall.
FAULTS: dict[str, tuple[Signals, bool, int | None]] = {
    "An OSD is killed": (SIGKILL, False, 3),
    "An OSD is frozen": (SIGSTOP, False, 5),
    "An OSD and the monitors' leader are killed": (SIGKILL, True, None),
    "An OSD and the monitors' leader are frozen": (SIGSTOP, True, None),
}
# Longer than any stall that counts as one, so that a second stall after the first is seen too.
WATCH_SECONDS = 7


def stall(plan: Plan, osd: int, signal: Signals, with_leader: bool) -> Json:
    with clusters.cuttle(plan.scratch, "--mons=3") as cluster:
        volume = cluster.volume("bench", 512)
        leader = next(monitor["address"] for monitor in cluster.ask("mon", "list") if monitor["leader"])
        victims = [f"osd.{osd}", *([f"mon.{cluster.monitors().index(leader)}"] if with_leader else [])]

        def strike() -> None:
            time.sleep(2)
            for victim in victims:
                cluster.signal(victim, signal)
            time.sleep(WATCH_SECONDS)

        return {"seconds": fio.measure(fio.RANDOM_WRITE, [volume], 60, meanwhile=strike)["longest_ms"] / 1000}


def measure(plan: Plan) -> Json:
    stalls: Json = {name: [] for name in FAULTS}
    for turn in range(plan.rounds):
        for name, (signal, with_leader, _) in FAULTS.items():
            stalls[name].append(stall(plan, turn % 3, signal, with_leader))
            say(f"round {turn + 1}, {name}: {number(stalls[name][-1]['seconds'])} s")
    return {"stalls": stalls}


def worst(rounds: list[Json]) -> float:
    return float(max(figures["seconds"] for figures in rounds))


def tables(result: Json) -> str:
    rows = (
        [name, f"{number(median(rounds, 'seconds'))} s", f"{number(worst(rounds))} s"]
        for name, rounds in result["stalls"].items()
    )
    return table(["The slowest write, when", "Median", "Worst round"], rows)


def targets(result: Json) -> dict[str, bool]:
    return {
        f"{name}: writes stall for at most {limit} s": worst(result["stalls"][name]) <= limit
        for name, (_, _, limit) in FAULTS.items()
        if limit
    }
