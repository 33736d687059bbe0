"""Measuring a P4Runtime switch's write costs and table size, as the constants of a profile.

It times Writes, so it takes the switch at its word that an acknowledged rule is in the data plane.
"""

import asyncio
import json
from collections.abc import Callable, Sequence
from statistics import linear_regression, median

from finsy.proto import p4i

from tcamlab.core.errors import TcamlabError, WriteError
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.p4runtime.schema import FieldValue, Schema
from tcamlab.core.rules import Action, Change, Op, Rule, RuleKey

LOW, MIDDLE, HIGH = 1000, 2000, 3000
_BURST = 20
_LEVELS = (50, 100, 200, 400, 700)
_FILL_STEP = 200
_SLOWER = 1.4

Constants = dict[str, dict[str, float | str]]


class Subject:
    """A table to measure, and entries for it that no ordinary packet matches."""

    def __init__(self, schema: Schema, name: str | None) -> None:
        suitable = [
            t
            for t in schema.tables.values()
            if t.prioritised and not t.is_const and not t.is_indirect
        ]
        table = schema.table_named(name) if name else next(iter(suitable), None)
        if table is None or table not in suitable:
            raise TcamlabError("probe needs a writable table with a ternary, range or optional key")
        self.table = table
        self.field = max(table.fields.values(), key=lambda field: field.width)
        if self.field.width < 12:
            raise TcamlabError(f"{table.name} has no key field of 12 bits or more to vary")
        usable = [
            schema.actions_by_id[a]
            for a, scope in table.scopes.items()
            if scope != p4i.ActionRef.DEFAULT_ONLY
        ]
        if not usable:
            raise TcamlabError(f"{table.name} has no action that an entry may take")
        usable.sort(key=lambda action: len(action.params))
        self.actions = [Action(each.name, (0,) * len(each.params)) for each in usable[:2]]

    def rule(self, number: int, priority: int) -> Rule:
        match: dict[str, FieldValue] = {name: f.ones for name, f in self.table.named.items()}
        match[self.field.name] = self.field.ones - number
        return Rule(self.table.name, self.table.match(match), priority, self.actions[0])


class Probe:
    def __init__(
        self, client: Client, subject: Subject, most: int, say: Callable[[str], None]
    ) -> None:
        self._client = client
        self._subject = subject
        self._most = min(most, subject.field.ones // 2)
        self._say = say
        self._ours: dict[RuleKey, Rule] = {}
        self._theirs: set[RuleKey] = set()
        self._made = 0
        self._round_trip_ms = 0.0

    async def run(self) -> Constants:
        others = [
            e.rule for e in await self._client.read() if e.rule.table == self._subject.table.name
        ]
        self._theirs = {rule.key for rule in others}
        try:
            return await self._measure(len(others))
        finally:
            self._say(f"removing {len(self._ours)} entries")
            await self._write(Op.DELETE, list(self._ours.values()), may_fail=True)

    async def _measure(self, others: int) -> Constants:
        self._round_trip_ms = median([await self._write(Op.INSERT, []) for _ in range(9)])
        self._say("timing inserts into an empty table")
        least = median([await self._try([MIDDLE] * 100) for _ in range(5)])
        falling = await self._try(range(HIGH, HIGH - 100, -1))
        above, below, modifies, deletes = {}, {}, {}, {}
        for level in _LEVELS:
            if level + 2 * _BURST > self._most or not await self._fill(level + _BURST):
                break
            self._say(f"timing writes among {level} entries")
            last = list(self._ours.values())[-_BURST:]
            changed = [rule._replace(action=self._subject.actions[-1]) for rule in last]
            modifies[others + level + _BURST] = await self._write(Op.MODIFY, changed) / _BURST
            deletes[others + level + _BURST / 2] = await self._write(Op.DELETE, last) / _BURST
            above[level], below[level] = (
                await self._try([HIGH] * _BURST),
                await self._try([LOW] * _BURST),
            )
        self._say("filling the table")
        is_full = not await self._fill(self._most)

        side, costs = max(
            (("lower", above), ("higher", below)), key=lambda each: sum(each[1].values())
        )
        slower = {level: cost for level, cost in costs.items() if cost > _SLOWER * least + 0.05}
        tcam: dict[str, float | str] = {"displaces": side if slower else "none"}
        if is_full:
            tcam["entries"] = others + len(self._ours)
        if slower and side == "lower" and falling > _SLOWER * least:
            tcam["first_group"] = 1
        return {
            "tcam": tcam,
            "insert": {"min_ms": least, **(_line(slower) if slower else {})},
            "modify": _line(modifies),
            "delete": _line(deletes),
        }

    async def _try(self, priorities: Sequence[int]) -> float:
        """The milliseconds that each of these inserts takes. They are deleted again."""
        rules = self._new(priorities)
        took = await self._write(Op.INSERT, rules)
        await self._write(Op.DELETE, rules)
        return took / len(rules)

    async def _fill(self, count: int) -> bool:
        """False if the table is full first."""
        while len(self._ours) < count:
            rules = self._new([MIDDLE] * min(_FILL_STEP, count - len(self._ours)))
            await self._write(Op.INSERT, rules, may_fail=True)
            if rules[-1].key not in self._ours:
                return False
        return True

    def _new(self, priorities: Sequence[int]) -> list[Rule]:
        rules = []
        for priority in priorities:
            while True:
                self._made = (self._made + 1) % self._subject.field.ones
                rule = self._subject.rule(self._made, priority)
                if rule.key not in self._ours and rule.key not in self._theirs:
                    break
            rules.append(rule)
        return rules

    async def _write(self, op: Op, rules: Sequence[Rule], *, may_fail: bool = False) -> float:
        request = self._client.write_request(Change(op, rule) for rule in rules)
        if op is Op.INSERT:  # noted first: an interrupted Write is carried out all the same
            self._ours.update((rule.key, rule) for rule in rules)
        time = asyncio.get_running_loop().time
        start = time()
        try:
            await self._client.device.write(request)
        except WriteError as error:
            for rule, result in zip(rules, error.results, strict=True):
                if result and op is Op.INSERT:
                    del self._ours[rule.key]
            if not may_fail:
                raise TcamlabError(f"the switch refused a probe's write: {error.message}") from None
        took = 1000 * (time() - start) - self._round_trip_ms
        for rule in rules if op is Op.DELETE else ():
            del self._ours[rule.key]
        return max(0, took)


def _line(points: dict[float, float] | dict[int, float]) -> dict[str, float | str]:
    """A cost that grows with the rules, or a constant one if it hardly does."""
    costs = list(points.values())
    if len(costs) > 1 and costs[-1] > 1.2 * costs[0]:
        slope, base = linear_regression(list(points), costs)
        if slope > 0:
            return {"base_ms": base, "per_rule_ms": slope}
    return {"base_ms": median(costs)} if costs else {}


def as_profile(constants: Constants, description: str) -> str:
    lines = ["format = 1", f"description = {json.dumps(description, ensure_ascii=False)}"]
    for section, values in constants.items():
        lines += ["", f"[{section}]"]
        lines += [
            f"{key}.fitted = {json.dumps(round(value, 4) if isinstance(value, float) else value)}"
            for key, value in values.items()
        ]
    return "\n".join(lines) + "\n"
