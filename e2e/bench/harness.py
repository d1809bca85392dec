"""What every area uses: the plan of a run, child processes and their cost, medians and tables."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Json = dict[str, Any]
REPOSITORY = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Plan:
    scratch: Path
    rounds: int
    seconds: int
    volume_mib: int
    keys: int
    object_mib: int
    only: str
    ceph: bool


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def run(*command: object, timeout: float = 600) -> str:
    words = [str(word) for word in command]
    done = subprocess.run(words, capture_output=True, text=True, timeout=timeout, check=False)
    if done.returncode:
        raise RuntimeError(f"`{' '.join(words)}` failed: {done.stderr.strip() or done.stdout.strip()}")
    return done.stdout


@contextmanager
def background(log: Path, *command: object) -> Iterator["subprocess.Popen[bytes]"]:
    with log.open("ab") as output:
        process = subprocess.Popen([str(word) for word in command], stdout=output, stderr=output)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(30)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def wait_for(what: str, holds: Callable[[], bool], seconds: float = 60, step: float = 0.01) -> float:
    """Polls until something holds, and returns how long that took."""
    began = time.monotonic()
    while not holds():
        if time.monotonic() - began > seconds:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(step)
    return time.monotonic() - began


def cpu_seconds(pids: Iterable[int]) -> float:
    stats = (Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].split() for pid in pids)
    return sum(int(stat[11]) + int(stat[12]) for stat in stats) / os.sysconf("SC_CLK_TCK")


def memory_mib(pids: Iterable[int], field: str) -> float:
    """The most that any of the processes has resident: now (`VmRSS`), or at its peak (`VmHWM`)."""
    lines = (line for pid in pids for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return max(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def settle(pids: Sequence[int]) -> None:
    """Gives work that a system put off up to 20 s to end, so that it is not charged to the next run."""
    for _ in range(40):
        before = cpu_seconds(pids)
        time.sleep(0.5)
        if cpu_seconds(pids) - before < 0.05:
            return


def median(rounds: Iterable[Json], key: str) -> float:
    return float(statistics.median(figures[key] for figures in rounds))


def number(value: float) -> str:
    """Three significant digits, or all those before the point."""
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:.1f}" if abs(value) >= 9.995 else f"{value:.2f}"


def table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Markdown that also reads well in a terminal. All columns but the first are figures."""
    lines = [titles, *rows]
    first, *widths = (max(3, *map(len, column)) for column in zip(*lines))
    cells = [[line[0].ljust(first), *map(str.rjust, line[1:], widths)] for line in lines]
    cells.insert(1, ["-" * first, *("-" * (width - 1) + ":" for width in widths)])
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)
