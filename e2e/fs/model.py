"""Checks mounts of one filesystem against a local folder: model.py SEED STEPS MODEL MOUNT...

Each step runs on the model and on one mount, chosen at random, with no pause and no sync. Both must give
the same result or the same errno. Names are few, so steps collide, and every mount has them cached.
"""

import errno
import os
import random
import stat
import sys
from collections import Counter
from collections.abc import Callable

Step = Callable[[bytes], object]
NAMES = (b"a", b"b", b"c", b"\xff\xfe")
# Some writes straddle two objects.
OFFSETS = (0, 0, 100, 5000, (4 << 20) - 1000)


def write(path: bytes, flags: int, offset: int, data: bytes) -> None:
    descriptor = os.open(path, os.O_CREAT | os.O_NOFOLLOW | flags, 0o644)
    try:
        os.pwrite(descriptor, data, offset)
    finally:
        os.close(descriptor)


def describe(path: bytes) -> object:
    found = os.lstat(path)
    if stat.S_ISDIR(found.st_mode):
        return found.st_mode, sorted(os.listdir(path))
    if stat.S_ISLNK(found.st_mode):
        return found.st_nlink, os.readlink(path)
    with open(path, "rb", buffering=0) as file:
        parts = [os.pread(file.fileno(), 12_000, offset) for offset in OFFSETS[1:]]
    return found.st_mode, found.st_nlink, found.st_size, hash(tuple(parts)), os.listxattr(path)


def draw(chance: random.Random) -> tuple[str, Step]:
    path, other = (b"".join(b"/" + name for name in chance.choices(NAMES, k=chance.choice((1, 1, 2, 2, 3)))) for _ in "ab")
    offset, data = chance.choice(OFFSETS), chance.randbytes(chance.randrange(1, 6000))
    flags = chance.choice((os.O_RDWR, os.O_WRONLY, os.O_RDWR | os.O_TRUNC, os.O_WRONLY | os.O_APPEND))
    mode = chance.choice((0o700, 0o755))
    steps: list[tuple[str, int, Step]] = [
        ("describe", 12, lambda root: describe(root + path)),
        ("list", 1, describe),
        ("write", 5, lambda root: write(root + path, flags, offset, data)),
        ("truncate", 1, lambda root: os.truncate(root + path, offset)),
        ("mkdir", 3, lambda root: os.mkdir(root + path)),
        ("rmdir", 2, lambda root: os.rmdir(root + path)),
        ("unlink", 4, lambda root: os.unlink(root + path)),
        ("rename", 4, lambda root: os.rename(root + path, root + other)),
        ("link", 2, lambda root: os.link(root + path, root + other, follow_symlinks=False)),
        ("symlink", 1, lambda root: os.symlink(b"nowhere", root + path)),
        ("chmod", 1, lambda root: os.chmod(root + path, mode)),
        ("setxattr", 1, lambda root: os.setxattr(root + path, "user.note", data[:9])),
    ]
    name, _, step = chance.choices(steps, [weight for _, weight, _ in steps])[0]
    return f"{name} {path!r} {other!r}", step


def outcome(step: Step, root: str) -> object:
    try:
        return step(os.fsencode(root))
    except OSError as error:
        return errno.errorcode[error.errno or 0]


def main(seed: str, count: str, model: str, *mounts: str) -> None:
    chance, succeeded, mount = random.Random(seed), Counter[str](), mounts[0]
    for index in range(int(count)):
        # Runs on one mount let it win leases and defer.
        mount = chance.choice(mounts) if chance.random() < 0.3 else mount
        name, step = draw(chance)
        expected, found = outcome(step, model), outcome(step, mount)
        if found != expected:
            sys.exit(f"step {index}, {name} on {mount}: expected {expected}, found {found}")
        if not isinstance(expected, str):
            succeeded[name.split()[0]] += 1
    print(dict(succeeded))
    if min(succeeded[name] for name in ("write", "rename", "rmdir", "link", "truncate")) == 0:
        sys.exit("too few steps succeeded to prove anything")


main(*sys.argv[1:])
