"""the time to a first volume on Kubernetes, the cost of an idle install, and many claims at once"""

import json

from ..harness import REPOSITORY, Json, Plan, median, number, run, say, table

# Each figure's name, and the bound that it must stay under.
FIGURES = {
    "install_seconds": ("From `helm install` to a written claim, s", 60),
    "idle_mib": ("Memory of all idle pods, MiB", 400),
    "idle_percent": ("CPU of all idle pods, % of a core", 5),
    "idle_writes": ("Writes of the idle operator in 40 s", 1),
    "claims_seconds": ("Binding 200 claims, s", 30),
}


def measure(plan: Plan) -> Json:
    file, rounds = plan.scratch / "figures.json", []
    for _ in range(plan.rounds):
        # The first run builds Kubernetes.
        run(REPOSITORY / "e2e/bench/on-kubernetes", file, timeout=3600)
        rounds.append(json.loads(file.read_text()))
        say(str(rounds[-1]))
    return {"rounds": rounds}


def tables(result: Json) -> str:
    rows = ([name, number(median(result["rounds"], key))] for key, (name, _) in FIGURES.items())
    return table(["Three nodes", "Cuttle"], rows)


def targets(result: Json) -> dict[str, bool]:
    return {f"{name}: under {bound}": median(result["rounds"], key) < bound for key, (name, bound) in FIGURES.items()}
