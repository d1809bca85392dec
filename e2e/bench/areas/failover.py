"""how long writes stall when an OSD is killed, frozen or cut off"""

import json
import time
from collections.abc import Callable
from functools import partial
from signal import SIGKILL, SIGSTOP, Signals

from .. import clusters, fio
from ..harness import REPOSITORY, Json, Plan, median, number, run, say, table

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


def cut_off(plan: Plan, osd: int) -> Json:
    report = plan.scratch / "cut-off.json"
    run(REPOSITORY / "e2e/bench/cut-off", osd, WATCH_SECONDS, report)
    text = report.read_text()
    return {"seconds": json.loads(text[text.index("{") :])["jobs"][0]["write"]["lat_ns"]["max"] / 1e9}


# How to strike an OSD, and the seconds that writes may stall.
FAULTS: dict[str, tuple[Callable[[Plan, int], Json], int | None]] = {
    "An OSD is killed": (partial(stall, signal=SIGKILL, with_leader=False), 3),
    "An OSD is frozen": (partial(stall, signal=SIGSTOP, with_leader=False), 5),
    "An OSD is cut off": (cut_off, 5),
    "An OSD and the monitors' leader are killed": (partial(stall, signal=SIGKILL, with_leader=True), None),
    "An OSD and the monitors' leader are frozen": (partial(stall, signal=SIGSTOP, with_leader=True), None),
}


def measure(plan: Plan) -> Json:
    stalls: Json = {name: [] for name in FAULTS}
    for turn in range(plan.rounds):
        for name, (strike, _) in FAULTS.items():
            stalls[name].append(strike(plan, turn % 3))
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
        for name, (_, limit) in FAULTS.items()
        if limit
    }
