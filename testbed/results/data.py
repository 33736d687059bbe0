"""The data of a run: its rows and samples, and simple statistics over them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

FORMAT = 1

Row: TypeAlias = dict[str, Any]
"""A flat mapping from column to value. A column's name ends with its unit."""


@dataclass
class Result:
    """The outcome of one case of an experiment."""

    row: Row
    samples: dict[str, list[Row]] = field(default_factory=dict)
    """Raw measurements, by the name of their table."""
    warnings: list[str] = field(default_factory=list)


@dataclass
class Run:
    """All the results of one run of an experiment, with the settings that produced them."""

    experiment: str
    settings: dict[str, Any]
    varied: list[str]
    """The columns that tell one row from another."""
    versions: dict[str, str]
    status: str = "unfinished"
    rows: list[Row] = field(default_factory=list)
    samples: dict[str, list[Row]] = field(default_factory=dict)
    """Raw measurements by table. Each sample's `row` is the index of the row it belongs to."""
    warnings: list[str] = field(default_factory=list)
    conclusions: list[Row] = field(default_factory=list)
    """A short table derived from the rows whenever a report is made. It is not stored."""

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for row in self.rows for column in row))

    def unspoiled(self) -> "Run":
        """Return the run without the rows that lag spoiled, which must not be drawn as good."""
        kept = [index for index, row in enumerate(self.rows) if not row.get("spoiled")]
        if len(kept) == len(self.rows):
            return self
        places = {index: place for place, index in enumerate(kept)}
        samples = {
            table: [{**each, "row": places[each["row"]]} for each in found if each["row"] in places]
            for table, found in self.samples.items()
        }
        return replace(self, rows=[self.rows[index] for index in kept], samples=samples)

    def summary(self) -> dict[str, Any]:
        """Return the data that `--json` prints."""
        return {
            "format": FORMAT,
            "experiment": self.experiment,
            "settings": self.settings,
            "rows": self.rows,
            **({"conclusions": self.conclusions} if self.conclusions else {}),
            **({"warnings": self.warnings} if self.warnings else {}),
        }

    def label(self, row: Row, among: Iterable[Row] | None = None, omit: Sequence[str] = ()) -> str:
        """Return a short name for a row: the values that set it apart from the others."""
        others = list(self.rows if among is None else among)
        columns = [c for c in self.varied if c not in omit]
        telling = [c for c in columns if any(other.get(c) != row.get(c) for other in others)]
        return ", ".join(
            str(row[c]) if isinstance(row[c], str) else f"{c} {str(row[c]).lower()}"
            for c in telling or columns[:1]
        )

    def series(
        self, table: str, *columns: str, **wanted: object
    ) -> dict[str, list[tuple[float, ...]]]:
        """Return columns of a table of samples, by label, for the rows with `wanted` values."""
        chosen = {
            index: row
            for index, row in enumerate(self.rows)
            if all(row.get(column) == value for column, value in wanted.items())
        }
        labels = {index: self.label(row, chosen.values()) for index, row in chosen.items()}
        found: dict[str, list[tuple[float, ...]]] = {}
        for sample in self.samples.get(table, ()):
            values = tuple(sample[column] for column in columns)
            if sample["row"] in chosen and None not in values:
                found.setdefault(labels[sample["row"]], []).append(values)
        return found

    def bars(
        self, column: str, group: str, rows: Sequence[Row] | None = None
    ) -> dict[str, list[tuple[Any, float]]]:
        """Return (`group`, `column`) points, in a series for each mix of the other settings."""
        rows = self.rows if rows is None else rows
        found: dict[str, list[tuple[Any, float]]] = {}
        for row in rows:
            if row.get(column) is not None:
                label = self.label(row, rows, omit=[group])
                found.setdefault(label, []).append((row[group], row[column]))
        return found


def quantile(values: Iterable[float], fraction: float) -> float | None:
    """Return a quantile, interpolated between ranks, or None if there are no values."""
    ordered = sorted(values)
    if not ordered:
        return None
    rank = fraction * (len(ordered) - 1)
    low, high = ordered[math.floor(rank)], ordered[math.ceil(rank)]
    return low if low == high else low + (high - low) * (rank % 1)


def average(values: Sequence[float]) -> float | None:
    """Return the mean, or None if there are no values."""
    return math.fsum(values) / len(values) if values else None


def round_floats(row: Row) -> Row:
    """Round a row's floats to six decimals, to drop floating-point noise."""
    return {
        key: round(value, 6) if isinstance(value, float) else value for key, value in row.items()
    }
