"""Timing a switch's Writes, and finding the size of its TCAM."""

from collections.abc import Callable, Sequence
from statistics import linear_regression, median, median_low
from typing import TypeAlias

from tcamlab.core.p4runtime.client import Client
from tcamlab.core.ports import CPU_PORT
from tcamlab.core.rules import Op, Rule
from tcamlab.testbed.probe.landing import LandingTimer, NotObservable
from tcamlab.testbed.probe.probed_table import HIGH, LOW, MIDDLE, ProbedTable, ProbeEntries

_BURST, _LONG_BURST = 20, 100
_LEVELS = (50, 100, 200, 400, 700)
_SLOWER = 1.4
_NEGLIGIBLE_MS, _TOO_SHORT_MS = 0.05, 25

Constants: TypeAlias = dict[str, dict[str, float | str]]
"""The values of a profile, by section and key."""


class Probe:
    """Measures a switch's write costs, TCAM size and data-plane lag, through a P4Runtime client.

    It fills `probed` with at most `most` entries, and reports its progress through `say`. `others`
    are further tables to time, or to compare key widths with.
    """

    def __init__(
        self,
        client: Client,
        probed: ProbedTable,
        most: int,
        say: Callable[[str], None],
        others: Sequence[ProbedTable] = (),
        cpu_port: int = CPU_PORT,
    ) -> None:
        self._client = client
        self._probed_tables = [probed, *others]
        self._most = min(most, probed.field.ones // 2)
        self._say = say
        self._cpu_port = cpu_port

    async def run(self) -> Constants:
        """Make every measurement, remove the probe's entries, and return the constants found."""
        present = [each.rule for each in await self._client.read(defaults=True)]
        rules = [rule for rule in present if not rule.is_default]
        first, *rest = tables = [
            ProbeEntries(self._client, each, rules) for each in self._probed_tables
        ]
        try:
            found: Constants = {"write": await self._time_requests(tables, present)}
            for each in tables:
                if each.probed.memory != "tcam":
                    self._say(f"timing inserts into {each.probed.table.name}")
                    found[each.probed.memory] = {"min_ms": (await self._time_plain_insert(each))[0]}
            try:
                landing = await LandingTimer.prepare(self._client, first, present, self._cpu_port)
                self._say("timing when rules take effect")
                found["data_plane"] = await landing.measure()
            except NotObservable as reason:
                self._say(f"cannot see when rules take effect, so it trusts the switch: {reason}")
            await first.clear()
            if first.probed.memory == "tcam":
                found |= await self._time_tcam(first)
                second = next((each for each in rest if each.probed.memory == "tcam"), None)
                found["tcam"] |= await self._size(first, second)
            return {section: values for section, values in found.items() if values}
        finally:
            self._say(f"removing {sum(len(each.ours) for each in tables)} entries")
            for each in tables:
                await each.clear()

    async def _time_requests(
        self, tables: Sequence[ProbeEntries], present: Sequence[Rule]
    ) -> dict[str, float | str]:
        """Measure the constants of `write`, and set each table's `overhead_ms`.

        A Write's own cost is what a lone insert takes beyond an insert within a burst.
        """
        self._say("timing Writes of several sizes")
        first, schema = tables[0], self._client.schema
        first.overhead_ms = median([await first.write(Op.INSERT, []) for _ in range(9)])
        lone, count = (
            median([await first.time_inserts([MIDDLE]) for _ in range(15)]),
            _burst_for(first),
        )
        share, among = await self._time_plain_insert(first)
        each = (among * share - lone) / (among - 1)
        # Some of that is only the way there and back, during which the switch is free for others.
        busy = min(lone, median([await first.time_single_writes(count) for _ in range(3)]))
        request_ms = busy - each if busy - each > _NEGLIGIBLE_MS else 0.0
        overhead_ms = first.overhead_ms + max(0, lone - each)
        for table in tables:
            table.overhead_ms = overhead_ms
        found: dict[str, float | str] = {"request_ms": request_ms} if request_ms else {}
        defaults = [
            rule
            for rule in present
            if rule.is_default
            and rule.action.name
            and not (schema.tables[rule.table].has_const_default)
            and not (schema.tables[rule.table].is_indirect or schema.tables[rule.table].has_meter)
        ]
        if defaults:  # written as it is
            times = [await first.write(Op.MODIFY, defaults[:1] * _LONG_BURST) for _ in range(3)]
            found["other_ms"] = median(times) / _LONG_BURST
        return found

    async def _time_plain_insert(self, table: ProbeEntries) -> tuple[float, int]:
        """Return the ms per insert in a burst of one priority, and the burst's length.

        Quick inserts are timed in a longer burst, if there is room.
        """
        count = _burst_for(table)
        if count * await table.time_inserts([MIDDLE] * count) < _TOO_SHORT_MS:
            longer = _burst_for(table, 10 * _LONG_BURST)
            count = longer if await table.fill(longer) else count
            await table.clear()
        return median([await table.time_inserts([MIDDLE] * count) for _ in range(5)]), count

    async def _time_tcam(self, table: ProbeEntries) -> Constants:
        """Measure the costs of inserts, modifies and deletes as the TCAM fills."""
        self._say(f"timing inserts into {table.probed.table.name}")
        (least, _), count, others = (
            await self._time_plain_insert(table),
            _burst_for(table),
            len(table.theirs),
        )
        falling = await table.time_inserts(range(HIGH, HIGH - count, -1))
        rising = await table.time_inserts(range(HIGH - count, HIGH))
        above, below, modifies, deletes = {}, {}, {}, {}
        # Where an update is quick, it takes many to outweigh the noise in a Write's own time.
        burst = _BURST if least > table.overhead_ms / 4 else max(_BURST, 3 * count)
        burst = burst if await table.fill(burst + _LEVELS[0]) else _BURST
        await table.clear()
        for level in _LEVELS:
            if level + 2 * burst > self._most or not await table.fill(level + burst):
                break
            self._say(f"timing writes among {level} entries")
            last = list(table.ours.values())[-burst:]
            changed = [rule._replace(action=table.probed.actions[-1]) for rule in last]
            modifies[others + level + burst] = await table.write(Op.MODIFY, changed) / burst
            deletes[others + level + burst / 2] = await table.write(Op.DELETE, last) / burst
            above[level] = await table.time_inserts([HIGH] * _BURST)
            below[level] = await table.time_inserts([LOW] * _BURST)
        side, costs = max((("lower", above), ("higher", below)), key=lambda x: sum(x[1].values()))
        slow = _SLOWER * least + _NEGLIGIBLE_MS
        slower = {level: cost for level, cost in costs.items() if cost > slow}
        tcam: dict[str, float | str] = {"displaces": side if slower else "none"}
        insert = _fit_line(slower) if slower else {}
        extra = max(rising, falling) - least
        if least + extra > slow and extra > 2 * (max(costs.values(), default=least) - least):
            # Crossing many priorities costs more than crossing many more entries of one.
            tcam["displaces"] = "slots"
            insert = {"base_ms": least, "per_rule_ms": 2 * extra / (count - 1)}
        elif slower and side == "lower" and falling > _SLOWER * least:
            tcam["first_group"] = 1
        return {
            "tcam": tcam,
            "insert": {"min_ms": least, **insert},
            "modify": _fit_line(modifies),
            "delete": _fit_line(deletes),
        }

    async def _size(
        self, table: ProbeEntries, second: ProbeEntries | None
    ) -> dict[str, float | str]:
        """Fill the table to find the TCAM's size, and with a second table, its entry width.

        The second table shows what a key's width costs, by how many of its entries fit in the room
        that the first gives up.
        """
        self._say("filling the table")
        if await table.fill(self._most):
            return {}
        rules, wide = len(table.theirs) + len(table.ours), table.probed.table.key_bits
        if second is None or rules == table.probed.table.size or len(table.ours) < _BURST:
            return {"entries": rules}
        if await second.fill(_LONG_BURST):
            return {"entries": rules}  # it has room of its own
        before, narrow = len(second.ours), second.probed.table.key_bits
        await table.write(Op.DELETE, list(table.ours.values())[-_BURST:])
        await second.fill(before + _BURST * _LONG_BURST)
        fitting = [
            bits
            for bits in range(16, max(wide, narrow))
            if _BURST * -(-wide // bits) // -(-narrow // bits)
            == len(second.ours) - before
            != _BURST
        ]
        if not fitting:
            return {"entries": rules}
        least = min(-(-wide // bits) for bits in fitting)
        bits = median_low(each for each in fitting if -(-wide // each) == least)
        spare = (before + len(second.theirs)) * -(-narrow // bits)
        return {"entries": rules * least + spare, "entry_bits": bits}


def _burst_for(table: ProbeEntries, most: int = _LONG_BURST) -> int:
    """Return a burst length for a table: up to `most`, and no more than half its free room."""
    declared = table.probed.table.size or 2 * most + len(table.theirs)
    room = min(declared, table.probed.field.ones) - len(table.theirs)
    return max(2, min(most, room // 2))


def _fit_line(points: dict[float, float] | dict[int, float]) -> dict[str, float | str]:
    """Fit a cost that grows linearly with the rules, or a constant one if it hardly grows."""
    costs = list(points.values())
    if len(costs) > 1 and costs[-1] > 1.2 * costs[0]:
        slope, base = linear_regression(list(points), costs)
        if slope > 0:
            return {"base_ms": base, "per_rule_ms": slope}
    return {"base_ms": median(costs)} if costs else {}
