"""Measuring lag: how late the emulator runs against its own model."""

import math
from collections import Counter
from typing import Any

_FINEST_S = 1e-6
_STEP = math.log(1.05)


class LagMeter:
    """A histogram of lateness in steps of 5%, so that it stays small however long a run is."""

    def __init__(self) -> None:
        self._bins: Counter[int] = Counter()
        self._count = 0
        self._total = self._worst = 0.0

    def record(self, seconds: float, times: int = 1) -> None:
        """Count `times` events that were each `seconds` late."""
        self._count += times
        if seconds > _FINEST_S:
            self._bins[math.ceil(math.log(seconds / _FINEST_S) / _STEP)] += times
            self._total += seconds * times
            self._worst = max(self._worst, seconds)

    def summary(self) -> dict[str, Any]:
        """Return the count, mean, 99th percentile, maximum and histogram, in milliseconds."""
        return {
            "count": self._count,
            "mean_ms": 1000 * self._total / max(self._count, 1),
            "p99_ms": 1000 * self._p99(),
            "max_ms": 1000 * self._worst,
            "histogram": [[1000 * _upper_edge(step), n] for step, n in sorted(self._bins.items())],
        }

    def _p99(self) -> float:
        above = 0
        for step, samples in sorted(self._bins.items(), reverse=True):
            above += samples
            if above > self._count / 100:
                return min(_upper_edge(step), self._worst)
        return 0.0


def _upper_edge(step: int) -> float:
    """Return the upper edge of a histogram bin, in seconds."""
    return _FINEST_S * math.exp(step * _STEP)
