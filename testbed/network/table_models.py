"""Which of a program's tables the hardware model takes for what, in words."""

from collections.abc import Mapping
from typing import Any

_MODELS = {"tcam": "TCAM", "exact": "exact match", "lpm": "LPM"}


def modelling(stats: Mapping[str, Mapping[str, Any]], *, with_counts: bool = False) -> list[str]:
    """With the warnings about that, from each switch's statistics. Equal lines are joined."""
    lines: dict[str, list[str]] = {}
    for name, switch in stats.items():
        tables = [
            f"{table} as {_MODELS[each['model']]}" + f" ({each['entries']:,})" * with_counts
            for table, each in switch.get("tables", {}).items()
        ]
        said = [f"tables of {{}}: {', '.join(tables)}"] * bool(tables)
        for line in (*said, *(f"warning: {{}}: {each}" for each in switch.get("warnings", ()))):
            lines.setdefault(line, []).append(name)
    return [
        line.replace("{}", "every switch" if 1 < len(names) == len(stats) else " ".join(names), 1)
        for line, names in lines.items()
    ]
