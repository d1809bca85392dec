"""The one client of every measurement."""

import json
import os
import resource
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .harness import Json, cpu_seconds


@dataclass(frozen=True)
class Workload:
    name: str
    pattern: str
    block_kib: int
    depth: int


RANDOM_WRITE = Workload("4 KiB random write, depth 32", "randwrite", 4, 32)
RANDOM_READ = Workload("4 KiB random read, depth 32", "randread", 4, 32)
FILL = Workload("fill", "write", 4096, 2)

# The options that send one fio job to one volume.
Target = Sequence[str]


def children_cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure(
    workload: Workload,
    targets: Sequence[Target],
    seconds: int | None,
    servers: Sequence[int] = (),
    meanwhile: Callable[[], object] | None = None,
) -> Json:
    """Runs one job on each target: for `seconds`, or else once through, or until `meanwhile` returns.

    CPU is that of `servers` and of fio together, since a client library may run inside fio.
    """
    command = ["fio", "--output-format=json", "--thread", "--group_reporting", "--norandommap", "--randrepeat=0"]
    command += [f"--rw={workload.pattern}", f"--bs={workload.block_kib}k", f"--iodepth={workload.depth}"]
    command += ["--time_based", f"--runtime={seconds}"] if seconds else []
    for index, target in enumerate(targets):
        command += [f"--name=job{index}", *target]

    # Only the disk alone is written with dsync. It gets huge pages, as from an OSD, which can be several times faster.
    variables = os.environ | ({"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"} if "--sync=dsync" in command else {})
    cpu_before = cpu_seconds(servers) + children_cpu_seconds()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=variables) as fio:
        try:
            if meanwhile:
                time.sleep(0.5)  # Lets fio connect.
                meanwhile()
                fio.send_signal(signal.SIGINT)  # It still waits for the requests in flight.
            output, errors = fio.communicate(timeout=(seconds or 0) + 300)
        finally:
            fio.kill()
    cpu = cpu_seconds(servers) + children_cpu_seconds() - cpu_before

    if "{" not in output:
        raise RuntimeError(f"fio failed: {errors.strip() or output.strip()}")
    job = json.JSONDecoder().raw_decode(output, output.index("{"))[0]["jobs"][0]
    side = job["read" if "read" in workload.pattern else "write"]
    if job["error"] or not side["total_ios"] or (fio.returncode and not meanwhile):
        raise RuntimeError(f"fio failed with error {job['error']}: {errors.strip()}")
    return {
        "iops": side["iops"],
        "mib_per_second": side["bw_bytes"] / 2**20,
        "mean_ms": side["lat_ns"]["mean"] / 1e6,
        "bytes": side["io_bytes"],
        "median_ms": side["clat_ns"]["percentile"]["50.000000"] / 1e6,
        "p99_ms": side["clat_ns"]["percentile"]["99.000000"] / 1e6,
        "longest_ms": side["lat_ns"]["max"] / 1e6,
        "cpu_us": cpu * 1e6 / side["total_ios"],
    }


def fill(*targets: Target) -> None:
    measure(FILL, targets, None)
