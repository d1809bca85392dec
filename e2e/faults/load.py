"""Writes, discards and reads a volume over NBD until it is killed: load.py SOCKET PROGRESS_FILE

Every block says which write made it, and each connection owns its blocks. So every read must return
exactly the last acknowledged write: a lost, stale or misplaced block ends the program, as does any error.

PROGRESS_FILE counts the sweeps in which all connections have read back all their blocks.
"""

import itertools
import os
import random
import socket
import struct
import sys
import threading
import time
import traceback
from pathlib import Path

BLOCK = 4096
# Using only the start of each object reaches many PGs with little data.
OBJECT_BYTES, BLOCKS_PER_OBJECT = 4 << 20, 32
CONNECTIONS = 8
READ, WRITE, WRITE_ZEROES = 0, 1, 6
STAMP = struct.Struct("<QQ")


class Connection:
    def __init__(self, path: str) -> None:
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.connect(path)
        self.stream = self.socket.makefile("rb")
        if self.receive(18)[:16] != b"NBDMAGICIHAVEOPT":
            raise ConnectionError("not an NBD server")
        # Fixed newstyle without padding, then the default export.
        self.socket.sendall(struct.pack(">I8sII", 3, b"IHAVEOPT", 1, 0))
        self.size: int = struct.unpack(">QH", self.receive(10))[0]

    def receive(self, length: int) -> bytes:
        data = self.stream.read(length)
        if len(data) < length:
            raise ConnectionError("the server hung up")
        return data

    def request(self, kind: int, offset: int, length: int, data: bytes = b"") -> bytes:
        self.socket.sendall(struct.pack(">IHHQQI", 0x25609513, 0, kind, 0, offset, length) + data)
        if error := struct.unpack(">IIQ", self.receive(16))[1]:
            raise OSError(error, f"request {kind} at {offset} failed: {os.strerror(error)}")
        return self.receive(length) if kind == READ else b""


def contents(offset: int, versions: list[int]) -> bytes:
    """Version 0 is zeroes."""
    stamps = (STAMP.pack(offset + index * BLOCK if version else 0, version) for index, version in enumerate(versions))
    return b"".join(stamp * (BLOCK // STAMP.size) for stamp in stamps)


def verify(connection: Connection, offset: int, versions: list[int]) -> None:
    found, expected = connection.request(READ, offset, len(versions) * BLOCK), contents(offset, versions)
    if found != expected:
        at = next(at for at in range(0, len(found), STAMP.size) if found[at:][:16] != expected[at:][:16])
        stamps = f"{STAMP.unpack_from(found, at)}, not {STAMP.unpack_from(expected, at)}"
        raise ValueError(f"WRONG DATA at {offset + at}: (offset, version) is {stamps}")


def work(path: str, index: int, sweeps: list[int]) -> None:
    connection, draw, counter = Connection(path), random.Random(index), itertools.count(1)
    starts = range(index * OBJECT_BYTES, connection.size, CONNECTIONS * OBJECT_BYTES)
    objects = {start: [0] * BLOCKS_PER_OBJECT for start in starts}
    while True:
        for swept, versions in objects.items():
            verify(connection, swept, versions)
            start, first = draw.choice(starts), draw.randrange(BLOCKS_PER_OBJECT)
            count = min(draw.choice((1, 1, 2, 8, BLOCKS_PER_OBJECT)), BLOCKS_PER_OBJECT - first)
            offset, written = start + first * BLOCK, [0 if draw.random() < 0.1 else next(counter)] * count
            if written[0]:
                connection.request(WRITE, offset, count * BLOCK, contents(offset, written))
            else:
                connection.request(WRITE_ZEROES, offset, count * BLOCK)
            objects[start][first : first + count] = written
            time.sleep(0.002)  # Leaves the daemons some of a small machine.
        sweeps[index] += 1


def abort(failure: threading.ExceptHookArgs) -> None:
    print(time.strftime("%FT%TZ", time.gmtime()), file=sys.stderr)
    traceback.print_exception(failure.exc_value)
    os._exit(1)


def main(path: str, progress: Path) -> None:
    threading.excepthook = abort
    sweeps = [0] * CONNECTIONS
    for index in range(CONNECTIONS):
        threading.Thread(target=work, args=(path, index, sweeps), daemon=True).start()
    while True:
        progress.with_suffix(".new").write_text(f"{min(sweeps)}\n")
        progress.with_suffix(".new").replace(progress)
        time.sleep(0.05)


main(sys.argv[1], Path(sys.argv[2]))
