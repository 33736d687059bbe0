"""Findings of full tables and dropped punts, with the size or rate that would have sufficed."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from tcamlab.core.model.profile import PuntQueue
from tcamlab.core.rules import Op, RuleKey
from tcamlab.testbed.check.finding import Finding, counted
from tcamlab.testbed.check.record import LoadedProgram, Record, RecordedEvent, change_of, describe

_TCAM, _QUEUE = "the TCAM", "the write queue"
_FULL = "RESOURCE_EXHAUSTED"


@dataclass
class _Refusals:
    """The updates that one full resource refused: the first, the time of the last, and how many."""

    first: RecordedEvent
    last: float = 0
    count: int = 0


def refusals(record: Record) -> Iterator[Finding]:
    """Yield a `table-full` finding for each TCAM, table or write queue that refused updates."""
    for name in record.switches:
        loaded, found = None, dict[str, _Refusals]()
        wanted: dict[str, set[RuleKey]] = defaultdict(set)
        most: Counter[str] = Counter()
        for event in record.each("program", "update", "expiry", switch=name):
            if event["event"] == "program":
                loaded, wanted = record.loaded(event), defaultdict(set)
                continue
            error, resource = event.get("error", ""), _resource(event, loaded)
            if is_full := error.startswith(_FULL):
                seen = found.setdefault(resource, _Refusals(event))
                seen.last, seen.count = event["acknowledged"], seen.count + 1
            if "value" in event and (change := change_of(event)).op is Op.DELETE:
                wanted[resource].discard(change.rule.key)
            elif "value" in event and (is_full or not error):
                wanted[resource].add(change.rule.key)
                most[resource] = max(most[resource], len(wanted[resource]))
        for resource, seen in found.items() if loaded else ():
            assert loaded is not None
            yield _table_full(record, name, loaded, resource, seen, most[resource])


def _resource(event: RecordedEvent, loaded: LoadedProgram | None) -> str:
    """Name what an event uses up, or found full: the write queue, the TCAM or its own table."""
    if _QUEUE in event.get("error", ""):
        return _QUEUE
    name = event.get("table") or event["entity"]
    is_own = not loaded or loaded.memories.get(name) != "tcam"
    return f"table {name}" if is_own or "the table is full" in event.get("error", "") else _TCAM


def _table_full(
    record: Record, switch: str, loaded: LoadedProgram, resource: str, seen: _Refusals, needed: int
) -> Finding:
    first = seen.first
    if resource == _QUEUE:
        depth = loaded.profile.tcam.write_queue
        remedy = (
            f"Keep fewer than {depth or 'that many'} updates waiting, and send refused ones again."
        )
    else:
        remedy = "Delete or expire rules sooner, or merge them."
        if needed:
            remedy += f" {needed:,} entries would have done."
    return Finding(
        "table-full",
        loaded.profile.name,
        switch,
        f"{counted(seen.count, 'update')} found {resource} full.",
        f"From {record.at(first['t'])} to {record.at(seen.last)}. The first was "
        f"`{describe(first, loaded)}`: {first['error'].partition(': ')[2]}.",
        remedy,
        first["t"] - record.origin,
        seen.last - record.origin,
        1000 * (seen.last - first["t"]),
        seen.count,
    )


def punt_drops(record: Record) -> Iterator[Finding]:
    """Yield a `punt-drops` finding for each punt queue that overflowed."""
    for name in record.switches:
        arrivals: dict[str, list[float]] = defaultdict(list)
        drops: dict[str, list[float]] = defaultdict(list)
        for event in record.each("punt", "drop", switch=name):
            if event.get("cause", "punt_queue") == "punt_queue":
                arrivals[event.get("class", "")].append(event.get("arrived") or event["t"])
                if "cause" in event:
                    drops[event.get("class", "")].append(event["t"])
        program = record.first("program", name) if drops else None
        for lane, times in drops.items() if program else ():
            profile = record.loaded(program or {}).profile
            queue = profile.punt.classes.get(lane, profile.punt)
            rate, has = _rate_needed(sorted(arrivals[lane]), queue), queue.packets_per_s or math.inf
            enough = (
                f"{rate:,.0f} a second"
                if rate > has
                else f"A queue of {(queue.queue or 0) + len(times):,}"
            )
            punts = counted(len(arrivals[lane]), f"{lane} punt".strip())
            yield Finding(
                "punt-drops",
                profile.name,
                name,
                f"{len(times):,} of {punts} were dropped.",
                f"From {record.at(times[0])} to {record.at(times[-1])}, the queue of "
                f"{queue.queue or 0:,} was full. The channel carries {has:,.0f} a second.",
                "Install a flow's rule at its first packet, or ahead of time, and drop or meter "
                f"the rest in the data plane. {enough} would have done.",
                times[0] - record.origin,
                times[-1] - record.origin,
                1000 * (times[-1] - times[0]),
                len(times),
            )


def _rate_needed(arrivals: Sequence[float], queue: PuntQueue) -> float:
    """Return the lowest punt rate at which this queue and burst would have dropped nothing."""

    def holds(rate: float) -> bool:
        waiting, last = 0.0, arrivals[0]
        for at in arrivals:
            waiting, last = max(0, waiting - rate * (at - last)) + 1, at
            if waiting > (queue.queue or math.inf) + queue.burst:
                return False
        return True

    low, high = 1.0, 1e9
    while high > 1.01 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def other_refusals(record: Record) -> Iterator[str]:
    """Yield one warning if any updates failed for a reason other than lack of room.

    They are not a finding, since a controller may expect them. But many controllers stop at the
    first.
    """
    first, count = None, 0
    for event in record.each("update"):
        harmless = (_FULL, "NOT_FOUND") if event["op"] == "delete" else _FULL
        if not event.get("error", _FULL).startswith(harmless):
            first, count = first or event, count + 1
    if first:
        loaded = record.loaded(each) if (each := record.first("program", first["switch"])) else None
        where = f" on {loaded.profile.name}" if loaded else ""
        yield (
            f"{counted(count, 'update')} failed{where}, "
            f"first {first['switch']}'s `{describe(first, loaded)}` at {record.at(first['t'])}: "
            f"{first['error']}"
        )
