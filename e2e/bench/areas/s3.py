"""S3 beside Ceph's RGW; a listing as a bucket grows; the gateway's memory. --only small, large, listing, memory"""

import json
import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from unittest.mock import patch

from .. import clusters
from ..harness import (
    Json,
    Plan,
    cpu_seconds,
    median,
    memory_mib,
    number,
    run,
    say,
    settle,
    table,
    wait_for,
)


@dataclass(frozen=True)
class Shape:
    name: str
    size: str
    connections: int
    figure: str
    unit: str
    speedup_min: int


SHAPES = {
    "small": Shape("4 KiB", "4Ki", 32, "per_second", "/s", 20),
    "large": Shape("16 MiB", "16Mi", 8, "mib_per_second", " MiB/s", 2),
}
PARTS = [*SHAPES, "listing", "memory"]
# The smaller bucket has a hundredth of the keys, but at least one page.
PAGE_KEYS = 1000
# How much dearer a page of the larger bucket may be, and still count as the same.
GROWTH_MAX = 1.25
GATEWAY_MIB_MAX = 256
# As e2e/peers/ceph has them.
RGW = {
    "AWS_ENDPOINT_URL": "http://127.0.0.1:17480",
    "AWS_REGION": "us-east-1",
    "AWS_ACCESS_KEY_ID": "bench",
    "AWS_SECRET_ACCESS_KEY": "benchbench",
}
# What Ceph's OSDs must have room for, for each second of large PUTs.
CEPH_MIB_PER_SECOND = 400


@dataclass(frozen=True)
class Server:
    variables: dict[str, str]
    # The gateway, the OSDs and the monitor.
    pids: list[int]

    def bench(self, workload: str, bucket: str, *flags: object) -> Json:
        before = cpu_seconds(self.pids)
        with patch.dict(os.environ, self.variables):
            output = run("cuttle", "-o", "json", "bench", "s3", workload, "--bucket", bucket, *flags, timeout=3600)
        figures: Json = json.loads(output)[0]
        return figures | {"cpu_us": (cpu_seconds(self.pids) - before) * 1e6 / figures["count"]}


def start_cuttle(plan: Plan, stack: ExitStack) -> tuple[Server, list[int]]:
    """Also returns the gateway's pid. The stores are sparse files, so their size costs nothing."""
    cluster = stack.enter_context(clusters.cuttle(plan.scratch, "--osd-size", f"{32768 + 2 * plan.object_mib}Mi"))
    gateway = clusters.read_pids(cluster.folder, "gateway.*")
    return Server(cluster.variables(), cluster.pids() + gateway), gateway


def start_ceph(plan: Plan, stack: ExitStack) -> tuple[str, Server]:
    mib = 2048 + plan.rounds * seconds(plan) * CEPH_MIB_PER_SECOND
    stack.enter_context(patch.dict(os.environ, {"OSD_SIZE": f"{mib}M"}))
    ceph = stack.enter_context(clusters.ceph(plan.scratch))
    # RGW would make them on first use, and with fewer PGs than the other benchmarks give Ceph.
    for pool, pgs in {"default.rgw.buckets.data": 32, "default.rgw.buckets.index": 8}.items():
        run("ceph", "osd", "pool", "create", pool, pgs)
        run("ceph", "osd", "pool", "application", "enable", pool, "rgw")
    server = Server(RGW, ceph.pids() + clusters.read_pids(ceph.folder, "client.rgw"))
    server.bench("put", "first", "--objects=32")
    wait_for("Ceph's PGs to be clean", ceph.is_clean, 180, 1)
    return f"Ceph {ceph.version}", server


def seconds(plan: Plan) -> int:
    """A PUT run and its GET run share --seconds."""
    return max(1, plan.seconds // 2)


def speed(plan: Plan, parts: list[str]) -> Json:
    with ExitStack() as stack:
        servers = {"Cuttle": start_cuttle(plan, stack)[0]}
        if plan.ceph:
            servers.update([start_ceph(plan, stack)])
        pids = [pid for server in servers.values() for pid in server.pids]
        result: Json = {}
        for part in parts:
            shape = SHAPES[part]
            flags = [f"--size={shape.size}", f"--connections={shape.connections}"]
            result[part] = {workload: {name: [] for name in servers} for workload in ("put", "get")}
            for server in servers.values():  # Threads, connections and buffers come into being on first use.
                for workload in result[part]:
                    server.bench(workload, f"{part}-warm", *flags, f"--objects={shape.connections}")
            for turn in range(plan.rounds):
                for name in reversed(servers) if turn % 2 else servers:
                    stored: list[str] = []
                    for workload, rounds in result[part].items():
                        settle(pids)
                        figures = servers[name].bench(workload, f"{part}-{turn}", *flags, *stored, f"--seconds={seconds(plan)}")
                        stored = [f"--objects={figures['count']}"]
                        rounds[name].append(figures)
                        say(f"round {turn + 1}, {shape.name}, {name}: {json.dumps(figures)}")
        return result


def listing(plan: Plan) -> Json:
    with ExitStack() as stack:
        server, _ = start_cuttle(plan, stack)
        result: Json = {}
        for keys in (max(PAGE_KEYS, plan.keys // 100), plan.keys):
            say(f"storing {keys:,} keys")
            filled = server.bench("put", f"keys-{keys}", "--size=0", "--connections=128", f"--objects={keys}")
            result[str(keys)] = {"put": filled, "rounds": []}
        for turn in range(plan.rounds):
            for count in reversed(result) if turn % 2 else result:
                settle(server.pids)
                flags = ["--connections=1", f"--objects={count}", f"--seconds={max(1, plan.seconds // 5)}"]
                result[count]["rounds"].append(server.bench("list", f"keys-{count}", *flags))
        return result


def memory(plan: Plan) -> Json:
    with ExitStack() as stack:
        server, gateway = start_cuttle(plan, stack)
        say(f"an object of {plan.object_mib:,} MiB")
        # Parts far larger than the gateway may hold, so that buffering one would show.
        flags = ["--objects=1", f"--size={plan.object_mib}Mi", f"--part-size={max(5, plan.object_mib // 10)}Mi"]
        speeds = {it: server.bench(it, "huge", *flags, "--connections=10")["mib_per_second"] for it in ("put", "get")}
        return speeds | {"object_mib": plan.object_mib, "gateway_mib": memory_mib(gateway, "VmHWM")}


def measure(plan: Plan) -> Json:
    parts = [part for part in PARTS if not plan.only or part in plan.only.split(",")]
    if not parts:
        raise ValueError(f"--only names no part of this area; choose from {','.join(PARTS)}")
    shapes = [part for part in parts if part in SHAPES]
    result: Json = {"speed": speed(plan, shapes)} if shapes else {}
    others: dict[str, Callable[[Plan], Json]] = {"listing": listing, "memory": memory}
    return result | {part: measure_part(plan) for part, measure_part in others.items() if part in parts}


def comparisons(result: Json) -> list[tuple[str, Shape, Json]]:
    """Each row's name and shape, and its rounds by server, with Cuttle first."""
    return [
        (f"{SHAPES[part].name} {workload.upper()}", SHAPES[part], servers)
        for part, workloads in result.get("speed", {}).items()
        for workload, servers in workloads.items()
    ]


def speedups(shape: Shape, servers: Json) -> list[float]:
    own, *peers = (median(rounds, shape.figure) for rounds in servers.values())
    return [own / peer for peer in peers]


def tables(result: Json) -> str:
    made = []
    if rows := comparisons(result):
        names = list(rows[0][2])
        speeds = (
            [
                f"{name}, {shape.connections} at once",
                *(number(median(rounds, shape.figure)) + shape.unit for rounds in servers.values()),
                *(f"{ratio:.1f}x" for ratio in speedups(shape, servers)),
            ]
            for name, shape, servers in rows
        )
        made.append(table(["3 replicas", *names, *["Speed-up"] * (len(names) - 1)], speeds))
        columns = [("p99_ms", "p99", "ms"), ("cpu_us", "CPU", "µs")]
        titles = [f"{name.split()[0]} {title}" for _, title, _ in columns for name in names]
        costs = (
            [name, *(f"{number(median(rounds, key))} {unit}" for key, _, unit in columns for rounds in servers.values())]
            for name, _, servers in rows
        )
        made.append(table(["For each request", *titles], costs))
    if "listing" in result:
        pages = (
            [
                f"{int(keys):,}",
                *(number(median(it["rounds"], key)) for key in ("median_ms", "p99_ms", "cpu_us")),
                number(it["put"]["per_second"]),
            ]
            for keys, it in result["listing"].items()
        )
        made.append(table(["Keys in the bucket", "A page, ms", "p99, ms", "CPU, µs", "Keys stored a second"], pages))
    if huge := result.get("memory"):
        facts = {"Up, MiB/s": "put", "Down, MiB/s": "get", "The gateway's peak, MiB": "gateway_mib"}
        title = f"One object of {huge['object_mib']:,} MiB"
        made.append(table([title, ""], ([name, number(huge[key])] for name, key in facts.items())))
    return "\n\n".join(made)


def targets(result: Json) -> dict[str, bool]:
    outcomes = {
        f"{name} is at least {shape.speedup_min}x RGW ({ratio:.1f}x)": ratio >= shape.speedup_min
        for name, shape, servers in comparisons(result)
        for ratio in speedups(shape, servers)
    }
    if "listing" in result:
        (few, cheap), (many, dear) = ((int(keys), median(it["rounds"], "median_ms")) for keys, it in result["listing"].items())
        name = f"a page among {many:,} keys takes at most {GROWTH_MAX}x one among {few:,} ({dear / cheap:.2f}x)"
        outcomes[name] = dear <= GROWTH_MAX * cheap
    if huge := result.get("memory"):
        name = f"the gateway stays under {GATEWAY_MIB_MAX} MiB with an object of {huge['object_mib']:,} MiB"
        outcomes[f"{name} ({number(huge['gateway_mib'])})"] = huge["gateway_mib"] < GATEWAY_MIB_MAX
    return outcomes
