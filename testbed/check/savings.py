"""Findings of slow writes: the time that writing differently would save, by the cost model.

Only Writes that follow each other closely are regrouped: with a pause between two, the controller
may not have known the second when it sent the first.
"""

import math
from bisect import bisect_left
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from tcamlab.core.model.cost import SwitchModel, cheapest_order
from tcamlab.core.rules import Change, Op, Rule, RuleKey
from tcamlab.testbed.check.finding import Finding, Kind, counted, span
from tcamlab.testbed.check.record import LoadedProgram, Record, RecordedEvent, change_of

LEAST_S, LEAST_SHARE = 0.1, 0.25
"""The least saving to report: in seconds for a switch, and as a share of each burst counted."""
_BURST_GAP_S = 0.02
_SMALL_WRITE, _LONG_BURST = 8, 20
"""The most updates in a small Write, and the fewest Writes in a burst worth merging."""


@dataclass
class _Tally:
    """The totals behind one kind of finding at one switch."""

    took: float = 0
    saved: float = 0
    count: int = 0
    extra: int = 0
    worst: tuple[float, float, float] = 0, 0, 0
    """The saving, start and end of the burst with the largest saving."""


@dataclass
class _Burst:
    """Writes that follow each other with no pause longer than `_BURST_GAP_S`."""

    start: float = math.inf
    end: float = -math.inf
    writes: int = 0
    updates: int = 0
    idle: float = 0
    """The total seconds between one Write's answer and the next one's arrival."""


@dataclass
class _InsertRun:
    """Consecutive inserts that could have been written in another order."""

    rules: list[Rule] = field(default_factory=list)
    took: float = 0
    displaced: int = 0
    start: float = 0
    end: float = 0


class _SwitchSavings:
    """Reads one switch's events under one program, and adds the possible savings to `tallies`."""

    def __init__(
        self, loaded: LoadedProgram, punts: Sequence[float], tallies: dict[Kind, _Tally]
    ) -> None:
        self.loaded = loaded
        self._punts = punts
        self._tallies = tallies
        self._model: SwitchModel = loaded.new_model()
        self._order = cheapest_order(loaded.profile)
        self._held: set[RuleKey] = set()
        self._burst, self._run = _Burst(), _InsertRun()
        self._polls: deque[RecordedEvent] = deque()
        self._is_after_pause = False

    def add(self, event: RecordedEvent) -> None:
        if event["event"] == "write":
            self._write(event)
        elif event["event"] == "poll":
            self._polls.append(event)
        elif "table" in event and "error" not in event and not self.loaded.shadow:
            self._change(event, change_of(event))

    def finish(self) -> None:
        self._end_run()
        self._end_burst()

    def _write(self, event: RecordedEvent) -> None:
        pause = event["t"] - self._burst.end
        if self._polls:  # the controller may have waited for one in between
            poll = self._polls[-1]
            before, seconds = poll["start"] - self._burst.end, poll["cost_ms"] / 1000
            if 0 <= before <= _BURST_GAP_S and before + seconds <= pause + 1e-5:
                pause -= seconds
        self._is_after_pause = pause > _BURST_GAP_S
        if self._is_after_pause:
            self._end_burst()
        burst = self._burst
        burst.idle += max(0, pause) if burst.writes else 0
        burst.start, burst.end = min(burst.start, event["t"]), max(burst.end, event["acknowledged"])
        burst.writes, burst.updates = burst.writes + 1, burst.updates + event["updates"]

    def _change(self, event: RecordedEvent, change: Change) -> None:
        op, rule, model, run = change.op, change.rule, self._model, self._run
        if not model.in_tcam(rule) or (op is Op.INSERT) == (rule.key in self._held):
            return
        if op is Op.MODIFY:
            self._modify(event, rule)
        elif op is Op.DELETE:
            self._end_run()
            self._held.remove(rule.key)
            model.apply(op, rule)
        else:
            # Priorities that keep moving the costly way are one run, whatever the pauses.
            is_wrong_order = run.rules and self._order * (run.rules[-1].rank - rule.rank) > 0
            if self._is_after_pause and not is_wrong_order:
                self._end_run()
            run, self._is_after_pause = self._run, False
            run.start, run.end = run.start if run.rules else event["t"], event["acknowledged"]
            run.took += event["cost_ms"] / 1000
            run.displaced += event["displaced"]
            run.rules.append(rule)
            self._held.add(rule.key)

    def _modify(self, event: RecordedEvent, rule: Rule) -> None:
        """Count the saving from replacing a modify with an insert beside it and a delete."""
        self._end_run()
        model, took = self._model, event["cost_ms"] / 1000
        if rule.priority:
            beside = rule._replace(priority=max(1, rule.priority + (self._order or 1)))
            other = model.cost(Op.INSERT, beside) + model.cost(Op.DELETE, rule)
            self._count("slow-modify", took, took - other, event["t"], event["acknowledged"])

    def _end_run(self) -> None:
        run, self._run, best = self._run, _InsertRun(), 0.0
        for rule in sorted(run.rules, key=lambda rule: self._order * rule.rank):
            best += self._model.cost(Op.INSERT, rule)
            self._model.apply(Op.INSERT, rule)
        saved, count = run.took - best, len(run.rules)
        self._count("displacement", run.took, saved, run.start, run.end, count, run.displaced)

    def _end_burst(self) -> None:
        burst, self._burst = self._burst, _Burst()
        took, polled, polls = burst.end - burst.start, 0.0, 0
        while burst.writes and self._polls and self._polls[0]["start"] < burst.end:
            start, seconds = self._polls[0]["start"], self._polls[0]["cost_ms"] / 1000
            overlap = max(0, min(start + seconds, burst.end) - max(start, burst.start))
            polled, polls = polled + overlap, polls + bool(overlap)
            self._polls.popleft()
        self._count("polling", took, polled, burst.start, burst.end, polls, burst.updates)
        requests = (burst.writes - 1) * self.loaded.profile.write.request_ms / 1000
        asked = bisect_left(self._punts, burst.end) - bisect_left(
            self._punts, burst.start - _BURST_GAP_S
        )
        is_reactive = burst.idle > requests / 10 and 2 * asked >= burst.writes
        is_many_small = burst.writes >= _LONG_BURST and burst.updates <= _SMALL_WRITE * burst.writes
        if requests > 0 and is_many_small and not is_reactive:
            saved = requests + burst.idle
            when = burst.start, burst.end
            self._count("small-writes", took, saved, *when, burst.writes, burst.updates)

    def _count(
        self,
        kind: Kind,
        took: float,
        saved: float,
        start: float,
        end: float,
        count: int = 1,
        extra: int = 0,
    ) -> None:
        if saved > 0 and saved >= LEAST_SHARE * took:
            tally = self._tallies[kind]
            tally.took, tally.saved = tally.took + took, tally.saved + saved
            tally.count, tally.extra = tally.count + count, tally.extra + extra
            tally.worst = max(tally.worst, (saved, start, end))


def savings(record: Record, punts: Sequence[float]) -> Iterator[Finding]:
    """Yield a finding for each way in which a switch's writes could have been quicker.

    `punts` has the time of every punt in the record, in order.
    """
    for name in record.switches:
        tallies: dict[Kind, _Tally] = defaultdict(_Tally)
        switch = None
        for event in record.each("program", "write", "update", "expiry", "poll", switch=name):
            if event["event"] == "program":
                if switch:
                    switch.finish()
                switch = _SwitchSavings(record.loaded(event), punts, tallies)
            elif switch:
                switch.add(event)
        if switch:
            switch.finish()
            for kind, tally in tallies.items():
                if tally.saved >= LEAST_S:
                    yield _finding(record, name, switch.loaded, kind, tally)


def _finding(
    record: Record, switch: str, loaded: LoadedProgram, kind: Kind, tally: _Tally
) -> Finding:
    profile, count, (_, start, end) = loaded.profile, tally.count, tally.worst
    took = f"took {span(tally.took)}, and would take {span(tally.took - tally.saved)}"
    is_rising = cheapest_order(profile) > 0
    if kind == "displacement":
        order = "rising" if is_rising else "falling"
        cost = f"{counted(count, 'insert')} {took} in {order} priority"
        evidence = f"They displaced {counted(tally.extra, 'rule')}"
        remedy = f"Insert in {order} priority, or give rules that do not overlap one priority."
        if profile.tcam.first_group and not is_rising:
            remedy += " This firmware sorts all that waits, so send one priority at a time."
    elif kind == "slow-modify":
        cost = f"{count:,} modifies {took} as an insert and a delete each"
        evidence = "A modify takes longer here, the more entries the TCAM holds"
        side = "below" if cheapest_order(profile) < 0 else "above"
        remedy = f"Insert the new rule one priority {side} the old one, and then delete the old."
    elif kind == "small-writes":
        cost = f"{counted(tally.extra, 'update')} in {count:,} Writes {took} in one for each burst"
        evidence = f"Each Write costs {profile.write.request_ms:g} ms, besides its round trip"
        remedy = "Send the updates that are ready together in one Write."
    else:
        cost = f"{counted(tally.extra, 'update')} {took} without {counted(count, 'counter read')}"
        evidence = f"Each counter read takes {profile.tcam.poll_ms_per_entry:g} ms from the writes"
        remedy = "Hold counter reads back while writes wait, or read fewer entries."
    evidence += f"; the worst stretch ran from {record.at(start)} to {record.at(end)}."
    times = start - record.origin, end - record.origin
    return Finding(
        kind,
        profile.name,
        switch,
        f"{cost}.",
        evidence,
        remedy,
        *times,
        1000 * tally.took,
        0,
        1000 * tally.saved,
    )
