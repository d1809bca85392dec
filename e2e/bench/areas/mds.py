"""the metadata server's cache sizes and shares, and its journal's pipeline on and off"""

import time
from functools import partial

from .. import clusters
from ..harness import Json, Plan, background, median, number, say, table, wait_for
from .fs import mounted, workloads

SMALL = "--cache-entries=5000"
# Flags of `cuttle daemon mds`.
VARIANTS = {
    "default": [],
    **{f"{entries:,} entries": [f"--cache-entries={entries}"] for entries in (1000, 5000, 10000)},
    **{f"5,000, {shares}": [SMALL, f"--cache-shares={shares}"] for shares in ("0.1,0.3,0.6", "0.1,0.6,0.3", "lru")},
    "no pipeline": ["--no-pipeline"],
}
# The cache's counters are published twice a second.
COUNTERS_LAG = 1


def measure(plan: Plan) -> Json:
    root, result = plan.scratch / "mount", Json()
    root.mkdir()
    with clusters.cuttle(plan.scratch, "--osds=3", "--mds=0") as cluster:
        for index, (name, flags) in enumerate(VARIANTS.items()):
            daemon = ("cuttle", cluster.config("mds"), "daemon", "mds", "--listen=127.0.0.1:0", *flags)
            volume = f"bench{index}"
            mount = partial(mounted, root, "cuttle", cluster.config(), "fs", "mount", volume, root)
            with background(plan.scratch / "mds.log", *daemon):
                wait_for("the server", lambda: bool(cluster.ask("mds", "list")))
                cluster.ask("fs", "create", volume)
                rounds = [workloads(root, mount, 100 * plan.seconds, 0) for _ in range(plan.rounds)]
                time.sleep(COUNTERS_LAG)
                result[name] = {"rounds": rounds, "counters": cluster.ask("mds", "list")[0]["counters"]}
                cluster.ask("fs", "delete", volume)
            say(f"{name}: {result[name]['counters']}")
    return result


def tables(result: Json) -> str:
    names = list(result["default"]["rounds"][0])

    def row(variant: str) -> list[str]:
        rounds, counters = result[variant]["rounds"], result[variant]["counters"]
        hits = counters["cache_hits"] / max(1, counters["cache_hits"] + counters["cache_misses"])
        rates = (number(median(rounds, name)) for name in names)
        return [variant, *rates, f"{hits:.0%}", f"{counters['journal_flushes']:,}"]

    return table(["A second", *names, "Cache hits", "Flushes"], map(row, result))


def targets(_: Json) -> dict[str, bool]:
    return {}
