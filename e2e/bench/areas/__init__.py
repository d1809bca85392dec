"""An area is a module with `measure(plan)`, whose JSON result feeds `tables`, `targets` and perhaps `chart`."""

from types import ModuleType

from . import (
    block,
    clones,
    drive,
    erasure,
    failover,
    fs,
    growth,
    iscsi,
    kubernetes,
    limits,
    mds,
    objects,
    placement,
    recovery,
    s3,
    saturation,
    scale,
    steady,
    tenfold,
    tree,
)

AREAS: dict[str, ModuleType] = {
    "block": block,
    "steady": steady,
    "tenfold": tenfold,
    "erasure": erasure,
    "iscsi": iscsi,
    "clones": clones,
    "limits": limits,
    "fs": fs,
    "mds": mds,
    "objects": objects,
    "tree": tree,
    "drive": drive,
    "s3": s3,
    "failover": failover,
    "recovery": recovery,
    "saturation": saturation,
    "scale": scale,
    "growth": growth,
    "placement": placement,
    "kubernetes": kubernetes,
}
