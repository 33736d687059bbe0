"""The engine's counters, meters, registers and replication, as P4Runtime entities."""

from collections.abc import Iterable, Iterator
from typing import Any

from finsy.proto import p4r

from tcamlab.agent.engine import Engine
from tcamlab.agent.engine.runtime import Meter
from tcamlab.agent.engine.table import Entry
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime import codec
from tcamlab.core.p4runtime.schema import Param, Schema
from tcamlab.core.rules import Counts

ARRAYS = ("counter", "meter", "register")
_LAST_PORT = 511


class Externs:
    def __init__(self, engine: Engine, schema: Schema) -> None:
        self._engine = engine
        self._schema = schema
        self._groups: dict[int, p4r.MulticastGroupEntry] = {}
        self._sessions: dict[int, p4r.CloneSessionEntry] = {}

    def write(self, update: p4r.Update) -> None:
        kind = update.entity.WhichOneof("entity") or ""
        entry = getattr(update.entity, kind)
        if kind == "packet_replication_engine_entry":
            self._replicate(update.type, entry)
            return
        name = kind.removesuffix("_entry")
        if name not in (*ARRAYS, "direct_meter"):
            raise _unsupported(kind)
        if update.type != p4r.Update.MODIFY:
            raise codec.invalid(f"a {name} takes only MODIFY")
        if name == "direct_meter":
            self._metered(entry.table_entry).meter = _meter(entry)
            return
        if not getattr(entry, f"{name}_id"):
            raise codec.invalid(f"the {name} has no id")
        for declared, cells, indexes in self._cells(name, entry):
            value = _value(name, entry, declared)
            cells.update(dict.fromkeys(indexes, value))
            if name == "meter":  # each has its own state
                cells.update((index, _meter(entry)) for index in indexes)

    def read(self, wanted: p4r.Entity) -> Iterator[p4r.Entity]:
        kind = wanted.WhichOneof("entity") or ""
        entry, name = getattr(wanted, kind), kind.removesuffix("_entry")
        if kind == "table_entry":
            yield from self._read_const(entry)
        elif kind == "packet_replication_engine_entry":
            yield from self._read_replication(entry)
        elif name == "direct_meter":
            found = p4r.Entity(direct_meter_entry=entry)
            _show(name, self._metered(entry.table_entry).meter, found.direct_meter_entry)
            yield found
        elif name in ARRAYS:
            for declared, cells, indexes in self._cells(name, entry):
                for index in indexes:
                    found = p4r.Entity()
                    shown = getattr(found, kind)
                    setattr(shown, f"{name}_id", declared.preamble.id)
                    shown.index.index = index
                    _show(name, cells.get(index), shown)
                    yield found
        # A program with anything else was refused at load, so there is none to read.

    def _cells(self, name: str, entry: Any) -> Iterator[tuple[Any, dict[int, Any], range]]:
        """Each array that an entry names, with its cells and the indexes meant."""
        cells = getattr(self._engine, f"{name}s")
        for declared, indexes in select_cells(self._schema, name, entry):
            yield declared, cells.get(declared.preamble.name, {}), indexes

    def _metered(self, key: p4r.TableEntry) -> Entry:
        declared = codec.find_table(self._schema, key.table_id)
        if not declared.has_meter:
            raise codec.invalid("this table has no direct meter")
        rule, table = codec.decode_key(declared, key), self._engine.tables[declared.name]
        entry = table.default if rule.is_default else table.entries.get((rule.match, rule.priority))
        if entry is None:
            raise RpcError(Code.NOT_FOUND, "no such entry")
        return entry

    def _read_const(self, wanted: p4r.TableEntry) -> Iterator[p4r.Entity]:
        declared = codec.find_table(self._schema, wanted.table_id)
        key = codec.decode_key(declared, wanted).key if wanted.match else None
        table = self._engine.tables[declared.name]
        for rule in table.declared_rules:
            if key in (None, rule.key):
                found = p4r.Entity()
                codec.encode_rule(self._schema, rule, found.table_entry)
                if declared.has_counter and wanted.HasField("counter_data"):
                    entry = table.entries[rule.match, rule.priority]
                    counts = Counts(entry.packets, entry.bytes)
                    codec.encode_counts(counts, found.table_entry.counter_data)
                yield found

    def _replicate(self, op: int, given: p4r.PacketReplicationEngineEntry) -> None:
        entry: Any
        stored: dict[int, Any]
        if given.HasField("multicast_group_entry"):
            entry, stored, used = given.multicast_group_entry, self._groups, self._engine.groups
            number = entry.multicast_group_id
        else:
            entry, stored, used = given.clone_session_entry, self._sessions, self._engine.sessions
            number = entry.session_id
            if entry.packet_length_bytes or entry.class_of_service:
                raise _unsupported("a clone session's packet_length_bytes or class_of_service")
        if not number or op == p4r.Update.UNSPECIFIED:
            raise codec.invalid("the update needs a type, and an id above 0")
        if op == p4r.Update.INSERT and number in stored:
            raise RpcError(Code.ALREADY_EXISTS, "the entry exists")
        if op != p4r.Update.INSERT and number not in stored:
            raise RpcError(Code.NOT_FOUND, "no such entry")
        if op == p4r.Update.DELETE:
            del stored[number], used[number]
        else:
            used[number], stored[number] = _replicas(entry.replicas), entry

    def _read_replication(self, wanted: p4r.PacketReplicationEngineEntry) -> Iterator[p4r.Entity]:
        for kind, stored, number in (
            (
                "multicast_group_entry",
                self._groups,
                wanted.multicast_group_entry.multicast_group_id,
            ),
            ("clone_session_entry", self._sessions, wanted.clone_session_entry.session_id),
        ):
            if wanted.WhichOneof("type") not in (kind, None):
                continue
            if number and number not in stored:
                raise RpcError(Code.NOT_FOUND, "no such entry")
            for each in [number] if number else stored:
                found = p4r.Entity()
                getattr(found.packet_replication_engine_entry, kind).CopyFrom(stored[each])
                yield found


def select_cells(schema: Schema, name: str, entry: Any) -> list[tuple[Any, range]]:
    """The arrays and indexes that a counter, meter or register entry names."""
    wanted, found = getattr(entry, f"{name}_id"), []
    for declared in getattr(schema.p4info, f"{name}s"):
        if wanted in (0, declared.preamble.id):
            indexes = range(declared.size)
            if entry.HasField("index"):
                if entry.index.index < 0:
                    raise codec.invalid("an index cannot be negative")
                if entry.index.index >= declared.size:
                    raise RpcError(Code.OUT_OF_RANGE, f"the {name} has {declared.size} cells")
                indexes = range(entry.index.index, entry.index.index + 1)
            found.append((declared, indexes))
    if wanted and not found:
        raise RpcError(Code.NOT_FOUND, f"no such {name} id")
    return found


def _replicas(given: Iterable[p4r.Replica]) -> list[tuple[int, int]]:
    replicas = [(int.from_bytes(each.port) or each.egress_port, each.instance) for each in given]
    if len(set(replicas)) < len(replicas) or any(port > _LAST_PORT for port, _ in replicas):
        raise codec.invalid("a replica is repeated, or its port is too large")
    return replicas


def _meter(entry: Any) -> Meter | None:
    return Meter(*codec.decode_meter(entry.config)) if entry.HasField("config") else None


def _value(name: str, entry: Any, declared: Any) -> object:
    if name == "register":
        bits = declared.type_spec.bitstring
        width = bits.bit.bitwidth or bits.int.bitwidth
        return codec.from_bytes(entry.data.bitstring, Param(0, declared.preamble.name, width))
    return codec.decode_counts(entry.data) if name == "counter" else _meter(entry)


def _show(name: str, value: Any, entry: Any) -> None:
    if name == "register":
        entry.data.bitstring = codec.to_bytes(value or 0)
    elif name == "counter":
        codec.encode_counts(value or Counts(), entry.data)
    elif value is not None:
        codec.encode_meter(value.config, entry.config)


def _unsupported(what: str) -> RpcError:
    return RpcError(Code.UNIMPLEMENTED, f"the embedded engine does not support {what}")
