"""the cloud drive: a large file, one stream, many users, and uploaders beside an FTP server"""

import filecmp
import os
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from .. import clusters
from ..harness import (
    Json,
    Plan,
    background,
    median,
    memory_mib,
    number,
    run,
    say,
    settle,
    table,
    wait_for,
)

LARGE_BYTES = 5_700_000_000
# The most that `cuttle object put` takes.
STREAM_MIB = 256
# Each round of uploaders shares so much.
TOTAL_MIB = 1024
UPLOADERS = (8, 16, 32)
CHUNKS = {"CSDA": "", "1 MiB": "1Mi", "4 MiB": "4Mi", "16 MiB": "16Mi", "64 MiB": "64Mi"}


@contextmanager
def cluster(plan: Plan, chunk: str = "") -> Iterator[clusters.Cuttle]:
    """Two gateways, of which commands use the first."""
    with patch.dict(os.environ, {"CUTTLE_DRIVE_CHUNK": chunk} if chunk else {}), \
            clusters.cuttle(plan.scratch, "--gateways", 2) as started:
        lines = (line.removeprefix("export ").partition("=") for line in (started.folder / "env").read_text().splitlines())
        with patch.dict(os.environ, {name: value for name, _, value in lines}):
            yield started


def noise(path: Path, size: int) -> Path:
    """No two blocks are alike, and none is zeroes."""
    block = os.urandom((1 << 20) + 1)
    with path.open("wb") as file:
        while file.tell() < size:
            file.write(block[: size - file.tell()])
        file.flush()
        os.fsync(file.fileno())
    return path


def seconds(*command: object) -> float:
    began = time.monotonic()
    run(*command)
    return time.monotonic() - began


def gateway_mib(cuttle: clusters.Cuttle) -> float:
    return memory_mib(clusters.read_pids(cuttle.folder, "gateway.*"), "VmHWM")


def load(cuttle: clusters.Cuttle, uploaders: int, gateways: int = 1, browsers: int = 0, mib: int = TOTAL_MIB) -> Json:
    settle(cuttle.pids())
    addresses = ",".join(os.environ[name] for name in ["CUTTLE_DRIVE_ADDR", "CUTTLE_DRIVE_ADDR_1"][:gateways])
    flags = [f"--uploaders={uploaders}", f"--browsers={browsers}", f"--size={mib // uploaders}Mi", f"--address={addresses}"]
    return dict(cuttle.ask("bench", "drive", *flags))


def large(plan: Plan) -> Json:
    original, copy = noise(plan.scratch / "large", LARGE_BYTES), plan.scratch / "large.copy"
    with cluster(plan) as cuttle:
        up, down = seconds("cuttle", "drive", "put", original, "/large"), seconds("cuttle", "drive", "get", "/large", copy)
        result = {"up": LARGE_BYTES / 2**20 / up, "down": LARGE_BYTES / 2**20 / down, "gateway_mib": gateway_mib(cuttle)}
    if not filecmp.cmp(original, copy, shallow=False):
        raise RuntimeError("the large file came back changed")
    original.unlink()
    copy.unlink()
    return result


def stream(plan: Plan, cuttle: clusters.Cuttle) -> list[Json]:
    file = noise(plan.scratch / "stream", STREAM_MIB << 20)
    # As a person does, who signs in once.
    with patch.dict(os.environ, {"XDG_CONFIG_HOME": str(plan.scratch)}):
        run("cuttle", "drive", "login")
        del os.environ["CUTTLE_PASSWORD"]
        run("cuttle", "drive", "mkdir", "/stream")
        commands = {"drive": ["drive", "put", file, "/stream/{}"], "object": ["object", "put", "default", "{}", file]}

        def speed(words: list[object], index: int) -> float:
            settle(cuttle.pids())
            return STREAM_MIB / seconds("cuttle", *(str(word).format(index) for word in words))

        return [{name: speed(list(words), index) for name, words in commands.items()} for index in range(plan.rounds)]


@contextmanager
def ftp_server(plan: Plan) -> Iterator[str]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    (plan.scratch / "ftp").mkdir()
    settings = {
        "listen": "YES", "listen_address": "127.0.0.1", "listen_port": port, "max_per_ip": 0,
        "run_as_launching_user": "YES", "seccomp_sandbox": "NO", "anon_root": plan.scratch / "ftp",
        "anonymous_enable": "YES", "write_enable": "YES", "anon_upload_enable": "YES",
    }
    (plan.scratch / "vsftpd.conf").write_text("".join(f"{name}={value}\n" for name, value in settings.items()))

    def listens() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with background(plan.scratch / "vsftpd.log", "vsftpd", plan.scratch / "vsftpd.conf"):
        wait_for("vsftpd", listens)
        yield f"ftp://127.0.0.1:{port}"


def ftp(plan: Plan, url: str, uploaders: int) -> Json:
    """FTP answers before anything is on the disk, so the time up to a sync is taken too."""
    file, began = noise(plan.scratch / "ftp.source", TOTAL_MIB // uploaders << 20), time.monotonic()
    curls = [subprocess.Popen(["curl", "-sS", "--noproxy", "*", "-T", file, f"{url}/{n}"]) for n in range(uploaders)]
    if any([curl.wait() for curl in curls]):  # noqa: C419 - every one must be waited for.
        raise RuntimeError("an FTP upload failed")
    answered = time.monotonic() - began
    run("sync", *(plan.scratch / "ftp").iterdir())
    result = {"ftp": TOTAL_MIB / answered, "ftp_synced": TOTAL_MIB / (time.monotonic() - began)}
    for stored in (plan.scratch / "ftp").iterdir():
        stored.unlink()
    return result


def measure(plan: Plan) -> Json:
    say("a large file")
    result: Json = {"large": large(plan), "uploaders": {}, "chunks": {}}
    with cluster(plan) as cuttle, ftp_server(plan) as url:
        say("one stream")
        result["stream"] = stream(plan, cuttle)
        for count in UPLOADERS:
            say(f"{count} uploaders")
            result["uploaders"][str(count)] = [
                {"one": load(cuttle, count)["mib_per_second"], "two": load(cuttle, count, 2)["mib_per_second"]}
                | ftp(plan, url, count)
                for _ in range(plan.rounds)
            ]
    with cluster(plan) as cuttle:
        say("512 users")
        result["crowd"] = load(cuttle, 32, browsers=480, mib=2 * TOTAL_MIB) | {"gateway_mib": gateway_mib(cuttle)}
    for name, chunk in CHUNKS.items():
        say(f"chunks of {name}")
        with cluster(plan, chunk) as cuttle:
            result["chunks"][name] = [
                {"alone": load(cuttle, 1)["mib_per_second"]} | load(cuttle, 32, browsers=32, mib=2 * TOTAL_MIB)
                for _ in range(plan.rounds)
            ]
    return result


def tables(result: Json) -> str:
    big, crowd, one = result["large"], result["crowd"], result["stream"]
    facts = [
        ["5.7 GB up, MiB/s", number(big["up"])],
        ["5.7 GB down, MiB/s", number(big["down"])],
        ["The gateway's peak meanwhile, MiB", number(big["gateway_mib"])],
        ["`cuttle drive put` of 256 MiB, MiB/s", number(median(one, "drive"))],
        ["`cuttle object put` of 256 MiB, MiB/s", number(median(one, "object"))],
        ["512 users sign in at once, s", number(crowd["sign_in_seconds"])],
        ["32 of them upload, MiB/s", number(crowd["mib_per_second"])],
        ["The other 480 list, median ms", number(crowd["listing_median_ms"])],
        ["The same, p99 ms", number(crowd["listing_p99_ms"])],
        ["The gateway's peak with them, MiB", number(crowd["gateway_mib"])],
    ]

    def rows(key: str, columns: list[str]) -> Iterator[list[str]]:
        return ([name, *(number(median(rounds, column)) for column in columns)] for name, rounds in result[key].items())

    return "\n\n".join([
        table(["", "Figure"], facts),
        table(
            ["Uploaders, MiB/s", "One gateway", "Two", "vsftpd", "vsftpd, until synced"],
            rows("uploaders", ["one", "two", "ftp", "ftp_synced"]),
        ),
        table(
            ["Chunks", "1 uploader, MiB/s", "32, MiB/s", "The first ends, s", "The last, s", "Listing p99, ms"],
            rows("chunks", ["alone", "mib_per_second", "first_seconds", "last_seconds", "listing_p99_ms"]),
        ),
    ])


def targets(result: Json) -> dict[str, bool]:
    share = median(result["stream"], "drive") / median(result["stream"], "object")
    memory, p99 = result["large"]["gateway_mib"], result["crowd"]["listing_p99_ms"]
    return {
        f"a 5.7 GB file goes up and down with the gateway under 256 MiB ({number(memory)})": memory < 256,
        f"one stream reaches 80% of `cuttle object put` ({share:.0%})": share >= 0.8,
        f"among 512 users and 32 uploads, listing stays under 100 ms at p99 ({number(p99)})": p99 < 100,
    }
