"""Starts and stops the systems under test, each on loopback and in the scratch folder."""

import json
import os
import re
import shutil
import signal
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from . import fio
from .harness import REPOSITORY, background, run, wait_for

DEVICE = re.compile(r"^/dev/\w+$", re.MULTILINE)


def read_pids(folder: Path, pattern: str) -> list[int]:
    return [int(path.read_text()) for path in sorted((folder / "run").glob(f"{pattern}.pid"))]


class Cuttle:
    """A `cuttle dev` cluster."""

    def __init__(self, folder: Path, stack: ExitStack, flags: tuple[object, ...]) -> None:
        self.folder, self.stack, self.servers = folder, stack, list[int]()
        dev = self.start("dev", "dev", "--dir", folder, "--free-ports", *flags)
        self.start_seconds = self.wait_until_exists(folder / "env", "dev", dev)

    def start(self, name: str, *arguments: object) -> int:
        """Runs `cuttle` until the cluster stops."""
        return self.stack.enter_context(background(self.folder.parent / f"{name}.log", "cuttle", *arguments)).pid

    def wait_until_exists(self, path: Path, name: str, pid: int) -> float:
        def exists() -> bool:
            if os.waitid(os.P_PID, pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
                raise RuntimeError(f"{name} ended: {(self.folder.parent / f'{name}.log').read_text()}")
            return path.exists()

        return wait_for(str(path), exists)

    def config(self, role: str = "admin") -> str:
        return f"--config={self.folder}/identity/{role}/config.yaml"

    def ask(self, *arguments: object) -> Any:
        return json.loads(run("cuttle", self.config(), "-o", "json", *arguments))

    def volume(self, name: str, mib: int) -> fio.Target:
        """Creates a volume, and serves it over NBD."""
        self.ask("volume", "create", name, "--size", f"{mib}Mi")
        return self.serve(name)

    def serve(self, name: str) -> fio.Target:
        socket = self.folder / f"{name}.sock"
        self.servers.append(self.start(name, self.config(), "volume", "serve", name, "--socket", socket))
        self.wait_until_exists(socket, name, self.servers[-1])
        return ["--ioengine=nbd", f"--uri=nbd+unix:///?socket={socket}"]

    def mapped(self, name: str, mib: int) -> fio.Target:
        """Creates a volume, and makes it a block device, as for a pod."""
        self.ask("volume", "create", name, "--size", f"{mib}Mi")
        self.servers.append(self.start(name, self.config(), "volume", "map", name, "--foreground"))
        log = self.folder.parent / f"{name}.log"
        wait_for("the device", lambda: bool(DEVICE.search(log.read_text())))
        return [f"--filename={DEVICE.findall(log.read_text())[0]}", "--ioengine=libaio", "--direct=1"]

    def variables(self) -> dict[str, str]:
        lines = (line.removeprefix("export ").partition("=") for line in (self.folder / "env").read_text().splitlines())
        return {name: value for name, _, value in lines}

    def monitors(self) -> list[str]:
        """The addresses of mon.0, mon.1 and so on."""
        return list(json.loads((self.folder / "cluster.json").read_text())["monitors"])

    def wait_clean(self) -> None:
        self.ask("status", "--wait-clean", "5m")

    def osd_pids(self) -> list[int]:
        return read_pids(self.folder, "osd.*")

    def pids(self) -> list[int]:
        """Leaves out the MDS, which takes no part in block I/O."""
        return self.osd_pids() + read_pids(self.folder, "mon.*") + self.servers

    def signal(self, daemon: str, number: signal.Signals) -> None:
        os.kill(read_pids(self.folder, daemon)[0], number)


@contextmanager
def cuttle(scratch: Path, *flags: object, restart: bool = False) -> Iterator[Cuttle]:
    """A killed daemon stays dead, unless `restart`. After a failure, the logs are kept beside the scratch folder."""
    with tempfile.TemporaryDirectory(dir=scratch) as folder, ExitStack() as stack:
        try:
            cluster = Cuttle(Path(folder) / "dev", stack, flags if restart else ("--no-restart", *flags))
            cluster.wait_clean()
            yield cluster
        except Exception as error:
            kept = Path(tempfile.mkdtemp(prefix="cuttle-bench-logs.", dir=scratch.parent))
            for log in Path(folder).rglob("*.log"):
                shutil.copy(log, kept)
            error.add_note(f"Logs are in {kept}")
            raise


class Ceph:
    SCRIPT = REPOSITORY / "e2e/peers/ceph"

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        os.environ["CEPH_CONF"] = str(folder / "ceph.conf")
        began = time.monotonic()
        run(self.SCRIPT, "up", folder)
        self.start_seconds = time.monotonic() - began
        self.version = run("ceph", "--version").split()[2]
        wait_for("Ceph's PGs to be clean", self.is_clean, 180, 1)

    @staticmethod
    def is_clean() -> bool:
        states = json.loads(run("ceph", "status", "--format=json"))["pgmap"].get("pgs_by_state", [])
        return [state["state_name"] for state in states] == ["active+clean"]

    def volume(self, name: str, mib: int, *flags: str) -> fio.Target:
        run("rbd", "create", f"rbd/{name}", "--size", f"{mib}M", *flags)
        return ["--ioengine=rbd", "--clientname=admin", "--pool=rbd", f"--rbdname={name}"]

    def osd_pids(self) -> list[int]:
        return read_pids(self.folder, "osd.*")

    def pids(self) -> list[int]:
        """Leaves out the manager, the MDS and the gateway, which take no part in block I/O."""
        return self.osd_pids() + read_pids(self.folder, "mon.*")


@contextmanager
def ceph(scratch: Path) -> Iterator[Ceph]:
    folder = scratch / "ceph"
    try:
        yield Ceph(folder)
    finally:
        if (folder / "ceph.conf").exists():
            run(Ceph.SCRIPT, "down", folder)
