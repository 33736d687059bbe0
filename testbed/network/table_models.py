"""Describing, in words, which memory the hardware model gives each of a program's tables."""

from collections.abc import Mapping
from typing import Any

_MODELS = {"tcam": "TCAM", "exact": "exact match", "lpm": "LPM"}


def describe_table_models(
    stats: Mapping[str, Mapping[str, Any]], *, with_counts: bool = False
) -> list[str]:
    """Return lines that say how each switch's tables are modelled, with any warnings.

    `stats` has each switch's statistics. Switches with equal lines share one.
    """
    lines: dict[str, list[str]] = {}
    for name, switch in stats.items():
        tables = [
            f"{table} as {_MODELS[each['model']]}"
            + (f" ({each['entries']:,})" if with_counts else "")
            for table, each in switch.get("tables", {}).items()
        ]
        said = [f"tables of {{}}: {', '.join(tables)}"] if tables else []
        for line in (*said, *(f"warning: {{}}: {each}" for each in switch.get("warnings", ()))):
            lines.setdefault(line, []).append(name)
    return [
        line.replace("{}", "every switch" if 1 < len(names) == len(stats) else " ".join(names), 1)
        for line, names in lines.items()
    ]
