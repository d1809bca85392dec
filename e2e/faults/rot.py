"""Marks data, and overwrites it in stores as a failing disk might: rot.py (make TEXT | overwrite TEXT STORE...)

`make` writes 1 MiB in which every block spells TEXT in the places of its zeroes. An erasure code combines bytes
only with those in the same place, so parity spells it too. `overwrite` prints the number of blocks that did.
"""

import errno
import hashlib
import os
import random
import sys
from collections.abc import Iterator

BLOCK, CHUNK = 4096, 1 << 20
ZERO_OR_ONE = bytes([0, *[1] * 255])


def mark(text: str) -> bytes:
    return bytes(byte & 1 for byte in hashlib.shake_128(text.encode()).digest(256))


def blocks_with(store: int, wanted: bytes) -> Iterator[int]:
    offset = 0
    while True:
        try:
            offset = os.lseek(store, offset, os.SEEK_DATA) // BLOCK * BLOCK
        except OSError as error:
            if error.errno == errno.ENXIO:  # Only a hole is left.
                return
            raise
        chunk = os.pread(store, CHUNK, offset).translate(ZERO_OR_ONE)
        if wanted in chunk:
            yield from (offset + at for at in range(0, len(chunk), BLOCK) if wanted in chunk[at : at + BLOCK])
        offset += CHUNK


def make(text: str) -> None:
    draw, block = random.Random(text), mark(text) * (BLOCK // 256)
    for _ in range(CHUNK // BLOCK):
        sys.stdout.buffer.write(block.replace(b"\1", bytes([draw.randrange(1, 256)])))


def overwrite(text: str, *paths: str) -> None:
    found = 0
    for path in paths:
        store = os.open(path, os.O_RDWR)
        for offset in blocks_with(store, mark(text)):
            found += 1
            os.pwrite(store, os.urandom(100), offset + 1000)
        os.fsync(store)
        os.close(store)
    print(found)


if sys.argv[1] == "make":
    make(sys.argv[2])
else:
    overwrite(*sys.argv[2:])
