"""the metadata server's cache sizes and shares, its journal's pipeline on and off, and takeovers"""

import signal
import time
from functools import partial
from pathlib import Path

from .. import clusters
from ..harness import Json, Plan, background, median, number, say, table, wait_for
from .fs import mounted, workloads, write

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
FAULTS = {"killed": signal.SIGKILL, "frozen": signal.SIGSTOP}
TAKEOVER_SECONDS_MAX = 5


def takeover(plan: Plan, root: Path, fault: signal.Signals) -> Json:
    """How long a synced file takes to make, from the moment at which its server fails."""
    with clusters.cuttle(plan.scratch, "--osds=3", "--mds=2") as cluster:
        wait_for("both servers", lambda: len(cluster.ask("mds", "list")) == 2)
        cluster.ask("fs", "create", "bench")
        with mounted(root, "cuttle", cluster.config(), "fs", "mount", "bench", root):
            for index in range(100 * plan.seconds):
                write(root / str(index))
            time.sleep(COUNTERS_LAG)
            active = next(index for index, it in enumerate(cluster.ask("mds", "list")) if it["filesystems"])
            cluster.signal(f"mds.{active}", fault)
            began = time.monotonic()
            write(root / "after", 8192, synced=True)
            seconds = time.monotonic() - began
            if fault == signal.SIGSTOP:
                cluster.signal(f"mds.{active}", signal.SIGCONT)
    return {"seconds": seconds}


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
    takeovers = {name: [takeover(plan, root, fault) for _ in range(plan.rounds)] for name, fault in FAULTS.items()}
    return {"variants": result, "takeovers": takeovers}


def worst(rounds: list[Json]) -> float:
    return float(max(figures["seconds"] for figures in rounds))


def tables(result: Json) -> str:
    variants = result["variants"]
    names = list(variants["default"]["rounds"][0])

    def row(variant: str) -> list[str]:
        rounds, counters = variants[variant]["rounds"], variants[variant]["counters"]
        hits = counters["cache_hits"] / max(1, counters["cache_hits"] + counters["cache_misses"])
        rates = (number(median(rounds, name)) for name in names)
        return [variant, *rates, f"{hits:.0%}", f"{counters['journal_flushes']:,}"]

    takeovers = (
        [f"The server is {name}", f"{number(median(rounds, 'seconds'))} s", f"{number(worst(rounds))} s"]
        for name, rounds in result["takeovers"].items()
    )
    speeds = table(["A second", *names, "Cache hits", "Flushes"], map(row, variants))
    return f"{speeds}\n\n{table(['An fsync waits, when', 'Median', 'Worst round'], takeovers)}"


def targets(result: Json) -> dict[str, bool]:
    return {
        f"a standby takes over from a {name} server within {TAKEOVER_SECONDS_MAX} s": worst(rounds) <= TAKEOVER_SECONDS_MAX
        for name, rounds in result["takeovers"].items()
    }
