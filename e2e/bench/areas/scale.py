"""throughput and CPU per operation with 2, 9 and 16 OSDs and 1 to 16 clients"""

from .. import clusters, fio
from ..harness import Json, Plan, median, number, say, settle, table

OSDS = (2, 9, 16)
CLIENTS = (1, 4, 16)
VOLUME_MIB = 128
WORKLOADS = (fio.Workload("write", "randwrite", 4, 16), fio.Workload("read", "randread", 4, 16))


def measure(plan: Plan) -> Json:
    rows: list[Json] = []
    for osds in OSDS:
        with clusters.cuttle(plan.scratch, f"--osds={osds}") as cluster:
            volumes = [cluster.volume(f"bench{index}", VOLUME_MIB) for index in range(max(CLIENTS))]
            fio.fill(*volumes)
            replicas = cluster.ask("pool", "list")[0]["replicas"]
            for clients in CLIENTS:
                row: Json = {"osds": osds, "replicas": replicas, "clients": clients, "write": [], "read": []}
                for workload in WORKLOADS * plan.rounds:
                    settle(cluster.pids())
                    seconds = max(1, plan.seconds // 2)
                    row[workload.name].append(fio.measure(workload, volumes[:clients], seconds, cluster.pids()))
                say(f"{osds} OSDs, {clients} clients: {number(median(row['write'], 'iops'))} writes a second")
                rows.append(row)
    return {"rows": rows}


def tables(result: Json) -> str:
    rows = (
        [str(row[key]) for key in ("osds", "replicas", "clients")]
        + [number(median(row[kind], key)) for kind in ("write", "read") for key in ("iops", "cpu_us")]
        for row in result["rows"]
    )
    return table(["OSDs", "Replicas", "Clients", "Writes/s", "CPU, µs", "Reads/s", "CPU, µs"], rows)


def targets(result: Json) -> dict[str, bool]:
    return {"every size of cluster serves every number of clients": len(result["rows"]) == len(OSDS) * len(CLIENTS)}
