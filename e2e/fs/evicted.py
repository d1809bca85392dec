"""Freezes its mount's server until the session has ended: evicted.py SERVER_PID FOLDER STATE

It creates STATE/locked, and goes on once STATE/evicted exists. The locked file must then fail, and one that
was only being read must work. A write that was just answered must be there, or fail its sync.
"""

import errno
import fcntl
import os
import signal
import sys
import time
from collections.abc import Callable
from pathlib import Path


def must_fail(call: Callable[[], object]) -> None:
    try:
        call()
        sys.exit("a file that lost its lock or its data still works")
    except OSError as error:
        assert error.errno == errno.EIO, error


folder, state = map(Path, sys.argv[2:])
(folder / "bystander").write_bytes(b"intact")
locked, bystander = os.open(folder / "locked", os.O_CREAT | os.O_WRONLY), os.open(folder / "bystander", os.O_RDONLY)
os.fsync(bystander)
fcntl.flock(locked, fcntl.LOCK_EX)
unsynced = os.open(folder / "unsynced", os.O_CREAT | os.O_WRONLY)
os.fsync(unsynced)
os.write(unsynced, b"answered")
os.kill(int(sys.argv[1]), signal.SIGSTOP)
(state / "locked").touch()
while not (state / "evicted").exists():
    time.sleep(0.1)
must_fail(lambda: os.write(locked, b"late"))
must_fail(lambda: os.fsync(locked))
assert os.read(bystander, 9) == b"intact"
if (folder / "unsynced").read_bytes() != b"answered":
    print("the write was lost")
    must_fail(lambda: os.fsync(unsynced))
(state / "passed").touch()
