"""Findings of black holes and loops, from following each flow's path after every write.

Packets lost at a failed link before the controller could know are not a finding, and nor are those
that a new flow loses.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from tcamlab.testbed.check.finding import Finding, Kind, counted, span
from tcamlab.testbed.check.record import Record, RecordedEvent, change_of, describe
from tcamlab.testbed.check.replay import PacketFate, Replay

_IN_FLIGHT_S = 0.003
_WHILE_DOWN_S = 0.1
"""How long a flow that was already down may be lost elsewhere without a finding."""
_FORGOTTEN_AFTER_S = 1.0
"""A flow that is down this long at the end, though a path exists, counts as forgotten."""
_LEAST_LOOP_S, _AFTER_FAULT_S = 0.005, 2


@dataclass
class _Flow:
    """A recorded flow, with the current fate of its packets, since when, and its cause."""

    source: str
    target: str
    start: float
    period: float
    packets: int
    lost: list[range] = field(default_factory=list)
    fate: PacketFate | None = None
    since: float = 0
    cause: RecordedEvent | None = None
    was_down: bool = False
    """True if a fault has cut the flow, and it has not been delivered since."""

    @property
    def end(self) -> float:
        return self.start + self.period * (self.packets - 1)

    def sent(self, start: float, end: float) -> range:
        """Return the sequence numbers of the packets sent between two times."""
        first, last = (math.ceil((t - self.start) / self.period) for t in (start, end))
        return range(max(0, first), min(self.packets, last))

    def lost_among(self, sent: range) -> int:
        """Count the lost packets in `sent`, ignoring those before the first delivery."""
        runs = (run for run in self.lost if run.start)
        return sum(len(range(max(r.start, sent.start), min(r.stop, sent.stop))) for r in runs)


class _Episode(NamedTuple):
    """A stretch of time in which one flow looped or was black-holed."""

    flow: _Flow
    fate: PacketFate
    start: float
    end: float
    began_with: RecordedEvent
    ended_with: RecordedEvent | None
    lost: int


class PathChecker:
    """Replays a record's writes and faults to find the flows that looped or were black-holed.

    Punts lost at the `overloaded` switches are left out: they belong to a `punt-drops` finding.
    """

    def __init__(self, record: Record, network: RecordedEvent, overloaded: set[str]) -> None:
        self._record = record
        self._replay = Replay(record, network)
        self._overloaded = overloaded
        self._faults = [each["t"] for each in record.each("fault")]
        self._flows = {
            e["flow"]: _Flow(e["source"], e["target"], e["t"], e["period_s"], e["packets"])
            for e in record.each("flow")
        }
        for event in record.each("loss"):
            lost, first = self._flows[event["flow"]].lost, event["first"]
            start = lost.pop().start if lost and lost[-1].stop == first else first
            lost.append(range(start, first + event["packets"]))
        self._flows_through: dict[str, dict[int, _Flow]] = defaultdict(dict)
        self._episodes: dict[tuple[Kind, str], list[_Episode]] = defaultdict(list)

    async def findings(self) -> list[Finding]:
        """Replay the record, and return at most one finding of each kind for each switch."""
        kinds = "flow", "program", "fault", "update", "expiry"
        for event in self._record.each(*kinds, by="effect"):
            if "error" not in event:
                if event["event"] != "flow":
                    await self._replay.apply(event)
                for flow in list(self._affected(event)):
                    self._follow(flow, event)
        for flow in self._flows.values():
            self._end_episode(flow, math.inf, None)
        return [self._finding(*key, episodes) for key, episodes in self._episodes.items()]

    def _affected(self, event: RecordedEvent) -> Iterator[_Flow]:
        """Yield the flows whose path this event may have changed."""
        if event["event"] == "flow":
            yield self._flows[event["flow"]]
        elif event["event"] == "fault":
            yield from {
                n: f for each in self._flows_through.values() for n, f in each.items()
            }.values()
        else:
            switch, rule = event["switch"], change_of(event).rule if "value" in event else None
            for flow in self._flows_through[switch].values():
                lookups = flow.fate.lookups[switch] if flow.fate else []
                if not rule or any(t == rule.table and rule.match.matches(k) for t, k in lookups):
                    yield flow

    def _follow(self, flow: _Flow, event: RecordedEvent) -> None:
        """Trace a flow again after an event, and start a new episode if its fate changed."""
        now = event.get("landed") or event["t"]
        for switch in flow.fate.lookups if flow.fate else ():
            self._flows_through[switch].pop(id(flow), None)
        fate = self._replay.fate_of(flow.source, flow.target)
        if flow.fate is None or fate[:2] != flow.fate[:2]:
            self._end_episode(flow, now, event)
            is_cut = event["event"] == "fault" or fate.kind == "cut"
            flow.was_down = fate.kind != "delivered" and (flow.was_down or is_cut)
            flow.since, flow.cause = now, event
        flow.fate = fate
        # After its last packet, a flow is followed only until its open episode ends.
        for switch in fate.lookups if now <= flow.end or fate.kind != "delivered" else ():
            self._flows_through[switch][id(flow)] = flow

    def _end_episode(self, flow: _Flow, now: float, event: RecordedEvent | None) -> None:
        """End a flow's current episode, and keep it if it counts as a loop or a black hole."""
        fate, cause, end = flow.fate, flow.cause, min(now, flow.end + flow.period)
        if not fate or not cause or fate.kind == "delivered" or flow.since > flow.end:
            return
        sent, seconds = flow.sent(flow.since - _IN_FLIGHT_S, end), end - flow.since
        episode = _Episode(flow, fate, flow.since, end, cause, event, flow.lost_among(sent))
        if fate.kind == "loop":
            if flow.sent(flow.since, end) or seconds >= _LEAST_LOOP_S:
                self._episodes["loop", min(fate.switches)].append(episode)
            return
        if not episode.lost or (fate.kind == "punted" and fate.switches[0] in self._overloaded):
            return
        if cause["event"] in ("fault", "flow") or (fate.kind == "cut" and flow.was_down):
            is_forgotten = (
                event is None and seconds >= _FORGOTTEN_AFTER_S and 2 * episode.lost > len(sent)
            )
            is_found = is_forgotten and self._replay.are_connected(flow.source, flow.target)
        elif cause["event"] == "expiry":  # near a fault, a missed packet has other ways to die
            is_found = not any(-_AFTER_FAULT_S < at - end < _WHILE_DOWN_S for at in self._faults)
        else:
            is_found = seconds >= _WHILE_DOWN_S or not flow.was_down
        if is_found:
            self._episodes["black-hole", fate.switches[0]].append(episode)

    def _finding(self, kind: Kind, switch: str, episodes: list[_Episode]) -> Finding:
        worst = max(episodes, key=lambda each: each.end - each.start)
        flows = counted(len({id(each.flow) for each in episodes}), "flow")
        lost, seconds = sum(each.lost for each in episodes), worst.end - worst.start
        began, ended = worst.began_with, worst.ended_with
        if kind == "loop":
            ring = " > ".join((*worst.fate.switches, worst.fate.switches[0]))
            cost = f"{flows} went round {ring} for up to {span(seconds)}"
            if lost:
                cost += f", and lost {counted(lost, 'packet')}"
        else:
            cost = f"{flows} that had been working lost {counted(lost, 'packet')} at {switch}, "
            cost += f"for up to {span(seconds)}"
        evidence = f"For {worst.flow.source} to {worst.flow.target}, it began {self._when(began)}. "
        evidence += (
            f"It ended {self._when(ended)}{self._why_late(ended)}." if ended else "It never ended."
        )
        loaded, origin = self._replay.loaded.get(switch), self._record.origin
        return Finding(
            kind,
            loaded.profile.name if loaded else "",
            switch,
            f"{cost}.",
            evidence,
            _remedy(began, ended),
            worst.start - origin,
            worst.end - origin,
            1000 * seconds,
            lost,
        )

    def _when(self, event: RecordedEvent) -> str:
        at, switch = self._record.at(event.get("landed") or event["t"]), event.get("switch")
        match event["event"]:
            case "flow":
                return f"at {at}, with the flow"
            case "fault":
                return f"at {at}, with {' '.join([event['do'], *event['nodes']])}"
            case "program":
                return f"at {at}, when a new program emptied {switch}'s tables"
        return (
            f"at {at}, with {switch}'s `{describe(event, self._replay.loaded.get(switch or ''))}`"
        )

    def _why_late(self, event: RecordedEvent) -> str:
        """Return a clause that says why the write that ended an episode came so late."""
        if event["event"] != "update":
            return ""
        if (behind := event["landed"] - event["acknowledged"]) > _IN_FLIGHT_S:
            return f", which landed {span(behind)} after it was acknowledged"
        start = event["t"] + event["wait_ms"] / 1000
        ahead = [
            each["op"]
            for each in self._record.each("update", switch=event["switch"], between=(0, start))
            if "error" not in each
            and event["t"] < each["t"] + (each["wait_ms"] + each["cost_ms"]) / 1000 <= start + 1e-5
            and each != event
        ]
        if not ahead:
            return f", which was sent at {self._record.at(event['t'])}"
        kind = "insert" if set(ahead) == {"insert"} else "update"
        return f", which waited {span(event['wait_ms'] / 1000)} behind {counted(len(ahead), kind)}"


def _remedy(began: RecordedEvent, ended: RecordedEvent | None) -> str:
    if began["event"] == "program":
        return "After a restart, read the switch's tables, and keep its program if it is the same."
    if began["event"] == "expiry":
        return "Send a missed packet back out once its rule is in, or use a longer idle timeout."
    if began["event"] != "update":
        return "Watch the ports over gNMI, and reroute the flows that a failure or a move has cut."
    if ended and ended.get("acknowledged", math.inf) < began["t"]:
        return (
            "This switch acknowledges a rule before its data plane has it. Wait out its bound, "
            "or probe the rule, before the next switch sends packets to it."
        )
    if began["op"] == "delete":
        return "Delete a rule only once what replaces it is in force, and no packet comes its way."
    return (
        "Write a new path from its far end back, and wait for each switch's acknowledgement "
        "before turning the one before it."
    )
