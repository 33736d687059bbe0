"""The sN-runtime.json of the P4 tutorials: what one switch starts with."""

from pathlib import Path
from typing import Annotated, Any, Literal

from finsy.proto import p4r
from pydantic import Field

from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.core.files.settings import Settings
from tcamlab.core.files.textfile import read_json
from tcamlab.core.p4runtime import codec
from tcamlab.core.p4runtime.schema import FieldValue, Kind, Schema, TableSchema, full_name, number
from tcamlab.core.rules import Action, Change, Match, Op, Rule

Number = Annotated[int, Field(ge=0, lt=2**31)]


class _Entry(Settings):
    table: str
    action_name: str
    action_params: dict[str, Any] = Field(default_factory=dict)
    match: dict[str, Any] | None = None
    priority: Number | None = None
    default_action: bool = False


class _Replica(Settings):
    egress_port: Number
    instance: Number = 0


class _Group(Settings):
    multicast_group_id: Number
    replicas: list[_Replica]


class _Session(Settings):
    clone_session_id: Number
    replicas: list[_Replica]
    packet_length_bytes: Number = 0


class Runtime(Settings):
    target: Literal["bmv2"] = "bmv2"
    p4info: str | None = None
    bmv2_json: str | None = None
    table_entries: tuple[_Entry, ...] = ()
    multicast_group_entries: tuple[_Group, ...] = ()
    clone_session_entries: tuple[_Session, ...] = ()

    @classmethod
    def read(cls, path: Path) -> "Runtime":
        return cls.check(read_json(path), str(path))

    def updates(self, schema: Schema, source: str) -> dict[str, p4r.Update]:
        """Each update, by where in the file it comes from."""
        found = {}
        for index, entry in enumerate(self.table_entries):
            where, update = f"{source}: table_entries[{index}]", p4r.Update()
            try:
                codec.encode_change(schema, _change(entry, schema), update)
                codec.decode_change(schema, update)
            except (TcamlabError, OverflowError) as error:
                raise TcamlabError(f"{where}: {error}") from None
            found[where] = update
        for index, group in enumerate(self.multicast_group_entries):
            update = found[f"{source}: multicast_group_entries[{index}]"] = p4r.Update(
                type=p4r.Update.INSERT
            )
            made: Any = update.entity.packet_replication_engine_entry.multicast_group_entry
            made.multicast_group_id = group.multicast_group_id
            made.replicas.extend(p4r.Replica(**each.model_dump()) for each in group.replicas)
        for index, session in enumerate(self.clone_session_entries):
            update = found[f"{source}: clone_session_entries[{index}]"] = p4r.Update(
                type=p4r.Update.INSERT
            )
            made = update.entity.packet_replication_engine_entry.clone_session_entry
            made.session_id = session.clone_session_id
            made.packet_length_bytes = session.packet_length_bytes
            made.replicas.extend(p4r.Replica(**each.model_dump()) for each in session.replicas)
        return found


def _change(entry: _Entry, schema: Schema) -> Change:
    table = schema.table_named(entry.table)
    declared = schema.actions[full_name("action", entry.action_name, schema.actions)]
    names = [param.name for param in declared.params]
    for name in entry.action_params.keys() - names:
        raise TcamlabError(unknown(f"parameter of {declared.name}", name, names))
    for name in set(names) - entry.action_params.keys():
        raise TcamlabError(f"{declared.name} needs the parameter {name}")
    action = Action(declared.name, tuple(_values(entry.action_params[n], n, 1)[0] for n in names))
    if entry.default_action:
        return Change(Op.MODIFY, Rule(table.name, Match(), 0, action, is_default=True))
    match = table.match({name: _field(table, name, v) for name, v in (entry.match or {}).items()})
    return Change(Op.INSERT, Rule(table.name, match, entry.priority or 0, action))


def _field(table: TableSchema, name: str, given: object) -> FieldValue:
    if (field := table.named.get(name)) is None:
        raise TcamlabError(unknown(f"field of {table.name}", name, table.named))
    if field.kind in (Kind.EXACT, Kind.OPTIONAL):
        return _values(given, name, 1)[0]
    first, second = _values(given, name, 2)
    if field.kind is Kind.LPM:
        if not 0 <= second <= field.width:
            raise TcamlabError(f"{name} has {field.width} bits, so no prefix of {second}")
        return first, field.ones ^ field.ones >> second
    return first, second


def _values(given: object, name: str, count: int) -> list[int]:
    values = given if isinstance(given, list) else [given]
    if len(values) != count or not all(isinstance(each, int | str) for each in values):
        form = "a number or an address" if count == 1 else "a list of two numbers or addresses"
        raise TcamlabError(f"{name} takes {form}, not {given!r:.60}")
    return [number(each) for each in values]
