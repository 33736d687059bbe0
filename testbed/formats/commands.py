"""BMv2's command line, as P4Runtime updates: for `cli_input` files, and for the prompt.

BMv2 hands out a *handle* for each entry, node, member and group, counting from 0, and later
commands name them. So the interpreter has to remember what it has made.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from inspect import Parameter, signature
from pathlib import Path
from typing import Any, NamedTuple

from finsy.proto import p4r

from tcamlab.core.errors import RpcError, TcamlabError, unknown
from tcamlab.core.files.settings import Settings
from tcamlab.core.files.textfile import read_text
from tcamlab.core.p4runtime import codec, extras
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.p4runtime.schema import TableSchema, as_table, full_name
from tcamlab.core.rules import INDIRECT, NO_ACTION, Action, Change, Match, Op, Rule
from tcamlab.testbed.formats import command_words as words
from tcamlab.testbed.formats.replication_commands import (
    Handles,
    ReplicationCommands,
    Updates,
    look_up,
)

log = logging.getLogger(__name__)

QUERIES = ("table_dump", "table_num_entries", "show_tables", "counter_read", "register_read")
"""The commands that only read. They change nothing, so in a file they are skipped."""
_IGNORED = (*QUERIES, "mc_dump", "show_ports", "table_info", "mirroring_get", "help", "EOF")
_INSERT, _MODIFY = p4r.Update.INSERT, p4r.Update.MODIFY


class Translation(NamedTuple):
    """The P4Runtime updates that one command stands for."""

    updates: list[p4r.Update]
    handle: int | None
    """The handle of what the command created, if it created anything."""


class DuplicateEntry(TcamlabError):
    """Raised when a command adds an entry identical to one that is already there."""


class Interpreter(ReplicationCommands):
    """Translates BMv2's commands for one switch into P4Runtime updates, and tracks handles.

    A method named `do_NAME` yields the updates of the command NAME.
    """

    def __init__(self, pipeline: Pipeline, handles: Handles | None = None) -> None:
        super().__init__(handles or Handles())
        self.pipeline = pipeline
        self._schema = pipeline.schema

    @classmethod
    def commands(cls) -> list[str]:
        """Return the names of the commands that can be translated."""
        return [name[3:] for name in dir(cls) if name.startswith("do_")]

    def read(self, path: Path) -> list[tuple[str, p4r.Update]]:
        """Translate a command file, and return each update with the file and line it is from."""
        found = []
        for number, line in enumerate(read_text(path).split("\n"), 1):
            where, given = f"{path}, line {number}", words.split(line)
            try:
                if given and given[0] not in _IGNORED:
                    found += [(where, update) for update in self.translate(given).updates]
            except DuplicateEntry as error:
                log.warning("warning: %s: %s", where, error)
            except TcamlabError as error:
                raise TcamlabError(f"{where}: {error}") from None
        return found

    def translate(self, given: Sequence[str]) -> Translation:
        """Translate the words of one command, and record the handles that it changes."""
        name, *arguments = given
        if name not in self.commands():
            raise TcamlabError(unknown("command", name, self.commands()))
        method: Callable[..., Updates] = getattr(self, f"do_{name}")
        try:
            signature(method).bind(*arguments)
        except TypeError:
            raise TcamlabError(f"usage: {name} {_usage(method)}") from None
        self._handle = None
        try:
            return Translation(list(method(*arguments)), self._handle)
        except RpcError as error:
            raise TcamlabError(error.message) from None

    # Tables

    def do_table_add(self, table: str, action: str, *keys_and_arguments: str) -> Updates:
        declared = self._schema.table_named(table)
        keys, rest = words.split_at_arrow(keys_and_arguments)
        call, rest = words.call(self._schema, declared, action, rest)
        yield self._insert(words.rule(declared, keys, call, rest))

    def do_table_set_default(self, table: str, action: str, *arguments: str) -> Updates:
        declared = self._schema.table_named(table)
        call = words.whole_call(self._schema, declared, action, arguments)
        if not (
            declared.has_const_default and call == self.pipeline.default_actions[declared.name]
        ):
            yield self._change(Op.MODIFY, Rule(declared.name, Match(), 0, call, is_default=True))

    def do_table_reset_default(self, table: str) -> Updates:
        name = self._schema.table_named(table).name
        yield self._change(Op.MODIFY, Rule(name, Match(), 0, NO_ACTION, is_default=True))

    def do_table_modify(self, table: str, action: str, handle: str, *arguments: str) -> Updates:
        call = words.whole_call(self._schema, self._schema.table_named(table), action, arguments)
        yield self._modify(self.entry(table, handle)._replace(action=call))

    def do_table_set_timeout(self, table: str, handle: str, milliseconds: str) -> Updates:
        timeout_ns = words.number(milliseconds, 32) * 1_000_000
        yield self._modify(self.entry(table, handle)._replace(idle_timeout_ns=timeout_ns))

    def do_table_delete(self, table: str, handle: str) -> Updates:
        yield self.delete(self.entry(table, handle))

    def do_table_delete_match(self, table: str, *keys_and_priority: str) -> Updates:
        declared, given = (
            self._schema.table_named(table),
            [w for w in keys_and_priority if w != "=>"],
        )
        cut = len(given) - 1 if declared.prioritised else len(given)
        yield self.delete(words.rule(declared, given[:cut], NO_ACTION, given[cut:]))

    def do_table_clear(self, table: str) -> Updates:
        yield from map(self.delete, self._entries_of(self._schema.table_named(table)))

    def entry(self, table: str, handle: str) -> Rule:
        """Return the rule that has this handle in a table."""
        name = self._schema.table_named(table).name
        if (rule := self.handles.entries.get((name, words.number(handle, 32)))) is None:
            raise TcamlabError(f"no command has given {name} an entry with handle {handle}")
        return rule

    def delete(self, rule: Rule) -> p4r.Update:
        """Return the update that deletes a rule, and forget the rule's handle."""
        update = self._change(Op.DELETE, rule)
        if (handle := self.handles.keys.pop(rule.key, None)) is not None:
            del self.handles.entries[rule.table, handle]
        return update

    # Action profiles. P4Runtime's ids count from 1.

    def do_act_prof_create_member(self, profile: str, action: str, *arguments: str) -> Updates:
        declared = self._named("action_profiles", profile)
        update = p4r.Update(type=_INSERT)
        member = update.entity.action_profile_member
        member.action_profile_id = declared.preamble.id
        table = codec.find_table(self._schema, next(iter(declared.table_ids), 0))
        name, args = words.whole_call(self._schema, table, action, arguments)
        codec.encode_call(self._schema.actions[name], args, member.action)
        member.member_id = self._new_handle(("member", declared.preamble.id)) + 1
        yield update

    def do_act_prof_create_group(self, profile: str) -> Updates:
        profile_id = self._named("action_profiles", profile).preamble.id
        yield self._select(_INSERT, profile_id, self._new_handle(("group", profile_id)), ())

    def do_act_prof_add_member_to_group(self, profile: str, member: str, group: str) -> Updates:
        key = self._named("action_profiles", profile).preamble.id, words.number(group, 31)
        members = look_up(self.handles.selections, key, f"group {group}")
        yield self._select(_MODIFY, *key, (*members, words.number(member, 31)))

    def do_table_indirect_add(self, table: str, *keys_and_member: str) -> Updates:
        yield self._add_indirect(table, keys_and_member, "action_profile_member_id")

    def do_table_indirect_add_with_group(self, table: str, *keys_and_group: str) -> Updates:
        yield self._add_indirect(table, keys_and_group, "action_profile_group_id")

    # Meters, counters, registers and the rest

    def do_meter_array_set_rates(self, meter: str, committed: str, peak: str) -> Updates:
        yield from self._set_rates(meter, None, committed, peak)

    def do_meter_set_rates(self, meter: str, index: str, committed: str, peak: str) -> Updates:
        yield from self._set_rates(meter, index, committed, peak)

    def do_counter_reset(self, counter: str) -> Updates:
        yield from self._set_counts(counter, None, 0, 0)

    def do_counter_write(self, counter: str, index: str, packets: str, size: str) -> Updates:
        yield from self._set_counts(
            counter, index, words.number(packets, 63), words.number(size, 63)
        )

    def do_register_reset(self, register: str) -> Updates:
        yield self._set_register(register, None, "0")

    def do_register_write(self, register: str, index: str, value: str) -> Updates:
        yield self._set_register(register, index, value)

    def do_pvs_add(self, value_set: str, value: str) -> Updates:
        yield self._set_values(value_set, lambda now: (*now, words.number(value, 256)))

    def do_pvs_remove(self, value_set: str, value: str) -> Updates:
        yield self._set_values(
            value_set, lambda now: [v for v in now if v != words.number(value, 256)]
        )

    def do_pvs_clear(self, value_set: str) -> Updates:
        yield self._set_values(value_set, lambda now: ())

    def do_set_queue_rate(self, packets_per_s: str, port: str = "", priority: str = "") -> Updates:
        yield _extra(extras.QueueLimits, packets_per_s=packets_per_s, port=port, priority=priority)

    def do_set_queue_depth(self, packets: str, port: str = "", priority: str = "") -> Updates:
        yield _extra(extras.QueueLimits, depth=packets, port=port, priority=priority)

    def do_set_crc16_parameters(self, calculation: str, *five_parameters: str) -> Updates:
        yield extras.wrap(words.crc(calculation, 16, five_parameters))

    def do_set_crc32_parameters(self, calculation: str, *five_parameters: str) -> Updates:
        yield extras.wrap(words.crc(calculation, 32, five_parameters))

    def cells(self, kind: str, name: str, index: str | None) -> Iterator[p4r.Entity]:
        """Yield an entity for one cell of a counter, meter or register, or for all its cells.

        For a direct counter or meter, `index` is an entry's handle.
        """
        declared = self._named(f"{kind}s", name, also=f"direct_{kind}s")
        if table_id := getattr(declared, "direct_table_id", 0):
            table = codec.find_table(self._schema, table_id)
            for rule in (
                self._entries_of(table) if index is None else [self.entry(table.name, index)]
            ):
                entity = p4r.Entity()
                codec.encode_key(
                    self._schema, rule, getattr(entity, f"direct_{kind}_entry").table_entry
                )
                yield entity
            return
        entry = getattr(entity := p4r.Entity(), f"{kind}_entry")
        setattr(entry, f"{kind}_id", declared.preamble.id)
        if index is not None:
            entry.index.index = words.number(index, 63)
            if entry.index.index >= declared.size:
                raise TcamlabError(f"{name} has {declared.size} cells, so no cell {index}")
        yield entity

    def _named(self, part: str, name: str, also: str = "") -> Any:
        """Look a name up in the P4Info's list `part`, and in its list `also`."""
        info = self._schema.p4info
        known = {x.preamble.name: x for x in (*getattr(info, part), *getattr(info, also, ()))}
        return known[full_name(part.removesuffix("s").replace("_", " "), name, known)]

    def _change(self, op: Op, rule: Rule) -> p4r.Update:
        """Encode a change as an update, and check it by decoding it again."""
        codec.encode_change(self._schema, Change(op, rule), update := p4r.Update())
        codec.decode_change(self._schema, update)
        return update

    def _insert(self, rule: Rule) -> p4r.Update:
        update = self._change(Op.INSERT, rule)
        if (handle := self.handles.keys.get(rule.key)) is not None:
            kind = (
                DuplicateEntry if self.handles.entries[rule.table, handle] == rule else TcamlabError
            )
            raise kind(f"{rule.table} has an entry with this key already, with handle {handle}")
        self.handles.keys[rule.key] = handle = self._new_handle(rule.table)
        self.handles.entries[rule.table, handle] = rule
        return update

    def _modify(self, rule: Rule) -> p4r.Update:
        update = self._change(Op.MODIFY, rule)
        self.handles.entries[rule.table, self.handles.keys[rule.key]] = rule
        return update

    def _entries_of(self, table: TableSchema) -> list[Rule]:
        return [rule for rule in self.handles.entries.values() if rule.table == table.name]

    def _add_indirect(self, table: str, given: Sequence[str], kind: str) -> p4r.Update:
        keys, rest = words.split_at_arrow(given)
        target = p4r.TableAction()
        setattr(target, kind, words.number(rest[0] if rest else "", 31) + 1)
        action = Action(INDIRECT, tuple(target.SerializeToString()))
        return self._insert(words.rule(self._schema.table_named(table), keys, action, rest[1:]))

    def _select(
        self, op: Any, profile_id: int, handle: int, members: tuple[int, ...]
    ) -> p4r.Update:
        """Return the update that sets an action profile group's members, and record them."""
        self.handles.selections[profile_id, handle] = members
        group = p4r.ActionProfileGroup(action_profile_id=profile_id, group_id=handle + 1)
        for member in members:
            group.members.add(member_id=member + 1, weight=1)
        return p4r.Update(type=op, entity=p4r.Entity(action_profile_group=group))

    def _set_rates(self, meter: str, index: str | None, *rates: str) -> Updates:
        (cir, cburst), (pir, pburst) = map(words.rate, rates)
        for entity in self.cells("meter", meter, index):
            config = _entry_of(entity).config
            codec.encode_meter((round(cir), cburst, round(pir), pburst), config)
            codec.decode_meter(config)
            update = p4r.Update(type=_MODIFY, entity=entity)
            if any(abs(round(rate) - rate) > rate / 100 for rate in (cir, pir)):
                rounded = update.SerializeToString().hex()
                update = extras.wrap(extras.MeterRates(update=rounded, cir=cir, pir=pir))
            yield update

    def _set_counts(self, counter: str, index: str | None, packets: int, size: int) -> Updates:
        for entity in self.cells("counter", counter, index):
            _entry_of(entity).data.CopyFrom(p4r.CounterData(packet_count=packets, byte_count=size))
            yield p4r.Update(type=_MODIFY, entity=entity)

    def _set_register(self, register: str, index: str | None, value: str) -> p4r.Update:
        [entity], declared = (
            self.cells("register", register, index),
            self._named("registers", register),
        )
        bits = declared.type_spec.bitstring
        number = words.number(value, bits.bit.bitwidth or bits.int.bitwidth)
        codec.encode_register(declared, number, entity.register_entry.data)
        return p4r.Update(type=_MODIFY, entity=entity)

    def _set_values(
        self, name: str, change: Callable[[tuple[int, ...]], Sequence[int]]
    ) -> p4r.Update:
        shape = as_table(self._named("value_sets", name))
        values = tuple(dict.fromkeys(change(self.handles.value_sets.get(shape.id, ()))))
        self.handles.value_sets[shape.id], entry = values, p4r.ValueSetEntry(value_set_id=shape.id)
        for value in values:
            member = entry.members.add()
            for each in shape.fields.values():
                part = codec.to_bytes(value >> each.shift & each.ones)
                member.match.add(field_id=each.id).exact.value = part
        return p4r.Update(type=_MODIFY, entity=p4r.Entity(value_set_entry=entry))


def _entry_of(entity: p4r.Entity) -> Any:
    return getattr(entity, entity.WhichOneof("entity") or "")


def _extra(kind: type[Settings], **given: str) -> p4r.Update:
    extra: Any = kind.check({key: value for key, value in given.items() if value}, "bad argument")
    return extras.wrap(extra)


def _usage(method: Callable[..., object]) -> str:
    def word(each: Parameter) -> str:
        if each.kind is each.VAR_POSITIONAL:
            return f"{each.name.upper()}..."
        return each.name.upper() if each.default is each.empty else f"[{each.name.upper()}]"

    return " ".join(map(word, signature(method).parameters.values()))
