"""Summarising a scenario's flows as its row, its samples and its warnings."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence

from tcamlab.testbed.results.data import Result, Row, quantile
from tcamlab.testbed.scenario.flows import UNEXPLAINED, TimedFlow

_MAX_NAMED = 8
_STILL_DOWN_S, _STILL_DOWN_GAPS = 0.5, 3


def summarise(
    flows: Sequence[TimedFlow], causes: Counter[str], peak_entries: int, fault_s: float
) -> Result:
    """Return a scenario's result: its flows' setup times, outages and losses.

    `causes` counts the lost packets by cause, and `fault_s` is the time of the first fault.
    """
    for flow in flows:
        flow.finish()
    samples = [_sample(flow, fault_s) for flow in flows]
    # A flow that never arrived has an infinite setup time, or is left out if it had no path.
    setups = [
        math.inf if sample["setup_ms"] is None else sample["setup_ms"]
        for flow, sample in zip(flows, samples, strict=True)
        if flow.first is not None or flow.cut_off_at is None or flow.cut_off_at > flow.ended
    ]
    outages = [each["outage_ms"] for each in samples if each["outage_ms"] is not None]
    row = {
        "setup_p99_ms": _percentile(setups, 0.99),
        "outage_ms": max(outages, default=None),
        "lost_fraction": sum(len(f.missing) for f in flows) / max(1, sum(f.sent for f in flows)),
        "peak_entries": peak_entries,
        "setup_median_ms": _percentile(setups, 0.5),
        "flows": len(flows),
        "interrupted": sum(each["restored_ms"] is not None for each in samples),
        "unreachable": sum(flow.cut_off_at is not None for flow in flows),
        "never_delivered": sum(flow.first is None for flow in flows),
        "total_outage_ms": math.fsum(each["total_outage_ms"] for each in samples),
    }
    drops = [{"cause": cause, "packets": count} for cause, count in sorted(causes.items())]
    return Result(row, {"flows": samples, "drops": drops}, list(_warnings(flows, row, causes)))


def _percentile(values: Sequence[float], fraction: float) -> float | None:
    found = quantile(values, fraction)
    return found if found is not None and math.isfinite(found) else None


def _sample(flow: TimedFlow, fault_s: float) -> Row:
    start, end = flow.longest
    came_back = bool(flow.outages and flow.missing) and end <= flow.latest
    return {
        "source": flow.source,
        "target": flow.target,
        "sent": flow.sent,
        "received": flow.received,
        "setup_ms": None if flow.first is None else 1000 * (flow.first - (flow.started or 0)),
        "outage_ms": None if flow.first is None else 1000 * (end - start),
        "restored_ms": 1000 * (end - fault_s) if came_back and end > fault_s else None,
        "unreachable": flow.cut_off_at is not None,
        "total_outage_ms": 1000 * math.fsum(end - start for start, end in flow.outages),
    }


def _warnings(flows: Sequence[TimedFlow], row: Row, causes: Counter[str]) -> Iterator[str]:
    if cut_off := [flow for flow in flows if flow.cut_off_at is not None]:
        yield f"the network is split, and {len(cut_off)} flows are unreachable: {_named(cut_off)}"
    if silent := [flow for flow in flows if flow.first is None]:
        unknown = ", so setup_p99_ms is unknown" if row["setup_p99_ms"] is None else ""
        yield f"{len(silent)} flows never delivered a packet{unknown}: {_named(silent)}"
    if stuck := sum(
        flow.cut_off_at is None
        and flow.first is not None
        and flow.ended - flow.latest > max(_STILL_DOWN_S, _STILL_DOWN_GAPS * flow.period)
        for flow in flows
    ):
        yield f"{stuck} flows were still down at the end, so the outage is at least this"
    if causes[UNEXPLAINED]:
        yield f"{causes[UNEXPLAINED]} packets were lost where nothing counted them"


def _named(flows: Sequence[TimedFlow]) -> str:
    names = " ".join(f"{flow.source}>{flow.target}" for flow in flows[:_MAX_NAMED])
    return f"{names} ..." if len(flows) > _MAX_NAMED else names
