"""random reads with the OSDs' cache of open objects on and off"""

import os
import time
from contextlib import ExitStack
from unittest.mock import patch

from .. import clusters, fio
from ..harness import Json, Plan, median, number, settle, table

VARIANTS = {"On": {}, "Off": {"CUTTLE_OSD_OPEN_OBJECTS": "0"}}
# The cache holds what has been checkpointed, which a quiet store does by itself.
QUIET_SECONDS = 10


def measure(plan: Plan) -> Json:
    with ExitStack() as stack:
        systems = {}
        for name, variables in VARIANTS.items():
            with patch.dict(os.environ, variables):
                cluster = stack.enter_context(clusters.cuttle(plan.scratch))
            systems[name] = (cluster, cluster.volume("bench", plan.volume_mib))
            fio.fill(systems[name][1])
        time.sleep(QUIET_SECONDS)
        result: Json = {name: {"rounds": []} for name in systems}
        for name, (cluster, volume) in [*systems.items()] * plan.rounds:
            settle(cluster.pids())
            result[name]["rounds"].append(fio.measure(fio.RANDOM_READ, [volume], plan.seconds, cluster.pids()))
            osds = cluster.ask("osd", "list")
            result[name] |= {key: sum(osd[f"open_object_{key}"] for osd in osds) for key in ("hits", "misses")}
        return {"variants": result}


def tables(result: Json) -> str:
    rows = (
        [name, *(number(median(it["rounds"], key)) for key in ("iops", "cpu_us")), f"{it['hits']:,}", f"{it['misses']:,}"]
        for name, it in result["variants"].items()
    )
    return table(["The cache", "Reads/s", "CPU, µs", "Hits", "Misses"], rows)


def targets(_: Json) -> dict[str, bool]:
    return {}
