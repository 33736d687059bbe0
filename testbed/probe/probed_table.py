"""The tables that a probe measures, and its entries in them."""

import asyncio
from collections.abc import Iterable, Sequence
from contextlib import suppress

from finsy.proto import p4i

from tcamlab.core.errors import TcamlabError, WriteError
from tcamlab.core.model.cost import Memory, memories
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.p4runtime.schema import FieldValue, Schema, TableSchema
from tcamlab.core.rules import Action, Change, Op, Rule, RuleKey

LOW, MIDDLE, HIGH = 1000, 2000, 3000
_FILL_STEP, _IN_FLIGHT = 200, 16


class ProbedTable:
    """A table to measure, and a maker of entries for it that no ordinary packet matches.

    With no `name`, it is the first of `ProbedTable.all`.
    """

    def __init__(self, schema: Schema, name: str | None) -> None:
        table = schema.table_named(name) if name else ProbedTable.all(schema)[0].table
        if table.is_const or table.is_indirect or not table.fields:
            raise TcamlabError(f"{table.name} is const, has no key, or has an action profile")
        self.table: TableSchema = table
        tcam_tables = [table.name] if table.prioritised else []
        self.memory: Memory = memories([table], tcam_tables)[table.name]
        self.field = max(table.fields.values(), key=lambda field: field.width)
        if self.field.width < (least := 12 if table.prioritised else 8):
            raise TcamlabError(f"{table.name} has no key field of {least} bits or more to vary")
        usable = [
            schema.actions_by_id[a]
            for a, scope in table.scopes.items()
            if scope != p4i.ActionRef.DEFAULT_ONLY
        ]
        if not usable:
            raise TcamlabError(f"{table.name} has no action that an entry may take")
        self.usable = sorted(usable, key=lambda action: len(action.params))
        self.actions = [Action(each.name, (0,) * len(each.params)) for each in self.usable[:2]]

    @classmethod
    def all(cls, schema: Schema) -> list["ProbedTable"]:
        """Return the tables to measure: one for each kind of memory, the TCAM first.

        Last comes the narrowest of the TCAM's tables with another key width, if there is one.
        """
        found: dict[tuple[Memory, int], ProbedTable] = {}
        for name in schema.tables:
            with suppress(TcamlabError):
                each = cls(schema, name)
                key_bits = each.table.key_bits if each.table.prioritised else 0
                found.setdefault((each.memory, key_bits), each)
        if not found:
            raise TcamlabError(
                "probe needs a table that takes entries, with a key of 12 bits or more"
            )
        tcams = [each for each in found.values() if each.memory == "tcam"]
        narrowest = sorted(tcams[1:], key=lambda each: each.table.key_bits)[:1]
        return [*tcams[:1], *(each for each in found.values() if each not in tcams), *narrowest]

    def rule(self, number: int, priority: int) -> Rule:
        """Return the probe's entry with this number. The priority is dropped if unsupported."""
        match: dict[str, FieldValue] = {name: f.ones for name, f in self.table.named.items()}
        match[self.field.name] = self.field.ones - number
        if not self.table.prioritised:
            priority = 0
        return Rule(self.table.name, self.table.match(match), priority, self.actions[0])


class ProbeEntries:
    """Writes, times and removes the probe's entries in one table. Times are in milliseconds."""

    def __init__(self, client: Client, probed: ProbedTable, present: Iterable[Rule]) -> None:
        self.probed = probed
        self.ours: dict[RuleKey, Rule] = {}
        self.theirs = {rule.key for rule in present if rule.table == probed.table.name}
        self.overhead_ms = 0.0
        """The fixed cost of a Write, which is subtracted from every measured time."""
        self._client = client
        self._made = 0

    async def time_inserts(self, priorities: Sequence[int]) -> float:
        """Insert rules of these priorities in one Write, delete them, and return the ms each."""
        rules = self._new(priorities)
        took = await self.write(Op.INSERT, rules)
        await self.write(Op.DELETE, rules)
        return took / len(rules)

    async def time_single_writes(self, count: int) -> float:
        """Return the ms per insert when each is a Write of its own.

        Enough Writes are in flight to keep the switch busy. The rules are deleted again.
        """

        async def send() -> None:
            for rule in waiting:
                await self.write(Op.INSERT, [rule])

        rules, time = self._new([MIDDLE] * count), asyncio.get_running_loop().time
        waiting, start = iter(rules), time()
        await asyncio.gather(*(send() for _ in range(_IN_FLIGHT)))
        took = 1000 * (time() - start) - self.overhead_ms
        await self.write(Op.DELETE, rules)
        return took / len(rules)

    async def fill(self, count: int) -> bool:
        """Insert until the probe has `count` entries. Return False if the table fills first."""
        while len(self.ours) < count:
            rules = self._new([MIDDLE] * min(_FILL_STEP, count - len(self.ours)))
            await self.write(Op.INSERT, rules, may_fail=True)
            if rules[-1].key not in self.ours:
                return False
        return True

    async def clear(self) -> None:
        """Delete the probe's own entries, and no others."""
        rules = list(self.ours.values())
        for start in range(0, len(rules), 10 * _FILL_STEP):
            await self.write(Op.DELETE, rules[start : start + 10 * _FILL_STEP], may_fail=True)

    async def write(self, op: Op, rules: Sequence[Rule], *, may_fail: bool = False) -> float:
        """Send these rules in one Write, and return its time less `overhead_ms`."""
        request = self._client.write_request(Change(op, rule) for rule in rules)
        if op is Op.INSERT:  # noted first: an interrupted Write is carried out all the same
            self.ours.update((rule.key, rule) for rule in rules)
        time = asyncio.get_running_loop().time
        start = time()
        try:
            await self._client.device.write(request)
        except WriteError as error:
            for rule, result in zip(rules, error.results, strict=True):
                if result and op is Op.INSERT:
                    del self.ours[rule.key]
            if not may_fail:
                raise TcamlabError(f"the switch refused a probe's write: {error.message}") from None
        took = 1000 * (time() - start) - self.overhead_ms
        for rule in rules if op is Op.DELETE else ():
            del self.ours[rule.key]
        return max(0, took)

    def _new(self, priorities: Sequence[int]) -> list[Rule]:
        rules = []
        for priority in priorities:
            for _ in range(self.probed.field.ones):
                self._made = (self._made + 1) % self.probed.field.ones
                rule = self.probed.rule(self._made, priority)
                if rule.key not in self.ours and rule.key not in self.theirs:
                    rules.append(rule)
                    break
        return rules
