"""Runs the benchmark's areas, prints their tables, and holds each figure against its target."""

import argparse
import json
import os
import signal
import sys
import tempfile
import traceback
from datetime import date
from pathlib import Path

from . import report
from .areas import AREAS
from .harness import REPOSITORY, Json, Plan, run


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="e2e/run bench",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        epilog="areas:\n" + "\n".join(f"  {name:12}{area.__doc__}" for name, area in AREAS.items()),
    )
    parser.add_argument("areas", nargs="*", metavar="AREA", help="all of them unless given")
    parser.add_argument("--rounds", type=int, default=3, help="figures are medians of so many (3)")
    parser.add_argument("--seconds", type=int, default=10, help="length of each fio run (10)")
    parser.add_argument("--volume-mib", type=int, default=2048, help="the volume of `block`; `tenfold` has 10x (2048)")
    parser.add_argument("--keys", type=int, default=1_000_000, help="the larger bucket of `s3` and `tenfold` (1000000)")
    parser.add_argument("--object-mib", type=int, default=10240, help="the largest object of `s3` (10240)")
    parser.add_argument(
        "--only", default="", metavar="TEXT", help="the workloads of `block` with TEXT in their name, or parts of `s3`"
    )
    parser.add_argument("--no-ceph", action="store_true", help="measure only Cuttle")
    parser.add_argument("--json", type=Path, default=REPOSITORY / "dist/bench.json", help="where results are merged")
    parser.add_argument("--publish", action="store_true", help="only write the results in --json into docs/")
    arguments = parser.parse_args()
    if unknown := set(arguments.areas) - set(AREAS):
        parser.error(f"no area is called {unknown.pop()}; choose from {', '.join(AREAS)}")
    if min(arguments.rounds, arguments.seconds) < 1 or arguments.volume_mib < 128:
        parser.error("give at least 1 round, 1 second and 128 MiB")
    if arguments.keys < 2000 or arguments.object_mib < 1:
        parser.error("give at least 2000 keys, and an object of 1 MiB")
    return arguments


def describe(plan: Plan) -> Json:
    processors = [line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith("model name")]
    return {
        "date": date.today().isoformat(),
        "cuttle": run("cuttle", "--version").strip(),
        "processor": processors[0].partition(": ")[2] if processors else os.uname().machine,
        "cores": len(os.sched_getaffinity(0)),
        "kernel": os.uname().release,
        "rounds": plan.rounds,
        "seconds": plan.seconds,
    }


def measure(name: str, arguments: argparse.Namespace) -> Json:
    parent = os.environ.get("CUTTLE_SCRATCH", "/var/tmp")
    with tempfile.TemporaryDirectory(prefix="cuttle-bench.", dir=parent) as scratch:
        plan = Plan(
            scratch=Path(scratch),
            rounds=arguments.rounds,
            seconds=arguments.seconds,
            volume_mib=arguments.volume_mib,
            keys=arguments.keys,
            object_mib=arguments.object_mib,
            only=arguments.only,
            ceph=not arguments.no_ceph,
        )
        return {"run": describe(plan), **AREAS[name].measure(plan)}


def main() -> int:
    arguments = parse_arguments()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that clusters are stopped.
    results: Json = json.loads(arguments.json.read_text()) if arguments.json.exists() else {}
    if arguments.publish:
        report.publish({name: results[name] for name in arguments.areas or results}, REPOSITORY / "docs")
        return 0

    outcomes: dict[str, bool] = {}
    arguments.json.parent.mkdir(parents=True, exist_ok=True)
    for name in arguments.areas or AREAS:
        print(f"\n## {name}\n", flush=True)
        try:
            results[name] = measure(name, arguments)
        except Exception:  # noqa: BLE001 - the other areas can still be measured.
            traceback.print_exc()
            outcomes[f"{name} runs to its end"] = False
            continue
        arguments.json.write_text(json.dumps(results, indent=1) + "\n")
        report.write_charts(name, results[name], arguments.json.parent)
        print(f"\n{AREAS[name].tables(results[name])}", flush=True)
        outcomes |= AREAS[name].targets(results[name])

    print(f"\nResults are in {arguments.json}\n")
    for target, met in outcomes.items():
        print(f"{'ok  ' if met else 'FAIL'}  {target}")
    passed = sum(outcomes.values())
    print(f"{passed} passed, {len(outcomes) - passed} failed")
    return int(passed < len(outcomes))


sys.exit(main())
