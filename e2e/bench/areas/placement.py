"""balance, data movement and map increments on maps of 100 and 10,000 OSDs"""

import json

from ..harness import REPOSITORY, Json, Plan, number, run, table


def measure(_: Plan) -> Json:
    manifest = f"--manifest-path={REPOSITORY}/Cargo.toml"
    # The whole workspace's features are those of the release binaries, so nothing is compiled twice.
    build = ["cargo", "build", "--release", "--locked", manifest, "--workspace", "--example=balance"]
    artifacts = (json.loads(line) for line in run(*build, "--message-format=json", timeout=3600).splitlines())
    lines = run(next(artifact["executable"] for artifact in artifacts if artifact.get("executable")), timeout=3600)
    return {"maps": [json.loads(line) for line in lines.splitlines()]}


def tables(result: Json) -> str:
    rows = {
        "PGs": lambda at: f"{at['pgs']:,}",
        "The fullest OSD over its share, by CRUSH alone": lambda at: f"{at['crush_fullest_percent_over']:.1f}%",
        "The same, balanced": lambda at: f"{at['fullest_percent_over']:.1f}%",
        "The same, in PGs": lambda at: number(at["fullest_pgs_over"]),
        "Moved for a new host, against the minimum": lambda at: f"{at['moved_over_minimum']:.2f}x",
        "An increment": lambda at: f"{at['increment_bytes']:,} B",
        "The whole map": lambda at: f"{at['map_bytes']:,} B",
    }
    titles = ["Mixed weights", *(f"{at['osds']:,} OSDs" for at in result["maps"])]
    return table(titles, ([label, *map(cell, result["maps"])] for label, cell in rows.items()))


def targets(result: Json) -> dict[str, bool]:
    maps = result["maps"]
    return {
        "the fullest OSD is within 2% or one PG of its share": all(
            at["fullest_percent_over"] <= 2 or at["fullest_pgs_over"] <= 1 for at in maps
        ),
        "a new host moves at most 1.1x the minimum": all(at["moved_over_minimum"] <= 1.1 for at in maps),
        "an increment does not grow with the cluster": maps[-1]["increment_bytes"] <= 2 * maps[0]["increment_bytes"],
    }
