"""P4Runtime's entities, read from and written to a `Store`."""

import asyncio
from collections.abc import Sequence
from functools import partial

from finsy.proto import p4r

from tcamlab.agent.hardware.store import Step, Store
from tcamlab.agent.targets.externs import ARRAYS, select_cells
from tcamlab.agent.targets.target import Target, Usage
from tcamlab.core.clock.delay import sleep_until
from tcamlab.core.errors import RpcError
from tcamlab.core.p4runtime import codec
from tcamlab.core.p4runtime.forms import Decoder
from tcamlab.core.p4runtime.schema import TableSchema
from tcamlab.core.rules import Rule, expiry


class Entities:
    def __init__(self, store: Store, targets: Sequence[Target]) -> None:
        """What the agent does not model is written to all `targets`, and read from the first."""
        self._store = store
        self._targets = targets
        self._tables = store.tables
        self._schema = store.tables.schema
        self._decoder = Decoder(self._schema)

    def step(self, update: p4r.Update) -> Step:
        if change := self._decoder.known(data := update.SerializeToString()):
            return change
        kind = update.entity.WhichOneof("entity")
        try:
            if kind == "table_entry":
                return self._decoder.decode(update, data)
            if kind == "direct_counter_entry":
                return self._counter_step(update)
            self._check_other(update.entity)
            return partial(self._write_other, update)
        except RpcError as error:
            return error

    async def read(self, wanted: list[p4r.Entity]) -> list[p4r.Entity]:
        # Charged on arrival, so that a poll slows the Write that it interrupts. The answer still
        # waits for that Write, since a Read sees all of a Write or none.
        ready = self._store.poll(sum(self._counters_asked(entity) for entity in wanted))
        async with self._store.settled:
            found = [each for entity in wanted for each in await self._read_one(entity)]
        await sleep_until(ready)
        return found

    def describe(self, rule: Rule, usage: Usage, entry: p4r.TableEntry) -> None:
        """Fill in an idle notice."""
        codec.encode_rule(self._schema, rule, entry)
        entry.ClearField("action")
        _set_idle_time(entry, usage)
        if expiry.expires(rule) and self._schema.tables[rule.table].has_counter:
            codec.encode_counts(usage.counts, entry.counter_data)

    def _check_other(self, entity: p4r.Entity) -> None:
        """BMv2 would answer a bad index with a bare UNKNOWN."""
        if (kind := entity.WhichOneof("entity")) is None:
            raise codec.invalid("the entity is empty")
        if (name := kind.removesuffix("_entry")) in ARRAYS:
            select_cells(self._schema, name, getattr(entity, kind))

    async def _write_other(self, update: p4r.Update) -> None:
        for target in self._targets:
            await target.write_other(update)

    def _counter_step(self, update: p4r.Update) -> Step:
        counter = update.entity.direct_counter_entry
        if update.type != p4r.Update.MODIFY:
            raise codec.invalid("a direct counter takes only MODIFY")
        table = codec.find_table(self._schema, counter.table_entry.table_id)
        if not table.has_counter:
            raise codec.invalid("this table has no direct counter")
        rule = codec.decode_key(table, counter.table_entry)
        return partial(self._store.set_counts, rule, codec.decode_counts(counter.data))

    def _counters_asked(self, entity: p4r.Entity) -> int:
        if entity.HasField("direct_counter_entry"):
            return len(self._select(entity.direct_counter_entry.table_entry))
        if entity.table_entry.HasField("counter_data"):
            return len(self._select(entity.table_entry))
        return 0

    async def _read_one(self, entity: p4r.Entity) -> list[p4r.Entity]:
        kind = entity.WhichOneof("entity")
        if kind == "table_entry":
            return await self._read_entries(entity.table_entry)
        if kind == "direct_counter_entry":
            return await self._read_counters(entity.direct_counter_entry.table_entry)
        if kind == "direct_meter_entry":
            return await self._read_meters(entity.direct_meter_entry.table_entry)
        self._check_other(entity)
        return await self._targets[0].read_other(entity)

    async def _read_entries(self, wanted: p4r.TableEntry) -> list[p4r.Entity]:
        rules = self._select(wanted)
        counters = wanted.HasField("counter_data")
        idle_times = wanted.HasField("time_since_last_hit")
        usages = await self._store.usage(rules) if rules and (counters or idle_times) else []
        found = [p4r.Entity() for _ in rules]
        for index, (rule, entity) in enumerate(zip(rules, found, strict=True)):
            table, entry = self._schema.tables[rule.table], entity.table_entry
            codec.encode_rule(self._schema, rule, entry)
            if counters and table.has_counter:
                codec.encode_counts(usages[index].counts, entry.counter_data)
            if idle_times and table.has_idle_timeout and not rule.is_default:
                _set_idle_time(entry, usages[index])
            if wanted.HasField("meter_config") and table.has_meter:
                for meter in await self._meter_of(rule):
                    if meter.direct_meter_entry.HasField("config"):
                        entry.meter_config.CopyFrom(meter.direct_meter_entry.config)
        for table in () if wanted.is_default_action else self._schema.tables.values():
            if table.is_const and wanted.table_id in (0, table.id):
                const = p4r.Entity(table_entry=wanted)
                const.table_entry.table_id = table.id
                found += await self._targets[0].read_other(const)
        return found

    async def _read_meters(self, wanted: p4r.TableEntry) -> list[p4r.Entity]:
        if wanted.table_id and not codec.find_table(self._schema, wanted.table_id).has_meter:
            raise codec.invalid("this table has no direct meter")
        rules = [r for r in self._select(wanted) if self._schema.tables[r.table].has_meter]
        return [entity for rule in rules for entity in await self._meter_of(rule)]

    async def _meter_of(self, rule: Rule) -> list[p4r.Entity]:
        entity = p4r.Entity()
        codec.encode_key(self._schema, rule, entity.direct_meter_entry.table_entry)
        found = await self._targets[0].read_other(entity)
        # For an entry that matches everything, BMv2 answers with the whole table.
        key = entity.direct_meter_entry.table_entry
        keys = (each.direct_meter_entry.table_entry for each in found)
        return [
            each
            for each, k in zip(found, keys, strict=True)
            if (k.priority, len(k.match)) == (key.priority, len(key.match))
        ]

    async def _read_counters(self, wanted: p4r.TableEntry) -> list[p4r.Entity]:
        if wanted.table_id and not codec.find_table(self._schema, wanted.table_id).has_counter:
            raise codec.invalid("this table has no direct counter")
        rules = [r for r in self._select(wanted) if self._schema.tables[r.table].has_counter]
        found = [p4r.Entity() for _ in rules]
        usages = await self._store.usage(rules) if rules else []
        for rule, usage, entity in zip(rules, usages, found, strict=True):
            codec.encode_key(self._schema, rule, entity.direct_counter_entry.table_entry)
            codec.encode_counts(usage.counts, entity.direct_counter_entry.data)
        return found

    def _select(self, wanted: p4r.TableEntry) -> list[Rule]:
        """The entries that a read names. Whatever it leaves out is a wildcard."""
        tables: list[TableSchema]
        if wanted.table_id:
            tables = [codec.find_table(self._schema, wanted.table_id)]
        elif wanted.match:
            raise codec.invalid("a match needs a table id")
        else:
            tables = list(self._schema.tables.values())
        if wanted.is_default_action:
            return [self._tables.default(table.name) for table in tables]
        if wanted.match:
            rule = self._tables.find(codec.decode_key(tables[0], wanted))
            return [] if rule is None else [rule]
        action = self._schema.actions_by_id.get(wanted.action.action.action_id)
        return [
            rule
            for table in tables
            for rule in self._tables.entries(table.name)
            if wanted.priority in (0, rule.priority)
            and wanted.controller_metadata in (0, rule.controller_metadata)
            and wanted.metadata in (b"", rule.metadata)
            and (action is None or action.name == rule.action.name)
        ]


def _set_idle_time(entry: p4r.TableEntry, usage: Usage) -> None:
    elapsed = asyncio.get_running_loop().time() - usage.last_hit
    entry.time_since_last_hit.SetInParent()
    entry.time_since_last_hit.elapsed_ns = max(0, round(elapsed * 1e9))
