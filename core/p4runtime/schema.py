"""A P4Info, indexed: the tables, fields and actions of a program, by id and by name."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from ipaddress import ip_address, ip_network
from typing import NamedTuple, TypeAlias

from finsy.proto import p4i

from tcamlab.core.errors import Code, RpcError, TcamlabError, unknown
from tcamlab.core.rules import Action, Match, Range, Rule

Value: TypeAlias = int | str
"""A number, or a MAC, IPv4 or IPv6 address as text."""

FieldValue: TypeAlias = Value | tuple[Value, Value]
"""A value, a prefix such as "10.0.0.0/8", a (value, mask) pair, or (low, high) for a range."""


class MatchKind(IntEnum):
    """How a field is matched, numbered as in P4Info."""

    EXACT = 2
    LPM = 3
    TERNARY = 4
    RANGE = 5
    OPTIONAL = 6


class Field(NamedTuple):
    """A key field, which `key >> shift & ones` reads from the packed key."""

    id: int
    name: str
    kind: MatchKind
    width: int
    shift: int
    ones: int


class Param(NamedTuple):
    """An action parameter, or a field of a packet-in or packet-out header."""

    id: int
    name: str
    width: int


class ActionSchema(NamedTuple):
    """An action as the P4Info declares it."""

    id: int
    name: str
    params: tuple[Param, ...]


@dataclass(frozen=True, slots=True, eq=False)
class TableSchema:
    """A table as the P4Info declares it. `fields` has its key fields by id, `named` by name."""

    id: int
    name: str
    fields: Mapping[int, Field]
    named: Mapping[str, Field]
    scopes: Mapping[int, int]
    """The `ActionRef.Scope` of each action id that the table takes."""
    size: int
    prioritised: bool
    """Whether it has a ternary, range or optional field, so that entries need a priority."""
    exact_mask: int
    """The bits of the packed key that belong to exact-match fields."""
    has_counter: bool
    has_meter: bool
    implementation: int
    """The id of its action profile, or 0."""
    has_idle_timeout: bool
    is_const: bool
    has_initial_entries: bool
    has_const_default: bool

    @property
    def is_indirect(self) -> bool:
        """True if the table's entries take their actions from an action profile."""
        return self.implementation != 0

    @property
    def key_bits(self) -> int:
        return sum(field.width for field in self.fields.values())

    def match(self, values: Mapping[str, FieldValue]) -> Match:
        """Build a match from values by field name. A field that is left out matches anything."""
        value = mask = 0
        ranges = []
        for name, given in values.items():
            field = self.named.get(name)
            if field is None:
                raise TcamlabError(unknown(f"field of {self.name}", name, self.named))
            first, second = _pair(given, field)
            if field.kind is not MatchKind.RANGE:
                value |= (first & second) << field.shift
                mask |= second << field.shift
            elif (first, second) != (0, field.ones):
                ranges.append(Range(field.shift, field.ones, first, second))
        return Match(value, mask, tuple(sorted(ranges)))

    def describe(self, match: Match) -> str:
        """Format a match for people to read: `ipv4_dst=10.0.0.0/8 l4_dst=80`."""
        ranges = {bounds.shift: bounds for bounds in match.ranges}
        parts = []
        for field in self.fields.values():
            mask = match.mask >> field.shift & field.ones
            if bounds := ranges.get(field.shift):
                parts.append(f"{field.name}={bounds.low}..{bounds.high}")
            elif mask:
                text = _format(match.value >> field.shift & field.ones, field)
                rest = mask ^ field.ones
                if rest:
                    is_prefix = rest & (rest + 1) == 0
                    text += f"/{mask.bit_count()}" if is_prefix else f"&{_format(mask, field)}"
                parts.append(f"{field.name}={text}")
        return " ".join(parts) or "*"


class Schema:
    """A program's tables, actions, action profiles and controller headers, from its P4Info."""

    def __init__(self, p4info: p4i.P4Info) -> None:
        self.p4info = p4info
        self.actions_by_id = {
            action.preamble.id: ActionSchema(
                action.preamble.id, action.preamble.name, _params(action.params)
            )
            for action in p4info.actions
        }
        self.actions = {action.name: action for action in self.actions_by_id.values()}
        self.tables_by_id = {table.preamble.id: _table(table, p4info) for table in p4info.tables}
        self.tables = {table.name: table for table in self.tables_by_id.values()}
        self.action_profiles = {each.preamble.id: each for each in p4info.action_profiles}
        for table in self.tables.values():
            if table.is_indirect and table.implementation not in self.action_profiles:
                message = f"table {table.name} names an action profile that P4Info lacks"
                raise RpcError(Code.INVALID_ARGUMENT, message)
            if missing := table.scopes.keys() - self.actions_by_id.keys():
                message = f"table {table.name} names action id {min(missing)}, which P4Info lacks"
                raise RpcError(Code.INVALID_ARGUMENT, message)
        headers = {
            header.preamble.name: _params(header.metadata)
            for header in p4info.controller_packet_metadata
        }
        self.packet_in = headers.get("packet_in", ())
        self.packet_out = headers.get("packet_out", ())

    def table_named(self, name: str) -> TableSchema:
        """Return the table with this full name, or with this unique ending, such as its alias."""
        return self.tables[full_name("table", name, self.tables)]

    def rule(
        self, table: str, match: Mapping[str, FieldValue], action: Action, priority: int = 0
    ) -> Rule:
        """Build a rule for the table of this full name, from match values by field name."""
        if table not in self.tables:
            raise TcamlabError(unknown("table", table, self.tables))
        return Rule(table, self.tables[table].match(match), priority, action)


def full_name(kind: str, name: str, known: Collection[str]) -> str:
    """Return the P4Info name that is `name`, or that alone ends in it, as in an alias."""
    endings = [each for each in known if each.endswith(f".{name}")]
    if name not in known and len(endings) != 1:
        raise TcamlabError(unknown(kind, name, known))
    return name if name in known else endings[0]


@lru_cache(maxsize=1 << 14)
def number(value: Value) -> int:
    """Return the integer value of a number, a MAC address or an IP address."""
    if isinstance(value, int):
        return value
    try:
        if len(value) == 17 and value.count(":") == 5 and "::" not in value:
            return int(value.replace(":", ""), 16)
        return int(ip_address(value)) if "." in value or ":" in value else int(value, 0)
    except ValueError:
        raise TcamlabError(f"{value!r} is not a number, a MAC address or an IP address") from None


def _pair(given: FieldValue, field: Field) -> tuple[int, int]:
    """Return (low, high) for a range field, and (value, mask) for any other."""
    if isinstance(given, tuple):
        pair = number(given[0]), number(given[1])
    elif isinstance(given, str) and "/" in given:
        try:
            network = ip_network(given)
        except ValueError as error:
            raise TcamlabError(f"{field.name}: {error}") from None
        pair = int(network.network_address), int(network.netmask)
    else:
        value = number(given)
        pair = value, value if field.kind is MatchKind.RANGE else field.ones
    if not (0 <= pair[0] <= field.ones and 0 <= pair[1] <= field.ones):
        raise TcamlabError(f"{given!r} does not fit the {field.width} bits of {field.name}")
    return pair


def _format(value: int, field: Field) -> str:
    """Format a field's value. P4Info does not say which are addresses, so go by their width."""
    if field.width == 48:
        return value.to_bytes(6).hex(":")
    if field.width == 32 and field.name in ("label", "versions"):
        return f"{value:#x}"
    if field.width in (32, 128):
        return str(ip_address(value.to_bytes(field.width // 8)))
    return f"{value:#06x}" if field.name.lower().endswith("type") else str(value)


def _params(
    declared: Iterable[p4i.Action.Param | p4i.ControllerPacketMetadata.Metadata],
) -> tuple[Param, ...]:
    return tuple(Param(param.id, param.name, param.bitwidth) for param in declared)


def as_table(value_set: p4i.ValueSet) -> TableSchema:
    """Describe a value set as a table, since its members are matched as entries are."""
    table = p4i.Table(
        preamble=value_set.preamble, match_fields=value_set.match, size=value_set.size
    )
    return _table(table, p4i.P4Info())


def _table(table: p4i.Table, p4info: p4i.P4Info) -> TableSchema:
    fields = {}
    shift = sum(field.bitwidth for field in table.match_fields)
    for field in table.match_fields:
        if not MatchKind.EXACT <= field.match_type <= MatchKind.OPTIONAL or field.bitwidth <= 0:
            message = f"field {field.name} of {table.preamble.name} has no standard match kind"
            raise RpcError(Code.UNIMPLEMENTED, message)
        shift -= field.bitwidth
        ones = (1 << field.bitwidth) - 1
        kind = MatchKind(field.match_type)
        fields[field.id] = Field(field.id, field.name, kind, field.bitwidth, shift, ones)
    return TableSchema(
        id=table.preamble.id,
        name=table.preamble.name,
        fields=fields,
        named={field.name: field for field in fields.values()},
        scopes={action.id: action.scope for action in table.action_refs},
        size=table.size,
        prioritised=any(field.kind >= MatchKind.TERNARY for field in fields.values()),
        exact_mask=sum(f.ones << f.shift for f in fields.values() if f.kind is MatchKind.EXACT),
        has_counter=any(c.direct_table_id == table.preamble.id for c in p4info.direct_counters),
        has_meter=any(m.direct_table_id == table.preamble.id for m in p4info.direct_meters),
        implementation=table.implementation_id,
        has_idle_timeout=table.idle_timeout_behavior == p4i.Table.NOTIFY_CONTROL,
        is_const=table.is_const_table,
        has_initial_entries=table.has_initial_entries,
        has_const_default=table.const_default_action_id != 0,
    )
