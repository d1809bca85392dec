"""Holds a lock while its mount's session ends: evicted.py FOLDER STATE

It creates STATE/locked, and goes on once STATE/evicted exists. The locked file must then fail, and one that
was only being read must work.
"""

import errno
import fcntl
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

folder, state = map(Path, sys.argv[1:])
(folder / "bystander").write_bytes(b"intact")
locked, bystander = os.open(folder / "locked", os.O_CREAT | os.O_WRONLY), os.open(folder / "bystander", os.O_RDONLY)
os.fsync(bystander)
fcntl.flock(locked, fcntl.LOCK_EX)
(state / "locked").touch()
while not (state / "evicted").exists():
    time.sleep(0.1)
calls: list[Callable[[], object]] = [lambda: os.write(locked, b"late"), lambda: os.fsync(locked)]
for call in calls:
    try:
        call()
        sys.exit("a file that lost its lock still works")
    except OSError as error:
        assert error.errno == errno.EIO, error
assert os.read(bystander, 9) == b"intact"
(state / "passed").touch()
