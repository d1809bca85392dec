"""whether healthy OSDs stay up while every core is saturated"""

import os
import sys
from contextlib import ExitStack

from .. import clusters, fio
from ..harness import Json, Plan, background, number, table

SPINNERS_PER_CORE = 4


def measure(plan: Plan) -> Json:
    seconds, spinners = 2 * plan.rounds * plan.seconds, SPINNERS_PER_CORE * len(os.sched_getaffinity(0))
    spin = f"import time\nend = time.monotonic() + {seconds + 5}\nwhile time.monotonic() < end: pass"
    with clusters.cuttle(plan.scratch, "--mons=3", "--osds=5") as cluster:
        volumes = [cluster.volume(f"bench{index}", 512) for index in range(2)]
        before = cluster.ask("osd", "list")
        with ExitStack() as stack:
            for _ in range(spinners):
                stack.enter_context(background(plan.scratch / "spin.log", sys.executable, "-c", spin))
            figures = fio.measure(fio.RANDOM_WRITE, volumes, seconds)
        # An OSD that finds itself down boots again, so its boot count tells of even the briefest spell.
        after = cluster.ask("osd", "list")
        downs = sum(new["boot"] - old["boot"] + (not new["up"]) for old, new in zip(before, after, strict=True))
    return {"seconds": seconds, "spinners": spinners, "downs": downs, **figures}


def tables(result: Json) -> str:
    rows = [
        ["Times that an OSD was marked down", str(result["downs"])],
        ["4 KiB random writes", f"{number(result['iops'])} IOPS"],
        ["The slowest write", f"{number(result['longest_ms'])} ms"],
    ]
    return table([f"3 monitors, 5 OSDs and {result['spinners']} busy loops, for {result['seconds']} s", ""], rows)


def targets(result: Json) -> dict[str, bool]:
    return {"no healthy OSD is marked down while the cores are saturated": result["downs"] == 0}
