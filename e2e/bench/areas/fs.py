"""a FUSE mount beside ceph-fuse, and with each of the client's mechanisms off"""

import json
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from .. import clusters
from ..harness import (
    Json,
    Plan,
    background,
    median,
    number,
    run,
    say,
    settle,
    table,
    wait_for,
)

Mounter = Callable[[], AbstractContextManager[object]]
PROCESSES, DEPTH, MIB = 10, 10, 1 << 20
# Flags of `cuttle fs mount`.
VARIANTS = {
    "no deferral": ["--no-defer"],
    "5,000 entries, AC-RU": ["--cache-entries=5000"],
    "5,000 entries, LRU": ["--cache-entries=5000", "--plain-lru"],
}
# 0 turns prefetch off.
THRESHOLDS = (0, *range(5, 12))
LARGE = ("write, MiB", "read, MiB")
HEADLINES = ("create", f"create, {PROCESSES} processes", "8 KiB files, fsync")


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


def workloads(root: Path, mount: Mounter, scale: int, large_mib: int, pids: Sequence[int] = ()) -> Json:
    """Operations a second. A new mount starts each cold workload, and `pids` come to rest before each."""
    rates: Json = {}

    def timed(name: str, count: int, work: Callable[[], object]) -> None:
        if pids:
            settle(pids)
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
        for folder in [top / "directories", top / "empty", top / "small", top / "synced", *folders, *leaves]:
            folder.mkdir(parents=True)
        timed("mkdir", many, partial(each, Path.mkdir, many, top / "directories"))
        timed("rmdir", many, partial(each, Path.rmdir, many, top / "directories"))
        timed("create", scale, partial(each, write, scale, top / "empty"))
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


def prefetch(root: Path, command: Sequence[object], folder: Path, count: int) -> Json:
    """Looks at each file of a folder by its name, on a new mount."""
    with mounted(root, *command, "--output=json"):
        began = time.monotonic()
        each(Path.stat, count, folder)
        seconds = time.monotonic() - began
    log = root.with_suffix(".log").read_text()
    return {"per_second": count / seconds, **json.loads(log[log.rindex("{") :])}


def measure(plan: Plan) -> Json:
    root, systems, thresholds = plan.scratch / "mount", dict[str, list[Json]](), dict[str, list[Json]]()
    root.mkdir()
    # The default plan makes 10,000 directories and 10 x 1,000 files.
    scale, large_mib = 100 * plan.seconds, plan.volume_mib // 2

    with clusters.cuttle(plan.scratch, "--osds=3") as cluster, ExitStack() as stack:
        cluster.ask("fs", "create", "bench")
        mount, pids = ("cuttle", cluster.config(), "fs", "mount", "bench", root), cluster.pids()

        def one_round(name: str, mib: int, command: Sequence[object]) -> None:
            rates = workloads(root, partial(mounted, root, *command), scale, mib, pids)
            systems.setdefault(name, []).append(rates)
            say(f"{name}: {json.dumps({key: round(rate) for key, rate in rates.items()})}")

        peers: dict[str, Sequence[object]] = {"Cuttle": mount}
        if plan.ceph:
            ceph = stack.enter_context(clusters.ceph(plan.scratch))
            peers["Ceph"], pids = ("ceph-fuse", "-f", root), pids + ceph.pids() + clusters.read_pids(ceph.folder, "mds.*")
        for turn in range(plan.rounds):
            for name in reversed(peers) if turn % 2 else peers:
                one_round(name, large_mib, peers[name])
        stack.close()
        pids = []

        for name, flags in [*VARIANTS.items()] * plan.rounds:
            one_round(name, 0, (*mount, *flags))
        library = [cluster.ask("bench", "fs", f"--paths={scale}") for _ in range(plan.rounds)]
        with mounted(root, *mount):
            (root / "wide").mkdir()
            each(write, scale * PROCESSES, root / "wide")
        for hits in THRESHOLDS * plan.rounds:
            figures = prefetch(root, (*mount, f"--prefetch-threshold={hits}"), root / "wide", scale * PROCESSES)
            thresholds.setdefault(str(hits or "off"), []).append(figures)
    return {"systems": systems, "library": library, "thresholds": thresholds}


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
    thresholds = (
        [hits, *(f"{median(runs, key):,.0f}" for key in ("per_second", "lookups", "prefetches"))]
        for hits, runs in result["thresholds"].items()
    )
    prefetching = table(["Prefetch threshold", "Cold stats a second", "Lookups", "Prefetches"], thresholds)
    return "\n\n".join([beside, table(["Mount", *small], variants), prefetching, direct])


def targets(result: Json) -> dict[str, bool]:
    wanted = {name: 2 if name in LARGE else 10 if name in HEADLINES else 5 for name in ratios(result)}
    return {f"{name}: at least {wanted[name]}x ceph-fuse": ratio >= wanted[name] for name, ratio in ratios(result).items()}
