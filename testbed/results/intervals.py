"""Summarising a sweep's rows: the mean over seeds, and its confidence interval."""

import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist, fmean, stdev

from tcamlab.testbed.results.data import Row, Run
from tcamlab.testbed.results.plots import Plot

INTERVAL = "_ci95"
_SMALL_SAMPLES = {1: 12.706, 2: 4.303, 3: 3.182, 4: 2.776}
_MAX_PLOTS = 4


def summarise(rows: Sequence[Row]) -> Row:
    """Merge one case's rows into their means, each with the half-width of its 95% interval."""
    summary: Row = {}
    for column in dict.fromkeys(column for row in rows for column in row):
        values = [row[column] for row in rows if row.get(column) is not None]
        if column == "spoiled":
            summary[column] = any(values)
            continue
        if not values or column.startswith("published") or isinstance(values[0], str | bool):
            summary[column] = values[0] if values else None
            continue
        if column.startswith("setup_") and len(values) < len(rows):
            # The unknown values are the worst ones, so a mean of the rest would mislead.
            summary[column] = summary[column + INTERVAL] = None
            continue
        summary[column], count = fmean(values), len(values)
        spread = _t_quantile(count - 1) * stdev(values) / math.sqrt(count) if count > 1 else None
        summary[column + INTERVAL] = spread
    return summary


def _t_quantile(freedom: int) -> float:
    """Return the 97.5th percentile of Student's t, from a table or a series good to 0.1%."""
    z = NormalDist().inv_cdf(0.975)
    terms = (
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
    )
    return _SMALL_SAMPLES.get(freedom) or z + sum(t / freedom**n for n, t in enumerate(terms, 1))


def plots(run: Run) -> Iterator[Plot]:
    """Yield bar charts, with intervals, of the first few measured columns."""
    measured = [column for column in run.columns if column + INTERVAL in run.columns]
    for column in measured[:_MAX_PLOTS]:
        rows = [row for row in run.rows if row.get(column) is not None]
        bars = [(run.label(row), row[column + INTERVAL] or 0, row[column]) for row in rows]
        yield Plot(column, f"{column}, with 95% intervals", "bars", {column: bars} if bars else {})
