"""Judging whether the machine kept up with the model."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

MEAN_LIMIT_MS = 2.0
"""A mean lag above this is as large as the delays being modelled."""

P99_LIMIT_MS = 20.0
_FEWEST_SAMPLES = 20
_STOLEN_LIMIT = 0.05


def worst_lag(stats: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, float]]:
    """For writes and for punts: the mean over all switches, and the worst p99 and maximum."""
    worst = {}
    for kind in ("write", "punt"):
        meters = [each[f"{kind}_lag"] for each in stats.values() if f"{kind}_lag" in each]
        if count := sum(meter["count"] for meter in meters):
            worst[kind] = {
                "count": count,
                "mean_ms": sum(meter["mean_ms"] * meter["count"] for meter in meters) / count,
                "p99_ms": max(meter["p99_ms"] for meter in meters),
                "max_ms": max(meter["max_ms"] for meter in meters),
            }
    return worst


def lag_warnings(stats: Mapping[str, Mapping[str, Any]]) -> list[str]:
    return [
        f"the machine did not keep up: {kind}s ran {lag['mean_ms']:.1f} ms behind the model on "
        f"average and {lag['p99_ms']:.1f} ms at the 99th percentile, so timings read too long"
        for kind, lag in worst_lag(stats).items()
        if lag["count"] >= _FEWEST_SAMPLES
        and (lag["mean_ms"] > MEAN_LIMIT_MS or lag["p99_ms"] > P99_LIMIT_MS)
    ]


def processor_ticks() -> tuple[int, int]:
    """The processor time that a hypervisor has taken since boot, and the time in all."""
    try:
        ticks = [int(field) for field in Path("/proc/stat").read_text().split()[1:9]]
    except OSError:
        return 0, 0
    return ticks[-1], sum(ticks)


def steal_warnings(before: tuple[int, int], after: tuple[int, int]) -> list[str]:
    """Stolen time delays packets and the controller too, which lag does not show."""
    share = (after[0] - before[0]) / max(1, after[1] - before[1])
    if share <= _STOLEN_LIMIT:
        return []
    return [f"the hypervisor took {share:.0%} of the processors' time, so timings read too long"]
