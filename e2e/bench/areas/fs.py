"""a FUSE mount beside ceph-fuse, and with each of the client's mechanisms off"""

import json
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from .. import clusters
from ..harness import Json, Plan, background, median, number, run, say, table, wait_for

Mounter = Callable[[], AbstractContextManager[object]]
PROCESSES, DEPTH, MIB = 10, 10, 1 << 20
# Flags of `cuttle fs mount`.
VARIANTS = {
    "no deferral": ["--no-defer"],
    "no prefetch": ["--prefetch-threshold=0"],
    **{f"prefetch after {hits}": [f"--prefetch-threshold={hits}"] for hits in (5, 8, 11)},
    "5,000 entries, AC-RU": ["--cache-entries=5000"],
    "5,000 entries, LRU": ["--cache-entries=5000", "--plain-lru"],
}
LARGE = ("write, MiB", "read, MiB")


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    os.fsync(descriptor)
    os.close(descriptor)


def each(action: Callable[[Path], object], count: int, folder: Path) -> None:
    """Ends with a sync of the folder, so that deferred changes are paid for."""
    for index in range(count):
        action(folder / str(index))
    sync(folder)


def write(path: Path, size: int = 0, synced: bool = False) -> None:
    block = os.urandom(min(size, MIB))
    with path.open("xb", buffering=0) as file:
        for _ in range(0, size, MIB):
            file.write(block)
        if synced:
            os.fsync(file.fileno())


def read(path: Path) -> None:
    with path.open("rb", buffering=0) as file:
        while file.read(MIB):
            pass


def workloads(root: Path, mount: Mounter, scale: int, large_mib: int) -> Json:
    """Operations a second. A new mount starts each cold workload."""
    rates: Json = {}

    def timed(name: str, count: int, work: Callable[[], object]) -> None:
        began = time.monotonic()
        work()
        rates[name] = count / (time.monotonic() - began)

    many, few = scale * PROCESSES, max(1, scale // 5)
    top = root / f"round{time.monotonic_ns()}"
    folders = [top / f"process{index}" for index in range(PROCESSES)]
    leaves = [top.joinpath("deep", str(index), *"d" * DEPTH) for index in range(few)]

    def in_each_folder(pool: ProcessPoolExecutor, action: Callable[[Path], object]) -> None:
        list(pool.map(partial(each, action, scale), folders))

    with mount(), ProcessPoolExecutor(PROCESSES, get_context("fork")) as pool:
        for folder in [top / "directories", top / "small", top / "synced", *folders, *leaves]:
            folder.mkdir(parents=True)
        timed("mkdir", many, partial(each, Path.mkdir, many, top / "directories"))
        timed("rmdir", many, partial(each, Path.rmdir, many, top / "directories"))
        for name, action in (("create", write), ("delete", os.unlink)):
            timed(f"{name}, {PROCESSES} processes", many, partial(in_each_folder, pool, action))
        timed("8 KiB files", scale, partial(each, partial(write, size=8192), scale, top / "small"))
        timed("8 KiB files, fsync", few, partial(each, partial(write, size=8192, synced=True), few, top / "synced"))
        if large_mib:
            timed(LARGE[0], large_mib, partial(write, top / "large", large_mib * MIB, synced=True))
    with mount():
        timed("cold deep lookups", few, lambda: [leaf.stat() for leaf in leaves])
        timed("cold ls -l", scale, partial(run, "ls", "-l", top / "small"))
    with mount():
        timed("cold stat", scale, partial(each, Path.stat, scale, top / "small"))
        if large_mib:
            timed(LARGE[1], large_mib, partial(read, top / "large"))
            (top / "large").unlink()
    return rates


@contextmanager
def mounted(root: Path, *command: object) -> Iterator[None]:
    with background(root.with_suffix(".log"), *command) as server:
        wait_for("the mount", root.is_mount)
        try:
            yield
        finally:
            run("umount", "--lazy", root)
            server.wait(120)


def measure(plan: Plan) -> Json:
    root, result = plan.scratch / "mount", dict[str, list[Json]]()
    root.mkdir()
    # The default plan makes 10,000 directories and 10 x 1,000 files.
    scale, large_mib = 100 * plan.seconds, plan.volume_mib // 2

    def rounds(name: str, mib: int, *command: object) -> None:
        result[name] = [workloads(root, partial(mounted, root, *command), scale, mib) for _ in range(plan.rounds)]
        say(f"{name}: {json.dumps({key: round(rate) for key, rate in result[name][-1].items()})}")

    with clusters.cuttle(plan.scratch, "--osds=3") as cluster:
        cluster.ask("fs", "create", "bench")
        mount = ("cuttle", cluster.config(), "fs", "mount", "bench", root)
        rounds("Cuttle", large_mib, *mount)
        library = [cluster.ask("bench", "fs", f"--paths={scale}") for _ in range(plan.rounds)]
        for name, flags in VARIANTS.items():
            rounds(name, 0, *mount, *flags)
    if plan.ceph:
        with clusters.ceph(plan.scratch):
            rounds("Ceph", large_mib, "ceph-fuse", "-f", root)
    return {"systems": result, "library": library}


def ratios(result: Json) -> dict[str, float]:
    ours, theirs = result["systems"]["Cuttle"], result["systems"].get("Ceph")
    return {name: median(ours, name) / median(theirs, name) for name in ours[0]} if theirs else {}


def tables(result: Json) -> str:
    systems, ratio = result["systems"], ratios(result)
    names = list(systems["Cuttle"][0])
    compared = [system for system in ("Cuttle", "Ceph") if system in systems]
    rows = (
        [name, *(number(median(systems[system], name)) for system in compared), *([f"{ratio[name]:.1f}x"] if ratio else [])]
        for name in names
    )
    small = [name for name in names if name not in LARGE]
    variants = ([system, *(number(median(systems[system], name)) for name in small)] for system in ("Cuttle", *VARIANTS))
    beside = table(["A second", *compared, *(["Ratio"] if ratio else [])], rows)
    library = (
        [runs[0]["workload"], number(median(runs, "per_second")), number(median(runs, "round_trips"))]
        for runs in zip(*result["library"])
    )
    direct = table(["Without FUSE", "A second", "Round trips"], library)
    return f"{beside}\n\n{table(['Mount', *small], variants)}\n\n{direct}"


def targets(result: Json) -> dict[str, bool]:
    wanted = {name: 2 if name in LARGE else 5 for name in ratios(result)}
    return {f"{name}: at least {wanted[name]}x ceph-fuse": ratio >= wanted[name] for name, ratio in ratios(result).items()}
