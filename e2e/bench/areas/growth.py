"""each OSD's fill as two join and two leave"""

import math
import time
from concurrent.futures import ThreadPoolExecutor

from .. import clusters, fio
from ..harness import Json, Plan, number, say, table

VOLUME_MIB = 2048
OSD_SIZE = "4Gi"
SAMPLE_SECONDS = 0.5
# Each phase is watched until the cluster has been clean for this long, so the balancer has had its turn.
CALM_SECONDS = 8
COLOURS = ("#0072b2", "#56b4e9", "#009e73", "#999933", "#d55e00", "#cc79a7")


class Watch:
    def __init__(self, cluster: clusters.Cuttle) -> None:
        self.cluster, self.began = cluster, time.monotonic()
        self.samples: list[Json] = []
        self.phases: list[Json] = []

    def now(self) -> float:
        return round(time.monotonic() - self.began, 1)

    def phase(self, name: str, osds: int) -> None:
        """Samples until the cluster is calm with so many OSDs."""
        began = busy = self.now()
        while self.now() - busy < CALM_SECONDS:
            if self.now() - began > 300:
                raise TimeoutError(f"the cluster never became clean in the phase '{name}'")
            status = self.cluster.ask("status")
            fills = {str(osd["id"]): round(100 * osd["used_bytes"] / osd["capacity_bytes"], 1) for osd in status["osds"]}
            self.samples.append({"seconds": self.now(), "fills": fills})
            if not status["clean"] or len(fills) != osds:
                busy = self.now()
            time.sleep(SAMPLE_SECONDS)
        self.phases.append({"name": name, "began": began, "seconds": busy - began, "fills": fills})
        say(f"{name}: clean after {number(busy - began)} s")


def measure(plan: Plan) -> Json:
    with ThreadPoolExecutor() as pool, clusters.cuttle(plan.scratch, "--osds=4", f"--osd-size={OSD_SIZE}") as cluster:
        fio.fill(cluster.volume("bench", VOLUME_MIB))
        watch = Watch(cluster)
        watch.phase("Four OSDs", 4)
        for osd in (4, 5):
            flags = [f"--store={cluster.folder}/block.{osd}", f"--size={OSD_SIZE}", f"--location=host=host-{osd}"]
            cluster.start(f"osd.{osd}", cluster.config("osd"), "daemon", "osd", "--listen=127.0.0.1:0", *flags)
        watch.phase("Two join", 6)
        removals = [pool.submit(cluster.ask, "osd", "remove", osd) for osd in (0, 1)]
        watch.phase("Two leave", 4)
        for removal in removals:
            removal.result()
    return {"phases": watch.phases, "samples": watch.samples}


def tables(result: Json) -> str:
    rows = (
        [phase["name"], f"{phase['seconds']:.1f} s", *(f"{pick(phase['fills'].values())}%" for pick in (min, max))]
        for phase in result["phases"]
    )
    return table([f"A volume of {VOLUME_MIB} MiB", "Clean after", "Emptiest OSD", "Fullest OSD"], rows)


def targets(result: Json) -> dict[str, bool]:
    fills = result["phases"][1]["fills"].values()
    return {"new OSDs get their share by themselves": min(fills) >= 0.75 * sum(fills) / len(fills)}


def chart(result: Json) -> str:
    samples = result["samples"]
    end: float = samples[-1]["seconds"]
    top: int = 10 * math.ceil(max(max(sample["fills"].values()) for sample in samples) / 10)

    def x(seconds: float) -> float:
        return round(50 + 600 * seconds / end, 1)

    def y(fill: float) -> float:
        return round(290 - 240 * fill / top, 1)

    parts = ['<rect width="720" height="330" fill="white"/>', '<text x="10" y="20" font-weight="bold">Fill of each OSD</text>']
    for fill in range(0, top + 1, 10):
        parts.append(f'<path d="M50 {y(fill)}H650" stroke="#ddd"/>')
        parts.append(f'<text x="44" y="{y(fill) + 4}" text-anchor="end">{fill}%</text>')
    for seconds in range(0, int(end) + 1, 10 * math.ceil(end / 100)):
        parts.append(f'<text x="{x(seconds)}" y="310" text-anchor="middle">{seconds} s</text>')
    for phase in result["phases"][1:]:
        parts.append(f'<path d="M{x(phase["began"])} 32V290" stroke="#777" stroke-dasharray="4"/>')
        parts.append(f'<text x="{x(phase["began"]) + 5}" y="42">{phase["name"]}</text>')
    for index, colour in enumerate(COLOURS):
        osd = str(index)
        points = " ".join(f"{x(at['seconds'])},{y(at['fills'][osd])}" for at in samples if osd in at["fills"])
        parts.append(f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="2"/>')
        parts.append(f'<text x="662" y="{60 + 18 * index}" fill="{colour}" font-weight="bold">osd.{osd}</text>')
    opening = '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 720 330" font-family="sans-serif" font-size="12">'
    return "\n".join([opening, *parts, "</svg>\n"])
