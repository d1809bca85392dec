"""Finds a text in stores, and overwrites it as a failing disk might: rot.py (count | overwrite) TEXT STORE...

Prints the number of 4 KiB blocks that held the text.
"""

import errno
import os
import sys
from collections.abc import Iterator

BLOCK, CHUNK = 4096, 1 << 20


def blocks_with(store: int, text: bytes) -> Iterator[int]:
    offset = 0
    while True:
        try:
            offset = os.lseek(store, offset, os.SEEK_DATA) // BLOCK * BLOCK
        except OSError as error:
            if error.errno == errno.ENXIO:  # Only a hole is left.
                return
            raise
        chunk = os.pread(store, CHUNK, offset)
        if text in chunk:
            yield from (offset + at for at in range(0, len(chunk), BLOCK) if text in chunk[at : at + BLOCK])
        offset += CHUNK


def main(action: str, text: str, *paths: str) -> None:
    found = 0
    for path in paths:
        store = os.open(path, os.O_RDWR)
        for offset in blocks_with(store, text.encode()):
            found += 1
            if action == "overwrite":
                os.pwrite(store, os.urandom(100), offset + 1000)
        os.fsync(store)
        os.close(store)
    print(found)


main(*sys.argv[1:])
