"""Judging whether the machine kept up with the model."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

KINDS = {
    "write": "writes",
    "punt": "punts",
    "data": "the data plane",
    "controller": "the controller",
    "source": "traffic and links",
}

Lags: TypeAlias = dict[str, list[Mapping[str, Any]]]
"""For each kind, the summaries of its `LagMeter`s."""

_MEAN_LIMITS_MS = 0.1, 2.0
"""The least and the most that the limit on a mean lag can be.

A mean above the second is as large as the delays being modelled. Dilation is asked for to do
better, so the limit falls with the factor, as far as the first. A p99's limit is five times that.
"""
_HARMLESS = 0.05
"""Between those limits, a lag may be this share of the shortest time that is reported."""
_FEWEST_SAMPLES = 20
_STOLEN_LIMIT = 0.05


class Lag(NamedTuple):
    """One kind of lag over all the switches, in model time."""

    samples: int
    histogram: Counter[float]
    """How many samples were late by each number of milliseconds."""

    @property
    def mean_ms(self) -> float:
        return sum(ms * count for ms, count in self.histogram.items()) / max(1, self.samples)

    @property
    def p99_ms(self) -> float:
        above = 0
        for ms, count in sorted(self.histogram.items(), reverse=True):
            if (above := above + count) > self.samples / 100:
                return ms
        return 0

    def plus(self, other: "Lag") -> "Lag":
        return Lag(self.samples + other.samples, self.histogram + other.histogram)

    def excess(self, dilation: float, finest_ms: float, tolerance_ms: float) -> float:
        """Return the lag as a multiple of its limit. Above 1, it spoils a result."""
        least, most = _MEAN_LIMITS_MS
        limit = max(least, tolerance_ms, most / dilation, min(most, _HARMLESS * finest_ms))
        return max(self.mean_ms, self.p99_ms / 5) / limit if self.samples >= _FEWEST_SAMPLES else 0


def since(before: Lags, now: Lags) -> dict[str, Lag]:
    """Return the lag of each kind between two readings of the meters.

    A switch that has restarted meanwhile has lost its meters, and with them some samples.
    """

    def total(meters: list[Mapping[str, Any]]) -> Lag:
        histogram: Counter[float] = Counter()
        for meter in meters:
            histogram.update(dict(meter["histogram"]))
        return Lag(sum(meter["count"] for meter in meters), histogram)

    found = {}
    for kind, meters in now.items():
        old, new = total(before.get(kind, [])), total(meters)
        late = new.histogram - old.histogram
        found[kind] = Lag(max(new.samples - old.samples, late.total()), late)
    return found


def lag_warnings(
    lags: Mapping[str, Lag], dilation: float, finest_ms: float = 0, tolerance_ms: float = 0
) -> list[str]:
    """Return a warning for each kind of lag that is above its limit."""
    return [
        f"the machine did not keep up: {KINDS[kind]} ran {lag.mean_ms:,.2f} ms behind the model on "
        f"average and {lag.p99_ms:,.1f} ms at the 99th percentile, so timings read too long"
        for kind, lag in lags.items()
        if lag.excess(dilation, finest_ms, tolerance_ms) > 1
    ]


def processor_ticks() -> tuple[int, int]:
    """Return the processor time that a hypervisor has taken since boot, and the time in all."""
    try:
        ticks = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    except OSError:
        return 0, 0
    return ticks[-1], sum(ticks)


def steal_warnings(before: tuple[int, int], after: tuple[int, int]) -> list[str]:
    """Warn if a hypervisor took the processors, the likeliest cause of lag on an idle machine."""
    share = (after[0] - before[0]) / max(1, after[1] - before[1])
    if share <= _STOLEN_LIMIT:
        return []
    return [f"the hypervisor took {share:.0%} of the processors' time, so timings read too long"]
