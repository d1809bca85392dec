"""What processes on two mounts of one filesystem may rely on: sharing.py CASE MOUNT MOUNT"""

import fcntl
import mmap
import os
import signal
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from multiprocessing import get_context
from pathlib import Path

ROUNDS = 25


def everywhere(work: Callable[[Path, int], None], *paths: Path) -> None:
    """Runs two processes on each path at once."""
    with ProcessPoolExecutor(4, get_context("fork")) as pool:
        list(pool.map(work, paths * 2, range(4)))


def line(worker: int, index: int) -> bytes:
    return f"{worker} {index} ".encode() * 400 + b"\n"


def append_lines(path: Path, worker: int) -> None:
    with path.open("ab", buffering=0) as file:
        for index in range(ROUNDS):
            file.write(line(worker, index))
            os.fsync(file.fileno())


def appends(one: Path, two: Path) -> None:
    everywhere(append_lines, one, two)
    expected = sorted(line(worker, index) for worker in range(4) for index in range(ROUNDS))
    assert sorted(one.read_bytes().splitlines(keepends=True)) == expected


def count(path: Path, _: int) -> None:
    lock = fcntl.flock if path.name == "flock" else fcntl.lockf
    with path.open("r+b", buffering=0) as file:
        for _ in range(ROUNDS):
            lock(file, fcntl.LOCK_EX)
            os.pwrite(file.fileno(), b"%8d" % (int(os.pread(file.fileno(), 8, 0)) + 1), 0)
            lock(file, fcntl.LOCK_UN)


def counter(one: Path, two: Path) -> None:
    one.write_text("0")
    everywhere(count, one, two)
    assert int(two.read_text()) == 4 * ROUNDS


def interrupt(one: Path, two: Path) -> None:
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    with one.open("wb") as holder, two.open("wb") as waiter:
        fcntl.lockf(holder, fcntl.LOCK_EX)
        try:
            signal.setitimer(signal.ITIMER_REAL, 0.3)
            fcntl.lockf(waiter, fcntl.LOCK_EX)
            sys.exit("two processes hold one lock")
        except KeyboardInterrupt:
            holder.close()
        fcntl.lockf(waiter, fcntl.LOCK_EX | fcntl.LOCK_NB)


def mapping(one: Path, two: Path) -> None:
    one.write_bytes(b"old")
    with one.open("r+b") as first, two.open("r+b") as second:
        writer, reader = mmap.mmap(first.fileno(), 3), mmap.mmap(second.fileno(), 3)
        assert reader[:] == b"old"
        writer[:] = b"new"
        writer.flush()
        fcntl.flock(second, fcntl.LOCK_SH)
        assert reader[:] == b"new"


def orphan(one: Path, two: Path) -> None:
    one.write_bytes(b"kept")
    with two.open("r+b", buffering=0) as file:
        one.unlink()
        assert not two.exists()
        os.pwrite(file.fileno(), b" on", 4)
        os.fsync(file.fileno())
        assert (file.read(), os.fstat(file.fileno()).st_nlink) == (b"kept on", 0)


def moves(one: Path, two: Path) -> None:
    """The mounts take turns to move a directory, and neither looks at it first."""
    for folder in ("a/job/part", "b", "c"):
        (one / folder).mkdir(parents=True)
    (one / "a/job/part/file").write_text("kept")
    # Where the route turns back, a mount last saw it in a directory that its rename has locked.
    route = "abcabcbcabab"
    for turn, (source, target) in enumerate(pairwise(route)):
        mount = (two, one)[turn % 2]
        (mount / source / "job").rename(mount / target / "job")
        assert (mount / target / "job/part/file").read_text() == "kept"
    os.chdir(one / "b/job/part")
    (two / "b/job").rename(two / "c/job")
    assert (one / "c/job").is_dir()
    assert (Path.cwd(), Path("file").read_text()) == (one / "c/job/part", "kept")


CASES = {
    "appends": appends,
    "flock": counter,
    "fcntl": counter,
    "interrupt": interrupt,
    "mmap": mapping,
    "orphan": orphan,
    "moves": moves,
}
if __name__ == "__main__":
    CASES[sys.argv[1]](Path(sys.argv[2], sys.argv[1]).absolute(), Path(sys.argv[3], sys.argv[1]).absolute())
