"""Which assumed constants move a result, judged from the rows of `sweep --assumed`."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations

from tcamlab.testbed.results.data import Row, Run
from tcamlab.testbed.results.intervals import INTERVAL

_SIGNIFICANT_RATIO = 1.1
"""The ratio above which a result counts as moved, or two results count as ranked."""


def conclude(run: Run, headline: Sequence[str]) -> list[Row]:
    """Return a row on each assumed constant's effect, with those that matter most first."""
    measured = [column for column in run.columns if column + INTERVAL in run.columns]
    columns = [each for each in headline if each in measured] or measured[:1]
    apart = [column for column in run.varied if column not in ("constant", "factor")]
    tables: dict[tuple[str, float], dict[str, Row]] = {}
    for row in run.rows:
        label = " ".join(str(row[column]) for column in apart)
        tables.setdefault((row["constant"], row["factor"]), {})[label] = row
    base, found = tables.pop(("none", 1), {}), dict[str, list[tuple[float, str, list[str]]]]()
    for (constant, factor), rows in tables.items():
        changes = [
            (_ratio(base[label].get(column), row.get(column)), f"{column} {label}".strip())
            for label, row in rows.items()
            if label in base
            for column in columns
        ]
        ratio, where = max(changes, key=lambda each: abs(math.log(each[0])), default=(1, ""))
        swaps = [f"{each} at {factor:g} times" for each in _swaps(base, base | rows, columns)]
        found.setdefault(constant, []).append((ratio, f"{where} at {factor:g} times", swaps))
    conclusions = []
    for constant, tries in found.items():
        ratio, where, _ = max(tries, key=lambda each: abs(math.log(each[0])))
        swaps = [swap for *_, swaps in tries for swap in swaps]
        moves = max(ratio, 1 / ratio) > _SIGNIFICANT_RATIO
        conclusions.append(
            {
                "constant": constant,
                "moves_result": moves,
                "changes_ranking": bool(swaps),
                "largest_change_percent": round(100 * (ratio - 1), 1),
                "in": where if ratio != 1 else "",
                "swapped": "; ".join(swaps[:3]) + ("; ..." if len(swaps) > 3 else ""),
            }
        )
    return sorted(
        conclusions, key=lambda r: (not r["changes_ranking"], -abs(r["largest_change_percent"]))
    )


def _swaps(before: dict[str, Row], after: dict[str, Row], columns: Sequence[str]) -> Iterator[str]:
    """Describe each pair of rows that were clearly in one order, and are clearly in the other."""
    for a, b in combinations(before, 2):
        for column in columns if before[a].get("profile") == before[b].get("profile") else ():
            ratios = [_ratio(rows[a].get(column), rows[b].get(column)) for rows in (before, after)]
            if max(ratios) > _SIGNIFICANT_RATIO and min(ratios) < 1 / _SIGNIFICANT_RATIO:
                yield f"{a} and {b} in {column}"


def _ratio(before: float | None, after: float | None) -> float:
    """Return `after / before`, limited to a thousandfold. An unknown figure counts as infinite."""
    if before == after:
        return 1
    first, second = (math.inf if each is None else abs(each) for each in (before, after))
    return min(1000, max(0.001, second / first if first else math.inf))
