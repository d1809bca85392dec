"""Changes a folder until told to stop, then checks it through another mount: workload.py FOLDER OTHER STATE

Every call must succeed, and none may run twice: each would fail, or leave a trace, if it did. Little is
synced. STATE/progress counts the rounds, and creating STATE/stop ends them.

`workload.py FOLDER ROUND` checks that a snapshot of the folder has all that was done up to that round.
"""

import fcntl
import itertools
import os
import sys
from pathlib import Path


def content(index: int) -> bytes:
    return b"%7d\n" % index * (1 + index * 37 % 3000)


def main(folder: Path, other: Path, state: Path) -> None:
    folder.mkdir()
    with (folder / "log").open("ab", buffering=0) as log, (folder / "orphan").open("w+b", buffering=0) as orphan:
        fcntl.flock(log, fcntl.LOCK_EX)
        orphan.write(b"kept")
        (folder / "orphan").unlink()
        for index in itertools.count():
            work = folder / f"work{index}"
            work.mkdir()
            with (work / "file").open("xb") as file:
                file.write(content(index))
            # Moving a directory to another parent always waits for the metadata server.
            (work / "inner").mkdir()
            (work / "inner").rename(folder / "moved")
            (folder / "moved").rmdir()
            (work / "file").rename(folder / f"file{index}")
            work.rmdir()
            log.write(b"%d\n" % index)
            if index % 20 == 0:
                os.fsync(log.fileno())
            (state / "progress.new").write_text(str(index))
            (state / "progress.new").rename(state / "progress")
            if (state / "stop").exists():
                break
        assert os.pread(orphan.fileno(), 9, 0) == b"kept"
        with (other / "log").open("rb") as rival:
            assert rival.read().split() == [b"%d" % number for number in range(index + 1)]
            try:
                fcntl.flock(rival, fcntl.LOCK_EX | fcntl.LOCK_NB)
                sys.exit("the lock was lost")
            except BlockingIOError:
                pass
    assert set(os.listdir(other)) == {"log", *(f"file{number}" for number in range(index + 1))}
    for number in range(index + 1):
        assert (other / f"file{number}").read_bytes() == content(number), number
    (state / "passed").touch()


def check_snapshot(folder: Path, last: int) -> None:
    logged = (folder / "log").read_bytes().split()
    assert len(logged) > last and logged == [b"%d" % number for number in range(len(logged))]
    for number in range(last + 1):
        assert (folder / f"file{number}").read_bytes() == content(number), number


if len(sys.argv) == 3:
    check_snapshot(Path(sys.argv[1]), int(sys.argv[2]))
else:
    main(*map(Path, sys.argv[1:]))
