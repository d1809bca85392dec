"""An area is a module with `measure(plan)`, whose JSON result feeds `tables`, `targets` and perhaps `chart`."""

from types import ModuleType

from . import block, failover, growth, placement, recovery, saturation, scale

AREAS: dict[str, ModuleType] = {
    "block": block,
    "failover": failover,
    "recovery": recovery,
    "saturation": saturation,
    "scale": scale,
    "growth": growth,
    "placement": placement,
}
