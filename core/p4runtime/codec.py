"""Encoding rules as P4Runtime table entries, and decoding them.

Decoding is also validation: it refuses, with the status that the P4Runtime specification gives,
whatever is malformed. Encoding writes every number in its shortest form.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache

from finsy.proto import p4d, p4i, p4r

from tcamlab.core.errors import Code, RpcError, TcamlabError, unknown
from tcamlab.core.p4runtime.schema import ActionSchema, Field, MatchKind, Param, Schema, TableSchema
from tcamlab.core.rules import (
    INDIRECT,
    NO_ACTION,
    Action,
    Change,
    Counts,
    Match,
    MeterConfig,
    Op,
    Range,
    Rule,
)

_KIND_NAMES = {kind: kind.name.lower() for kind in MatchKind}
_MAX_WEIGHT = 1 << 16
"""The limit on the total weight of a group that is given no smaller limit."""
_OPS = {int(op): op for op in Op}


def invalid(message: str) -> RpcError:
    """Return an INVALID_ARGUMENT error, for the caller to raise."""
    return RpcError(Code.INVALID_ARGUMENT, message)


def unimplemented(what: str) -> RpcError:
    """Return an UNIMPLEMENTED error that says that the switch does not support `what`."""
    return RpcError(Code.UNIMPLEMENTED, f"this switch does not support {what}")


def to_bytes(value: int) -> bytes:
    """Encode an unsigned number as P4Runtime's canonical, shortest byte string."""
    return value.to_bytes((value.bit_length() + 7) // 8 or 1)


def from_bytes(data: bytes, where: Field | Param) -> int:
    """Decode an unsigned number, checking that it fits the width of `where`."""
    value = int.from_bytes(data)
    if not data or value >> where.width:
        raise RpcError(Code.OUT_OF_RANGE, f"{where.name} takes a value of {where.width} bits")
    return value


def encode_key(schema: Schema, rule: Rule, entry: p4r.TableEntry) -> None:
    """Fill in the fields of `entry` that identify the rule: its table, match and priority."""
    table = schema.tables.get(rule.table)
    if table is None:
        raise TcamlabError(unknown("table", rule.table, schema.tables))
    entry.table_id = table.id
    if rule.is_default:
        entry.is_default_action = True
        return
    entry.priority = rule.priority
    values, masks, ranges = rule.match
    template, places = _key_form(table, masks, ranges)
    entry.MergeFromString(template)
    match = entry.match
    for index, kind, shift, ones in places:
        getattr(match[index], kind).value = to_bytes(values >> shift & ones)


@lru_cache(maxsize=4096)
def _key_form(
    table: TableSchema, masks: int, ranges: tuple[Range, ...]
) -> tuple[bytes, list[tuple[int, str, int, int]]]:
    """Return a serialised match that lacks only its values, and where each value goes.

    It is cached, because many rules share few masks.
    """
    entry, places = p4r.TableEntry(), []
    for field_id, _, kind, _, shift, ones in table.fields.values():
        if mask := masks >> shift & ones:
            places.append((len(entry.match), _KIND_NAMES[kind], shift, ones))
            field = entry.match.add(field_id=field_id)
            if kind is MatchKind.TERNARY:
                field.ternary.mask = to_bytes(mask)
            elif kind is MatchKind.LPM:
                field.lpm.prefix_len = mask.bit_count()
        for bounds in ranges:
            if bounds.shift == shift:
                span = entry.match.add(field_id=field_id).range
                span.low, span.high = to_bytes(bounds.low), to_bytes(bounds.high)
    return entry.SerializeToString(), places


def encode_rule(schema: Schema, rule: Rule, entry: p4r.TableEntry) -> None:
    """Fill in `entry` with the rule's key, action, idle timeout and metadata."""
    encode_key(schema, rule, entry)
    if rule.action.name == INDIRECT:
        entry.action.MergeFromString(bytes(rule.action.args))
    elif rule.action.name:
        declared = schema.actions.get(rule.action.name)
        if declared is None:
            raise TcamlabError(unknown("action", rule.action.name, schema.actions))
        if len(declared.params) != len(rule.action.args):
            raise TcamlabError(f"action {declared.name} takes {len(declared.params)} arguments")
        encode_call(declared, rule.action.args, entry.action.action)
    if rule.idle_timeout_ns:
        entry.idle_timeout_ns = rule.idle_timeout_ns
    if rule.metadata:
        entry.metadata = rule.metadata
    if rule.controller_metadata:
        entry.controller_metadata = rule.controller_metadata


def encode_call(declared: ActionSchema, args: Sequence[int], call: p4r.Action) -> None:
    """Fill in `call` with an action's id and arguments."""
    call.action_id = declared.id
    for param, value in zip(declared.params, args, strict=True):
        call.params.add(param_id=param.id, value=to_bytes(value))


def encode_change(schema: Schema, change: Change, update: p4r.Update) -> None:
    op, rule, counts, meter = change
    update.type = p4r.Update.Type.ValueType(op)
    entry = update.entity.table_entry
    (encode_key if op is Op.DELETE else encode_rule)(schema, rule, entry)
    if counts is not None:
        encode_counts(counts, entry.counter_data)
    if meter is not None:
        encode_meter(meter, entry.meter_config)


def encode_counts(counts: Counts, data: p4r.CounterData) -> None:
    data.SetInParent()
    data.packet_count, data.byte_count = counts


def decode_counts(data: p4r.CounterData) -> Counts:
    return Counts(data.packet_count, data.byte_count)


def encode_meter(meter: tuple[int, int, int, int], config: p4r.MeterConfig) -> None:
    config.SetInParent()
    config.cir, config.cburst, config.pir, config.pburst = meter


def decode_meter(config: p4r.MeterConfig) -> MeterConfig:
    meter = MeterConfig(config.cir, config.cburst, config.pir, config.pburst)
    if min(meter) < 0 or meter.cir > meter.pir:
        raise invalid("a meter needs 0 <= cir <= pir, and no negative burst")
    if config.eburst:
        raise invalid("a two-rate meter has no eburst")
    return meter


def encode_register(declared: p4i.Register, bits: int, data: p4d.P4Data) -> None:
    """Encode the bits of a register cell into `data`.

    A signed value is in two's complement, in the fewest bytes that keep its sign.
    """
    if width := declared.type_spec.bitstring.int.bitwidth:
        value = bits - (bits >> width - 1 << width)
        data.bitstring = value.to_bytes((value + (value < 0)).bit_length() // 8 + 1, signed=True)
    else:
        data.bitstring = to_bytes(bits)


def decode_register(declared: p4i.Register, data: p4d.P4Data) -> int:
    """Return the bits of a register cell as an unsigned number, checking their width."""
    kind, name = declared.type_spec.bitstring, declared.preamble.name
    if not (width := kind.bit.bitwidth or kind.int.bitwidth):
        raise unimplemented(f"writing {name}, which is not of bit<W> or int<W>")
    if not data.HasField("bitstring"):
        raise invalid(f"{name} takes a bitstring")
    if kind.bit.bitwidth:
        return from_bytes(data.bitstring, Param(0, name, width))
    value = int.from_bytes(data.bitstring, signed=True)
    if not data.bitstring or value >> width - 1 not in (0, -1):
        raise RpcError(Code.OUT_OF_RANGE, f"{name} takes a signed value of {width} bits")
    return value % (1 << width)


def find_table(schema: Schema, table_id: int) -> TableSchema:
    table = schema.tables_by_id.get(table_id)
    if table is None:
        raise RpcError(Code.NOT_FOUND if table_id else Code.INVALID_ARGUMENT, "no such table id")
    return table


def decode_key(table: TableSchema, entry: p4r.TableEntry) -> Rule:
    """Validate the key of `entry`, and return it as a rule with no action."""
    if entry.is_default_action:
        if entry.match or entry.priority:
            raise invalid("a default entry has no match and no priority")
        return Rule(table.name, Match(), 0, NO_ACTION, is_default=True)
    if table.prioritised and entry.priority <= 0:
        raise invalid("this table needs a priority above 0")
    if not table.prioritised and entry.priority:
        raise invalid("this table takes no priority")
    if not table.fields:
        raise invalid("a table with no key has only a default entry")
    return Rule(table.name, decode_match(table, entry.match), entry.priority, NO_ACTION)


def decode_rule(schema: Schema, entry: p4r.TableEntry) -> Rule:
    table = find_table(schema, entry.table_id)
    key = decode_key(table, entry)
    timeout = entry.idle_timeout_ns
    if timeout and (timeout < 0 or key.is_default or not table.has_idle_timeout):
        raise invalid("this entry cannot have that idle timeout")
    action = _decode_action(schema, table, entry) if entry.HasField("action") else NO_ACTION
    return Rule(
        *key.key, action, timeout, entry.metadata, entry.controller_metadata, key.is_default
    )


def decode_change(schema: Schema, update: p4r.Update) -> Change:
    """Validate and decode an update of a table entry, without looking at the table's contents."""
    op = _OPS.get(update.type)
    if op is None:
        raise invalid("the update has no type")
    entry = update.entity.table_entry
    table = find_table(schema, entry.table_id)
    if entry.is_default_action and op is not Op.MODIFY:
        raise invalid("a default entry takes only MODIFY")
    if entry.is_const:
        raise invalid("is_const cannot be written")
    keeps_action = op is Op.MODIFY and not entry.HasField("action")
    if table.has_const_default if entry.is_default_action else table.is_const and not keeps_action:
        raise RpcError(Code.PERMISSION_DENIED, "the program declares this const")
    if op is Op.DELETE:
        return Change(op, decode_key(table, entry))
    rule = decode_rule(schema, entry)
    if op is Op.INSERT and not rule.action.name:
        raise invalid("an INSERT needs an action")
    if entry.HasField("time_since_last_hit"):
        raise invalid("time_since_last_hit cannot be written")
    if entry.HasField("meter_counter_data"):
        raise unimplemented("counters for each colour of a meter")
    counts = decode_counts(entry.counter_data) if entry.HasField("counter_data") else None
    meter = decode_meter(entry.meter_config) if entry.HasField("meter_config") else None
    if counts and min(counts) < 0:
        raise invalid("a count cannot be negative")
    if counts and not table.has_counter:
        raise invalid("this table has no direct counter")
    if table.is_const and not entry.is_default_action and rule[4:7] != (0, b"", 0):
        raise RpcError(Code.PERMISSION_DENIED, "a const entry changes only its counter or meter")
    if meter and not table.has_meter:
        raise invalid("this table has no direct meter")
    return Change(op, rule, counts, meter)


@lru_cache(maxsize=4096)
def packet_out_form(header: tuple[Param, ...], port: int) -> bytes:
    """Return a serialised packet-out message for this port that lacks only its payload."""
    message = p4r.StreamMessageRequest()
    for param in header:
        value = port if param.name == "egress_port" else 0
        message.packet.metadata.add(metadata_id=param.id, value=to_bytes(value))
    return message.SerializeToString()


def decode_metadata(header: Sequence[Param], given: Sequence[p4r.PacketMetadata]) -> list[int]:
    """Return the values of a controller header's fields, in order. One left out is zero."""
    values = {item.metadata_id: item.value for item in given}
    if len(values) < len(given):
        raise invalid("a packet metadata id is given twice")
    decoded = [from_bytes(values.pop(param.id, b"\0"), param) for param in header]
    if values:
        raise invalid(f"unknown packet metadata id {min(values)}")
    return decoded


def decode_match(table: TableSchema, matches: Iterable[p4r.FieldMatch]) -> Match:
    values = masks = seen = 0
    ranges = []
    for given in matches:
        field = table.fields.get(given.field_id)
        if field is None:
            raise invalid(f"unknown field id {given.field_id}")
        _, name, kind, width, shift, ones = field
        if seen >> shift & 1:
            raise invalid(f"{name} is given twice")
        seen |= ones << shift
        if given.WhichOneof("field_match_type") != _KIND_NAMES[kind]:
            raise invalid(f"{name} is matched as {_KIND_NAMES[kind]}")
        if kind is MatchKind.TERNARY:
            ternary = given.ternary
            value, mask = from_bytes(ternary.value, field), from_bytes(ternary.mask, field)
        elif kind is MatchKind.LPM:
            if not 0 <= given.lpm.prefix_len <= width:
                raise invalid(f"{name} has only {width} bits")
            value, mask = from_bytes(given.lpm.value, field), ones ^ ones >> given.lpm.prefix_len
        elif kind is MatchKind.RANGE:
            low, high = from_bytes(given.range.low, field), from_bytes(given.range.high, field)
            if low > high or (low, high) == (0, ones):
                raise invalid(f"{name} has an empty or a full range")
            ranges.append(Range(shift, ones, low, high))
            continue
        else:
            value, mask = from_bytes(getattr(given, _KIND_NAMES[kind]).value, field), ones
        if not mask:
            raise invalid(f"leave {name} out to match anything")
        if value & ~mask:
            raise invalid(f"{name} has bits outside its mask")
        values |= value << shift
        masks |= mask << shift
    if table.exact_mask & ~seen:
        raise invalid("an exact field is missing")
    return Match(values, masks, tuple(sorted(ranges)))


def _decode_action(schema: Schema, table: TableSchema, entry: p4r.TableEntry) -> Action:
    is_direct = entry.action.WhichOneof("type") == "action"
    if is_direct == (table.is_indirect and not entry.is_default_action):
        raise invalid(f"this table takes {'an indirect' if is_direct else 'a direct'} action")
    if is_direct:
        _check_scope(schema, table, entry.action.action, is_default=entry.is_default_action)
        return decode_call(schema, entry.action.action)
    given = p4r.TableAction.FromString(entry.action.SerializeToString())
    profile, actions = schema.action_profiles[table.implementation], given.action_profile_action_set
    if given.WhichOneof("type") is None:
        raise invalid("the action is empty")
    if not (profile.with_selector or given.HasField("action_profile_member_id")):
        raise invalid("this action profile has no selector, so an entry names a member")
    if actions.action_selection_mode or actions.size_semantics:
        raise unimplemented("an action set's own selection mode or size semantics")
    check_weights(actions.action_profile_actions, profile.max_group_size, Code.INVALID_ARGUMENT)
    for each in actions.action_profile_actions:
        canonical_call(schema, table, each.action)
    return Action(INDIRECT, tuple(given.SerializeToString()))


def decode_call(schema: Schema, call: p4r.Action) -> Action:
    """Return the action that `call` names, checking its parameters."""
    declared = schema.actions_by_id[call.action_id]
    values = {param.param_id: param.value for param in call.params}
    if len(call.params) != len(declared.params) or any(
        param.id not in values for param in declared.params
    ):
        raise invalid(f"wrong parameters for {declared.name}")
    return Action(declared.name, tuple([from_bytes(values[p.id], p) for p in declared.params]))


def canonical_call(schema: Schema, table: TableSchema, call: p4r.Action) -> None:
    """Check an action of a table's profile, and put its numbers in their shortest form."""
    _check_scope(schema, table, call, is_default=False)
    name, args = decode_call(schema, call)
    call.Clear()
    encode_call(schema.actions[name], args, call)


def check_weights(
    members: Iterable[p4r.ActionProfileGroup.Member | p4r.ActionProfileAction],
    most: int,
    code: Code = Code.RESOURCE_EXHAUSTED,
) -> None:
    """Refuse a group with a weight below 1, or with `code` if its weights exceed `most`."""
    weights, most = [each.weight for each in members], min(most or _MAX_WEIGHT, _MAX_WEIGHT)
    if min(weights, default=1) < 1:
        raise invalid("a weight is 1 or more")
    if sum(weights) > most:
        raise RpcError(code, f"a group's weights add up to {most} at most")


def decode_replicas(given: Iterable[p4r.Replica]) -> list[tuple[int, int]]:
    """Return the port and instance of each replica."""
    return [(int.from_bytes(each.port) or each.egress_port, each.instance) for each in given]


def _check_scope(schema: Schema, table: TableSchema, call: p4r.Action, *, is_default: bool) -> None:
    """Refuse an action that the table lacks, or does not allow in this kind of entry."""
    scope = table.scopes.get(call.action_id)
    if scope is None:
        raise invalid(f"the table has no action id {call.action_id}")
    if scope == (p4i.ActionRef.TABLE_ONLY if is_default else p4i.ActionRef.DEFAULT_ONLY):
        name = schema.actions_by_id[call.action_id].name
        raise RpcError(Code.PERMISSION_DENIED, f"{name} is out of scope here")
