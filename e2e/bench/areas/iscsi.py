"""iscsi-perf on a LUN of Cuttle and of tgt on Ceph RBD; qemu-img's access patterns on Cuttle's"""

import json
import os
import re
import socket
import subprocess
from contextlib import ExitStack

from .. import clusters, fio
from ..harness import (
    Json,
    Plan,
    background,
    median,
    number,
    run,
    say,
    settle,
    table,
    wait_for,
)

TARGET = "iqn.2026-01.test:bench"
SPEEDUP_MIN = 5
DEPTH = 32
SIZES_KIB = (4, 64, 1024)
# Each pattern covers so much of a new LUN once, so that the first write allocates and the second does not.
PATTERN_MIB = 256
# Whether it writes, and the step between requests, in requests. Steps wrap around, and an odd one reaches all.
PATTERNS = {
    "write": (True, 1),
    "rewrite": (True, 1),
    "read": (False, 1),
    "reread": (False, 1),
    "scattered write": (True, 40503),
    "scattered read": (False, 40503),
    "backward read": (False, -1),
    "strided read": (False, 17),
}


def export(cluster: clusters.Cuttle, lun: int, mib: int) -> str:
    cluster.ask("volume", "create", f"lun-{lun}", "--size", f"{mib}Mi")
    cluster.ask("iscsi", "lun", "add", TARGET, "--volume", f"lun-{lun}", "--lun", lun)
    return f"iscsi://{cluster.ask('iscsi', 'gateway', 'list')[0]['portal']}/{TARGET}/{lun}"


def export_by_tgt(plan: Plan, stack: ExitStack, ceph: clusters.Ceph) -> str:
    fio.fill(ceph.volume("lun", plan.volume_mib))
    with socket.create_server(("127.0.0.1", 0)) as probe:
        portal = f"127.0.0.1:{probe.getsockname()[1]}"
    control = ["--control-port", str(1 + os.getpid() % 30000)]
    tgtd = stack.enter_context(background(plan.scratch / "tgtd.log", "tgtd", "-f", *control, "--iscsi", f"portal={portal}"))
    stack.callback(tgtd.kill)  # It ignores SIGTERM.
    show = ["tgtadm", *control, "--mode=system", "--op=show"]
    wait_for("tgtd", lambda: not subprocess.run(show, capture_output=True, check=False).returncode, step=0.2)
    admin = ["tgtadm", *control, "--lld=iscsi", "--tid=1"]
    run(*admin, "--mode=target", "--op=new", f"--targetname={TARGET}")
    store = ["--bstype=rbd", "--backing-store=rbd/lun", f"--bsopts=conf={os.environ['CEPH_CONF']}"]
    run(*admin, "--mode=logicalunit", "--op=new", "--lun=1", *store)
    run(*admin, "--mode=target", "--op=bind", "--initiator-address=127.0.0.1")
    return f"iscsi://{portal}/{TARGET}/1"


def random_reads(url: str, seconds: int) -> Json:
    output = run("iscsi-perf", "-m", DEPTH, "-b", 8, "-r", "-t", seconds, url)
    return {"iops": float(re.findall(r"iops average (\d+)", output)[-1])}


def mib_per_second(url: str, mib: int, kib: int, writes: bool, step: int) -> float:
    count = mib * 1024 // kib
    shape = [f"-c{count}", f"-d{min(DEPTH, 8192 // kib)}", f"-s{kib}k", f"-S{step % count * kib}k"]
    output = run("qemu-img", "bench", "-fraw", "-tnone", *shape, *(["-w", "--pattern=90"] if writes else []), url)
    return mib / float(re.findall(r"completed in ([\d.]+) seconds", output)[-1])


def measure(plan: Plan) -> Json:
    with ExitStack() as stack:
        cluster = stack.enter_context(clusters.cuttle(plan.scratch))
        cluster.ask("iscsi", "target", "create", TARGET)
        cluster.ask("iscsi", "allow", TARGET, "--address", "127.0.0.1")
        urls, pids = {"Cuttle": export(cluster, 0, plan.volume_mib)}, cluster.pids()
        mib_per_second(urls["Cuttle"], plan.volume_mib, 1024, True, 1)
        if plan.ceph:
            ceph = stack.enter_context(clusters.ceph(plan.scratch))
            urls["tgt on Ceph"], pids = export_by_tgt(plan, stack, ceph), pids + ceph.pids()

        result: Json = {"random_reads": {name: [] for name in urls}, "patterns": {name: [] for name in PATTERNS}}
        for turn in range(plan.rounds):
            for name in reversed(urls) if turn % 2 else urls:
                settle(pids)
                result["random_reads"][name].append(random_reads(urls[name], plan.seconds))
                say(f"round {turn + 1}, {name}: {json.dumps(result['random_reads'][name][-1])}")

        mib = min(PATTERN_MIB, 2 ** (plan.volume_mib.bit_length() - 1))
        for _ in range(plan.rounds):
            figures: Json = {name: {} for name in PATTERNS}
            for kib in SIZES_KIB:
                url = export(cluster, 1, mib)
                for name, (writes, step) in PATTERNS.items():
                    figures[name][str(kib)] = mib_per_second(url, mib, kib, writes, step)
                cluster.ask("iscsi", "lun", "remove", TARGET, "--lun", 1)
                cluster.ask("volume", "delete", "lun-1")
            for name, by_size in figures.items():
                result["patterns"][name].append(by_size)
        return result


def tables(result: Json) -> str:
    reads = {name: f"{number(median(rounds, 'iops'))} IOPS" for name, rounds in result["random_reads"].items()}
    patterns = [
        [name, *(number(median(rounds, str(kib))) for kib in SIZES_KIB)] for name, rounds in result["patterns"].items()
    ]
    return "\n\n".join(
        [
            table(["iscsi-perf", *reads], [[fio.RANDOM_READ.name, *reads.values()]]),
            table(["Cuttle, MiB/s", *(f"{kib} KiB" for kib in SIZES_KIB)], patterns),
        ]
    )


def targets(result: Json) -> dict[str, bool]:
    own, *peers = (median(rounds, "iops") for rounds in result["random_reads"].values())
    return {f"iSCSI random reads are at least {SPEEDUP_MIN}x tgt on Ceph": own >= SPEEDUP_MIN * peer for peer in peers}
