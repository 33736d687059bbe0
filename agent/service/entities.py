"""P4Runtime's entities, read from and written to a `Store`."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial

from finsy.proto import p4r

from tcamlab.agent.hardware.digests import Digests
from tcamlab.agent.hardware.store import Results, Step, Store
from tcamlab.agent.service import objects
from tcamlab.agent.service.objects import ObjectStore
from tcamlab.agent.targets.externs import ARRAYS, select_cells
from tcamlab.agent.targets.target import RuleUsage, Target
from tcamlab.core.clock.delay import sleep_until
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime import codec, extras
from tcamlab.core.p4runtime.forms import Decoder
from tcamlab.core.p4runtime.schema import TableSchema
from tcamlab.core.rules import Change, Op, Rule, expiry

_CELLS = ("counter_entry", "meter_entry", "register_entry", "direct_meter_entry")


class Entities:
    """The translator of P4Runtime's updates and reads into operations on a store and targets."""

    def __init__(
        self, store: Store, digests: Digests, targets: Callable[[p4r.Entity], Sequence[Target]]
    ) -> None:
        """Serve the tables of `store`.

        An entity that is not a table entry is written to all its `targets`, and read from the
        first.
        """
        self.on_poll: Callable[[int, float, float], None] = lambda counters, start, end: None
        self._digests = digests
        self._objects = ObjectStore(store.tables.schema, store.tables.references)
        self._store = store
        self._targets = targets
        self._tables = store.tables
        self._schema = store.tables.schema
        self._decoder = Decoder(self._schema)

    def step(self, update: p4r.Update) -> Step:
        """Decode an update into a step for the store. An invalid one gives its error as a step."""
        if change := self._decoder.known(data := update.SerializeToString()):
            return change
        kind = update.entity.WhichOneof("entity")
        try:
            if kind == "table_entry":
                return self._decoder.decode(update, data)
            if kind == "direct_counter_entry":
                return self._counter_step(update)
            self._check_other(update.entity)
            if kind in _CELLS:
                self._check_cells(update, kind)
            if int(update.type) not in map(int, Op):
                raise codec.invalid("the update has no type")
            if kind == "direct_meter_entry":
                return partial(self._write_meter, update)
            if kind in objects.KINDS:
                return partial(self._objects.write, update, self._write_other)
            return partial(self._write_other, update)
        except RpcError as error:
            return error

    async def read(self, wanted: list[p4r.Entity]) -> tuple[list[p4r.Entity], Results]:
        """Return all the entities that a Read finds, and each request's error or None."""
        # Charged on arrival, so that a poll slows the Write that it interrupts. The answer still
        # waits for that Write, since a Read sees all of a Write or none.
        counters = sum(self._counters_asked(entity) for entity in wanted)
        start, ready = self._store.poll(counters)
        if counters:
            self.on_poll(counters, start, ready)
        found: list[p4r.Entity] = []
        errors: Results = [None] * len(wanted)
        async with self._store.settled:
            for place, entity in enumerate(wanted):
                try:
                    found += await self._read_one(entity)
                except RpcError as error:
                    errors[place] = error
        await sleep_until(ready)
        return found, errors

    def adopt(self, found: Iterable[p4r.Entity]) -> None:
        """Record the members, groups and other objects that the target already holds."""
        for entity in found:
            self._objects.record(p4r.Update(type=p4r.Update.INSERT, entity=entity))
            if entity.HasField("digest_entry"):
                self._digests.configure(p4r.Update.INSERT, entity.digest_entry)

    def describe(self, rule: Rule, usage: RuleUsage, entry: p4r.TableEntry) -> None:
        """Fill in `entry` as one item of an idle timeout notification."""
        codec.encode_rule(self._schema, rule, entry)
        entry.ClearField("action")
        _set_idle_time(entry, usage)
        if expiry.expires(rule) and self._schema.tables[rule.table].has_counter:
            codec.encode_counts(usage.counts, entry.counter_data)

    def _check_other(self, entity: p4r.Entity) -> None:
        """Validate an entity that is not a table entry.

        BMv2 would answer a bad index with a bare UNKNOWN.
        """
        if (kind := entity.WhichOneof("entity")) is None:
            raise codec.invalid("the entity is empty")
        if (name := kind.removesuffix("_entry")) in ARRAYS:
            select_cells(self._schema, name, getattr(entity, kind))
        if name.endswith("meter") and getattr(entity, kind).HasField("counter_data"):
            raise codec.unimplemented("counters for each colour of a meter")
        if kind == "extern_entry" and extras.unwrap(entity) is None:
            raise codec.unimplemented("this extern")

    def _check_cells(self, update: p4r.Update, kind: str) -> None:
        entry = getattr(update.entity, kind)
        if update.type != p4r.Update.MODIFY or not p4_id(update.entity):
            raise codec.invalid(f"a {kind} takes only MODIFY, with its id")
        if kind == "counter_entry" and min(codec.decode_counts(entry.data)) < 0:
            raise codec.invalid("a count cannot be negative")
        if kind.endswith("meter_entry") and entry.HasField("config"):
            codec.decode_meter(entry.config)

    async def _write_meter(self, update: p4r.Update) -> None:
        key = update.entity.direct_meter_entry.table_entry
        table = codec.find_table(self._schema, key.table_id)
        if not table.has_meter:
            raise codec.invalid("this table has no direct meter")
        self._tables.resolve(Change(Op.MODIFY, codec.decode_key(table, key)))
        await self._write_other(update)

    async def _write_other(self, update: p4r.Update) -> None:
        for target in self._targets(update.entity):
            await target.write_other(update)
        if update.entity.HasField("digest_entry"):
            self._digests.configure(update.type, update.entity.digest_entry)

    def _counter_step(self, update: p4r.Update) -> Step:
        counter = update.entity.direct_counter_entry
        if update.type != p4r.Update.MODIFY:
            raise codec.invalid("a direct counter takes only MODIFY")
        table = codec.find_table(self._schema, counter.table_entry.table_id)
        if not table.has_counter:
            raise codec.invalid("this table has no direct counter")
        rule = codec.decode_key(table, counter.table_entry)
        if min(counts := codec.decode_counts(counter.data)) < 0:
            raise codec.invalid("a count cannot be negative")
        return partial(self._store.set_counts, rule, counts)

    def _counters_asked(self, entity: p4r.Entity) -> int:
        with suppress(RpcError):  # it is refused in its turn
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
            self._check_other(entity)
            return await self._read_meters(entity.direct_meter_entry.table_entry)
        if kind in objects.KINDS:
            return list(self._objects.read(entity))
        self._check_other(entity)
        return await self._read_other(entity)

    async def _read_other(self, entity: p4r.Entity) -> list[p4r.Entity]:
        return await self._targets(entity)[0].read_other(entity)

    async def _read_entries(self, wanted: p4r.TableEntry) -> list[p4r.Entity]:
        rules = self._select(wanted)
        counters = wanted.HasField("counter_data")
        idle_times = wanted.HasField("time_since_last_hit")
        if wanted.HasField("meter_counter_data"):
            raise codec.unimplemented("counters for each colour of a meter")
        named = self._schema.tables_by_id.get(wanted.table_id)
        if idle_times and named and (wanted.is_default_action or not named.has_idle_timeout):
            raise codec.invalid("these entries have no time_since_last_hit")
        usages = await self._store.usage(rules) if rules and (counters or idle_times) else []
        found = [p4r.Entity() for _ in rules]
        for index, (rule, entity) in enumerate(zip(rules, found, strict=True)):
            table, entry = self._schema.tables[rule.table], entity.table_entry
            codec.encode_rule(self._schema, rule, entry)
            entry.is_const = table.has_const_default if rule.is_default else table.is_const
            if counters and table.has_counter:
                codec.encode_counts(usages[index].counts, entry.counter_data)
            if idle_times and table.has_idle_timeout and not rule.is_default:
                _set_idle_time(entry, usages[index])
            if wanted.HasField("meter_config") and table.has_meter:
                for meter in await self._meter_of(rule):
                    if meter.direct_meter_entry.HasField("config"):
                        entry.meter_config.CopyFrom(meter.direct_meter_entry.config)
        return found

    async def _read_meters(self, wanted: p4r.TableEntry) -> list[p4r.Entity]:
        if wanted.table_id and not codec.find_table(self._schema, wanted.table_id).has_meter:
            raise codec.invalid("this table has no direct meter")
        rules = [r for r in self._owners(wanted) if self._schema.tables[r.table].has_meter]
        return [entity for rule in rules for entity in await self._meter_of(rule)]

    async def _meter_of(self, rule: Rule) -> list[p4r.Entity]:
        entity = p4r.Entity()
        codec.encode_key(self._schema, rule, entity.direct_meter_entry.table_entry)
        try:
            found = await self._read_other(entity)
        except RpcError as error:
            if error.code is not Code.NOT_FOUND:
                raise
            return [entity]  # it has yet to land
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
        rules = [r for r in self._owners(wanted) if self._schema.tables[r.table].has_counter]
        found = [p4r.Entity() for _ in rules]
        usages = await self._store.usage(rules) if rules else []
        for rule, usage, entity in zip(rules, usages, found, strict=True):
            codec.encode_key(self._schema, rule, entity.direct_counter_entry.table_entry)
            codec.encode_counts(usage.counts, entity.direct_counter_entry.data)
        return found

    def _owners(self, wanted: p4r.TableEntry) -> list[Rule]:
        """Return the entries whose direct counters or meters a read names."""
        if not (rules := self._select(wanted)) and wanted.match:
            raise RpcError(Code.NOT_FOUND, "no such entry")
        return rules

    def _select(self, wanted: p4r.TableEntry) -> list[Rule]:
        """Return the entries that a read names. Whatever it leaves out is a wildcard."""
        tables: list[TableSchema]
        if wanted.table_id:
            tables = [codec.find_table(self._schema, wanted.table_id)]
        elif wanted.match:
            raise codec.invalid("a match needs a table id")
        else:
            tables = list(self._schema.tables.values())
        rules: Iterable[Rule]
        if wanted.is_default_action:
            rules = [self._tables.default(codec.decode_key(t, wanted).table) for t in tables]
        elif wanted.match and (wanted.priority or not tables[0].prioritised):
            rules = filter(None, [self._tables.find(codec.decode_key(tables[0], wanted))])
        elif wanted.match:
            match = codec.decode_match(tables[0], wanted.match)
            rules = (rule for rule in self._tables.entries(tables[0].name) if rule.match == match)
        else:
            rules = (rule for table in tables for rule in self._tables.entries(table.name))
        action = self._schema.actions_by_id.get(wanted.action.action.action_id)
        if wanted.action.action.action_id and action is None:
            raise codec.invalid("no such action id")
        if wanted.action.WhichOneof("type") not in (None, "action") and not wanted.match:
            raise codec.unimplemented("choosing entries by their member or group")
        return [
            rule
            for rule in rules
            if wanted.priority in (0, rule.priority)
            and wanted.controller_metadata in (0, rule.controller_metadata)
            and wanted.metadata in (b"", rule.metadata)
            and (action is None or action.name == rule.action.name)
        ]


def _set_idle_time(entry: p4r.TableEntry, usage: RuleUsage) -> None:
    elapsed = asyncio.get_running_loop().time() - usage.last_hit
    entry.time_since_last_hit.SetInParent()
    entry.time_since_last_hit.elapsed_ns = max(0, round(elapsed * 1e9))


def p4_id(entity: p4r.Entity) -> int:
    """Return the id of the P4 object that an entity belongs to, or 0."""
    entry = getattr(entity, entity.WhichOneof("entity") or "table_entry")
    entry = getattr(entry, "table_entry", entry)
    first = entry.DESCRIPTOR.fields[0].name
    return int(getattr(entry, first)) if first.endswith("_id") else 0
