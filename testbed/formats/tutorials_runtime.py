"""Reading the P4 tutorials' sN-runtime.json: the program and entries that a switch starts with."""

from pathlib import Path
from typing import Annotated, Any, Literal

from finsy.proto import p4r
from pydantic import Field

from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.core.files.jsonfile import JsonFile
from tcamlab.core.files.settings import Settings
from tcamlab.core.p4runtime import codec
from tcamlab.core.p4runtime.schema import (
    FieldValue,
    MatchKind,
    Schema,
    TableSchema,
    full_name,
    number,
)
from tcamlab.core.rules import Action, Change, Match, Op, Rule

Number = Annotated[int, Field(ge=0, lt=2**31)]
_LISTS = ("table_entries", "multicast_group_entries", "clone_session_entries")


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


class _File(Settings):
    target: Literal["bmv2"] = "bmv2"
    p4info: str | None = None
    bmv2_json: str | None = None
    table_entries: tuple[_Entry, ...] = ()
    multicast_group_entries: tuple[_Group, ...] = ()
    clone_session_entries: tuple[_Session, ...] = ()


class RuntimeFile:
    """The contents of one sN-runtime.json. With no path, it is empty."""

    def __init__(self, path: Path | None) -> None:
        self._source = source = JsonFile(path) if path else None
        self._file = source.check(_File, strict_inside=_LISTS) if source else _File()
        self.p4info, self.bmv2_json = self._file.p4info, self._file.bmv2_json

    def updates(self, schema: Schema) -> list[tuple[str, p4r.Update]]:
        """Return the file's entries as updates, each with its place in the file."""
        found = []
        for key in _LISTS:
            for index, entry in enumerate(getattr(self._file, key)):
                assert self._source is not None
                with self._source.at(key, index):
                    found.append((f"{self._source.path}: {key}[{index}]", _update(entry, schema)))
        return found


def _update(entry: _Entry | _Group | _Session, schema: Schema) -> p4r.Update:
    update = p4r.Update(type=p4r.Update.INSERT)
    if isinstance(entry, _Entry):
        try:
            codec.encode_change(schema, _change(entry, schema), update)
        except OverflowError as error:
            raise TcamlabError(str(error)) from None
        codec.decode_change(schema, update)
        return update
    replication = update.entity.packet_replication_engine_entry
    made: Any = replication.multicast_group_entry
    if isinstance(entry, _Group):
        made.multicast_group_id = entry.multicast_group_id
    else:
        made = replication.clone_session_entry
        made.session_id, made.packet_length_bytes = (
            entry.clone_session_id,
            entry.packet_length_bytes,
        )
    made.replicas.extend(p4r.Replica(**each.model_dump()) for each in entry.replicas)
    return update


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
    if field.kind in (MatchKind.EXACT, MatchKind.OPTIONAL):
        return _values(given, name, 1)[0]
    first, second = _values(given, name, 2)
    if field.kind is MatchKind.LPM:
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
