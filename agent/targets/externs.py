"""Reading and writing all of the engine's state but its tables, as P4Runtime entities.

The agent has already checked the entities that it stores itself.
"""

from collections.abc import Callable, Iterator
from typing import Any

from finsy.proto import p4d, p4r

from tcamlab.agent.engine import CloneSession, Engine
from tcamlab.agent.engine.hashes import crc
from tcamlab.agent.engine.runtime import NO_LIMIT, Meter
from tcamlab.agent.engine.table import Entry
from tcamlab.agent.targets.selectors import Selector
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime import codec, extras
from tcamlab.core.p4runtime.schema import Schema, as_table
from tcamlab.core.rules import Counts

ARRAYS = ("counter", "meter", "register")


class Externs:
    """P4Runtime access to an engine's counters, meters, registers and other externs."""

    def __init__(self, engine: Engine, schema: Schema, is_up: Callable[[int], bool]) -> None:
        self.selectors = {each: Selector(schema, is_up) for each in schema.action_profiles}
        self._engine = engine
        self._schema = schema
        self._value_sets: dict[int, p4r.ValueSetEntry] = {}

    def write(self, update: p4r.Update) -> None:
        kind = update.entity.WhichOneof("entity") or ""
        entry = getattr(update.entity, kind)
        match kind, extras.unwrap(update.entity):
            case _, extras.MeterRates(cir=cir, pir=pir) as rates:
                self._write_cells(rates.rounded(), (cir, pir))
            case _, extras.CrcParameters(calculation=name, width=width) as given:
                parameters = given.model_dump(exclude={"calculation"})
                self._engine.set_crc(name, width, crc(**parameters))
            case "packet_replication_engine_entry", _:
                self._replicate(update.type, entry)
            case "action_profile_member", _:
                self.selectors[entry.action_profile_id].write_member(update.type, entry)
            case "action_profile_group", _:
                self.selectors[entry.action_profile_id].write_group(update.type, entry)
            case "value_set_entry", _:
                self._write_value_set(update.type, entry)
            case "digest_entry", _:
                pass  # the engine makes every digest, and the agent sends those that are wanted
            case _:
                self._write_cells(update)

    def take_digests(self) -> list[tuple[int, p4d.P4Data]]:
        """Return and clear the digests that the last packet made, each with its id."""
        engine, info = self._engine, self._schema.p4info
        found = [
            (declared.preamble.id, _as_data(declared.type_spec, iter(values), info.type_info))
            for number, values in engine.digests
            for declared in info.digests
            if declared.preamble.name == engine.digest_names[number]
        ]
        engine.digests.clear()
        return found

    def _write_cells(self, update: p4r.Update, rates: tuple[float, float] | None = None) -> None:
        kind = update.entity.WhichOneof("entity") or ""
        entry = getattr(update.entity, kind)
        name = kind.removesuffix("_entry")
        if name not in (*ARRAYS, "direct_meter"):
            raise codec.unimplemented(kind)
        if update.type != p4r.Update.MODIFY:
            raise codec.invalid(f"a {name} takes only MODIFY")
        if name == "direct_meter":
            self._metered(entry.table_entry).meter = _meter(entry, rates)
            return
        if not getattr(entry, f"{name}_id"):
            raise codec.invalid(f"the {name} has no id")
        for declared, cells, indexes in self._cells(name, entry):
            value = cell_value(name, entry, declared)
            cells.update(dict.fromkeys(indexes, value))
            if name == "meter":  # each has its own state
                cells.update((index, _meter(entry, rates)) for index in indexes)

    def read(self, wanted: p4r.Entity) -> Iterator[p4r.Entity]:
        kind = wanted.WhichOneof("entity") or ""
        entry, name = getattr(wanted, kind), kind.removesuffix("_entry")
        if kind == "value_set_entry":
            for declared in self._declared_sets(entry.value_set_id):
                empty = p4r.ValueSetEntry(value_set_id=declared.preamble.id)
                yield p4r.Entity(value_set_entry=self._value_sets.get(empty.value_set_id, empty))
        elif name == "direct_meter":
            found = p4r.Entity(direct_meter_entry=entry)
            _show(name, self._metered(entry.table_entry).meter, found.direct_meter_entry)
            yield found
        elif name in ARRAYS:
            for declared, cells, indexes in self._cells(name, entry):
                yield from (show_cell(name, declared, n, cells.get(n)) for n in indexes)
        else:
            raise codec.unimplemented(f"reading a {kind}")

    def _cells(self, name: str, entry: Any) -> Iterator[tuple[Any, dict[int, Any], range]]:
        """Yield each array that an entry names, with its cells and the selected indexes."""
        cells = getattr(self._engine, f"{name}s")
        for declared, indexes in select_cells(self._schema, name, entry):
            yield declared, cells.get(declared.preamble.name, {}), indexes

    def _metered(self, key: p4r.TableEntry) -> Entry:
        """Return the table entry whose direct meter `key` names."""
        declared = codec.find_table(self._schema, key.table_id)
        if not declared.has_meter:
            raise codec.invalid("this table has no direct meter")
        rule, table = codec.decode_key(declared, key), self._engine.tables[declared.name]
        entry = table.default if rule.is_default else table.entries.get((rule.match, rule.priority))
        if entry is None:
            raise RpcError(Code.NOT_FOUND, "no such entry")
        return entry

    def _replicate(self, op: int, given: p4r.PacketReplicationEngineEntry) -> None:
        engine, group, session = (
            self._engine,
            given.multicast_group_entry,
            given.clone_session_entry,
        )
        if group.multicast_group_id and op == p4r.Update.DELETE:
            del engine.groups[group.multicast_group_id]
        elif group.multicast_group_id:
            engine.groups[group.multicast_group_id] = codec.decode_replicas(group.replicas)
        elif op == p4r.Update.DELETE:
            del engine.sessions[session.session_id]
        else:
            replicas, length = codec.decode_replicas(session.replicas), session.packet_length_bytes
            engine.sessions[session.session_id] = CloneSession(replicas, length or NO_LIMIT)

    def _declared_sets(self, wanted: int) -> list[Any]:
        found = [s for s in self._schema.p4info.value_sets if wanted in (0, s.preamble.id)]
        if wanted and not found:
            raise RpcError(Code.NOT_FOUND, "no such value set id")
        return found

    def _write_value_set(self, op: int, given: p4r.ValueSetEntry) -> None:
        if op != p4r.Update.MODIFY or not given.value_set_id:
            raise codec.invalid("a value set takes only MODIFY, with its id")
        shape = as_table(self._declared_sets(given.value_set_id)[0])
        members = [codec.decode_match(shape, member.match) for member in given.members]
        if len(members) > shape.size:
            raise RpcError(Code.RESOURCE_EXHAUSTED, f"the value set holds {shape.size} members")
        if len(set(members)) < len(members):
            raise RpcError(Code.ALREADY_EXISTS, "a member is listed twice")
        self._engine.value_sets.get(shape.name, [])[:] = members
        self._value_sets[shape.id] = given


def select_cells(schema: Schema, name: str, entry: Any) -> list[tuple[Any, range]]:
    """Return the arrays and indexes that a counter, meter or register entry names."""
    wanted, found = getattr(entry, f"{name}_id"), []
    if entry.HasField("index") and not wanted:
        raise codec.invalid(f"an index needs the {name}'s id")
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


def _as_data(kind: Any, values: Iterator[int], types: Any) -> p4d.P4Data:
    """Build P4Data of this type, consuming as many of a digest's values as it holds."""
    match kind.WhichOneof("type_spec"):
        case "struct":
            members = (each.type_spec for each in types.structs[kind.struct.name].members)
            parts = [_as_data(each, values, types) for each in members]
            return p4d.P4Data(struct=p4d.P4StructLike(members=parts))
        case "tuple":
            parts = [_as_data(each, values, types) for each in kind.tuple.members]
            return p4d.P4Data(tuple=p4d.P4StructLike(members=parts))
        case "bool":
            return p4d.P4Data(bool=bool(next(values, 0)))
    return p4d.P4Data(bitstring=codec.to_bytes(next(values, 0)))


def _meter(entry: Any, rates: tuple[float, float] | None = None) -> Meter | None:
    if not entry.HasField("config"):
        return None
    meter = Meter(*codec.decode_meter(entry.config))
    meter.rates = rates or meter.rates
    return meter


def cell_value(name: str, entry: Any, declared: Any) -> Any:
    """Decode the value that a counter, meter or register entry writes. `name` says which."""
    if name == "register":
        return codec.decode_register(declared, entry.data)
    return codec.decode_counts(entry.data) if name == "counter" else _meter(entry)


def show_cell(name: str, declared: Any, index: int, value: Any) -> p4r.Entity:
    """Return the entity that reports one cell of a counter, meter or register."""
    found = p4r.Entity()
    shown = getattr(found, f"{name}_entry")
    setattr(shown, f"{name}_id", declared.preamble.id)
    shown.index.index = index
    if name == "register":
        codec.encode_register(declared, value or 0, shown.data)
    else:
        _show(name, value, shown)
    return found


def _show(name: str, value: Any, entry: Any) -> None:
    if name == "counter":
        codec.encode_counts(value or Counts(), entry.data)
    elif value is not None:
        codec.encode_meter(value.config, entry.config)
