"""Writing one switch's events to the record. Frequent ones skip the JSON encoder, for speed."""

import asyncio
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from finsy.proto import p4r

from tcamlab.core.errors import RpcError
from tcamlab.core.model.profile import Profile
from tcamlab.core.record import Recorder, as_json, origin
from tcamlab.core.rules import Action, Change, Op, Rule

_OPS = {int(op): op.name.lower() for op in Op}
_text = lru_cache(maxsize=1024)(as_json)


class UpdateTiming(NamedTuple):
    """The timing of one update of a Write, in seconds, and the rules that it displaced."""

    change: Change | None
    start: float
    cost: float
    displaced: int
    landed: float


class Journal:
    """The writer of one switch's events: programs, Writes, expiries, polls, punts and drops."""

    def __init__(self, recorder: Recorder, switch: str) -> None:
        self._recorder = recorder
        self._name = switch
        self._switch = f'"switch":{as_json(switch)}'
        self._time = asyncio.get_running_loop().time

    def program(
        self,
        config: p4r.ForwardingPipelineConfig,
        profile: Profile,
        memories: Mapping[str, str],
        *,
        shadow: bool,
    ) -> None:
        """Record that a program was loaded, with the profile and each table's kind of memory."""
        self._recorder.add(
            "program",
            switch=self._name,
            file=self._recorder.keep("program", config.SerializeToString()),
            profile=profile.model_dump(exclude={"basis", "description"}, exclude_defaults=True),
            tables=memories,
            shadow=shadow,
        )

    def write(
        self,
        request: p4r.WriteRequest,
        steps: Sequence[object],
        arrived: float,
        notes: Sequence[UpdateTiming | None],
        done: asyncio.Future[list[RpcError | None]],
    ) -> None:
        """Record a Write that has been answered: one line for it, then one for each update."""
        if done.cancelled():
            return
        results = done.result()
        head = f'"t":{arrived:.6f},{self._switch},"acknowledged":{self._time():.6f}'
        if made_at := origin.get():
            head += f',"file":{_text(made_at.file)},"line":{made_at.line}'
        lines = [f'{{"event":"write",{head},"updates":{len(steps)}}}\n']
        for place, (step, note, error) in enumerate(zip(steps, notes, results, strict=True)):
            if isinstance(change := note.change if note else step, Change):
                what = f'"op":"{_OPS[change.op]}",{_rule(change.rule)}'
            else:
                update = request.updates[place]
                what = f'"op":"{_OPS.get(update.type, "none")}",'
                what += f'"entity":"{update.entity.WhichOneof("entity")}"'
                if error is None:
                    what += f',"update":"{update.SerializeToString().hex()}"'
            if error or not note:
                how = f'"error":{as_json(str(error))}'
            else:
                how = (
                    f'"wait_ms":{1000 * (note.start - arrived):.4f},'
                    f'"cost_ms":{1000 * note.cost:.5f},'
                    f'"displaced":{note.displaced},"landed":{note.landed:.6f}'
                )
            lines.append(f'{{"event":"update",{head},{what},{how}}}\n')
        self._recorder.write("".join(lines))

    def expired(self, rule: Rule) -> None:
        """Record that the switch removed an idle rule."""
        self._recorder.write(f"{self._begin('expiry')},{_rule(rule)}}}\n")

    def poll(self, entries: int, start: float, end: float) -> None:
        """Record a client's read of `entries` counters, and the time that it took."""
        fields = {"start": round(start, 6), "cost_ms": round(1000 * (end - start), 4)}
        self._recorder.add("poll", switch=self._name, entries=entries, **fields)

    def punt(self, lane: str, arrived: float) -> None:
        """Record that a punt of class `lane` has left its queue."""
        self._recorder.write(f'{self._begin("punt")},"arrived":{arrived:.6f}{_lane(lane)}}}\n')

    def drop(self, cause: str, lane: str = "") -> None:
        """Record a dropped packet, with its class if it was a punt that had one."""
        self._recorder.write(f'{self._begin("drop")},"cause":"{cause}"{_lane(lane)}}}\n')

    def _begin(self, event: str) -> str:
        return f'{{"event":"{event}","t":{self._time():.6f},{self._switch}'


def _lane(name: str) -> str:
    return f',"class":{_text(name)}' if name else ""


def _rule(rule: Rule) -> str:
    table, (value, mask, ranges), priority, action = rule[:4]
    key = '"default":true' if rule.is_default else f'"value":"{value:x}","mask":"{mask:x}"'
    if ranges:
        key += f',"ranges":{as_json(ranges)}'
    return f'"table":{_text(table)},{key},"priority":{priority},{_action(action)}'


@lru_cache(maxsize=1024)
def _action(action: Action) -> str:
    return f'"action":{_text(action.name)},"arguments":[{",".join(map(str, action.args))}]'
