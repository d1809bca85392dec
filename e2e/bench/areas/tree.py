"""the cost of a create, and the MDS's memory, in a tree of 260,000 files and a directory of 1,000,000"""

import os
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from .. import clusters
from ..harness import Json, Plan, memory_mib, number, say, table
from .fs import mounted, sync

PARTS = 10
MEMORY_MIB_MAX = 256


def wide(top: Path, part: int, scale: int) -> Iterator[Path]:
    count = scale * 10_000
    return (top / str(index) for index in range(part * count, (part + 1) * count))


def branched(top: Path, part: int, scale: int) -> Iterator[Path]:
    for index in range(scale * 250):
        folder = top / str(part) / str(index)
        folder.mkdir(parents=True)
        yield from (folder / str(name) for name in range(10 + (index % 5 < 2)))


def create(paths: Iterable[Path], top: Path) -> tuple[int, float]:
    began, count = time.monotonic(), 0
    for path in paths:
        os.mknod(path)
        count += 1
    sync(top)
    return count, count / (time.monotonic() - began)


def measure(plan: Plan) -> Json:
    """The default of 10 seconds gives the full sizes, and fewer give so many tenths."""
    root, rows = plan.scratch / "mount", list[Json]()
    root.mkdir()
    for name, shape in (("tree", branched), ("one directory", wide)):
        with clusters.cuttle(plan.scratch, "--osds=3") as cluster:
            cluster.ask("fs", "create", "bench")
            mount = ("cuttle", cluster.config(), "fs", "mount", "bench", root)
            with mounted(root, *mount):
                parts = [create(shape(root, part, plan.seconds), root) for part in range(PARTS)]
            with mounted(root, *mount):
                began = time.monotonic()
                listed = sum(len(files) for _, _, files in os.walk(root))
                listing = listed / (time.monotonic() - began)
            memory = memory_mib(clusters.read_pids(cluster.folder, "mds.*"), "VmHWM")
        files, rates = sum(count for count, _ in parts), [rate for _, rate in parts]
        rows.append({"name": name, "files": files, "listed": listed, "rates": rates, "listing": listing, "mib": memory})
        say(f"{name}: {', '.join(map(number, rates))} creates a second")
    return {"rows": rows}


def tables(result: Json) -> str:
    rows = (
        [row["name"], *map(number, (row["files"], row["rates"][0], row["rates"][-1], row["listing"], row["mib"]))]
        for row in result["rows"]
    )
    return table(["Shape", "Files", "Creates/s, first tenth", "Last tenth", "Listed/s, cold", "MDS, MiB"], rows)


def targets(result: Json) -> dict[str, bool]:
    met = {}
    for row in result["rows"]:
        met[f"{row['name']}: every file is listed"] = row["listed"] == row["files"]
        met[f"{row['name']}: the MDS stays under {MEMORY_MIB_MAX} MiB"] = row["mib"] < MEMORY_MIB_MAX
        met[f"{row['name']}: the last tenth runs at 70% of the first, or more"] = row["rates"][-1] >= 0.7 * row["rates"][0]
    return met
