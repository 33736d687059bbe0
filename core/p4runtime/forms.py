"""Decoding updates quickly, by the forms of those that have been decoded before.

The updates of a large Write differ only in a few numbers, so their bytes differ only in a few
places. A *form* is the bytes of an update that the codec has accepted, with those places marked.
Another update that has the same bytes everywhere else is valid too, and its numbers can be cut out
with shifts, ten times as fast. One that fits no form goes to the codec, which alone refuses.
"""

from collections.abc import Iterator
from typing import NamedTuple

from finsy.proto import p4r

from tcamlab.core.p4runtime import codec
from tcamlab.core.p4runtime.schema import Schema
from tcamlab.core.rules import Action, Change, Match, Rule

_MAX_FORMS = 16
"""The most forms kept for updates of one length. Past that, the oldest is dropped."""
_MAX_KEPT = 4096

# Field numbers, from p4runtime.proto.
_ENTITY, _TABLE_ENTRY = 2, 2
_MATCH, _ACTION, _PRIORITY, _IDLE_TIMEOUT = 2, 3, 4, 9
_MATCH_ID, _MATCH_VALUE = 1, 1
_DIRECT, _PARAMS, _PARAM_ID, _PARAM_VALUE = 1, 4, 2, 3

_new = tuple.__new__

Cut = tuple[int, int, int]
"""How to extract a number's bits: the right shift, then the mask, then the left shift."""


class _Form(NamedTuple):
    """The fixed bytes of a valid update, and the places of the numbers that may vary."""

    fixed: int
    """A mask of the update's bits that belong to none of those numbers."""
    expected: int
    example: Change
    key: list[Cut]
    priority: list[Cut]
    timeout: list[Cut]
    args: list[Cut]


class _Field(NamedTuple):
    """A protobuf field's number, and the offsets of its value in the serialised update."""

    number: int
    start: int
    end: int


class Decoder:
    """A decoder of table updates that learns their forms, and has a fast path for those."""

    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._forms: dict[int, list[_Form]] = {}
        self._seen: set[tuple[object, ...]] = set()

    def known(self, data: bytes) -> Change | None:
        """Return the change in a serialised update, or None if it fits no known form."""
        bits = int.from_bytes(data)
        for fixed, expected, example, key, priority, timeout, args in self._forms.get(
            len(data), ()
        ):
            if bits & fixed != expected:
                continue
            value = rank = idle_ns = 0
            for right, ones, left in key:
                value |= (bits >> right & ones) << left
            for right, ones, left in priority:
                rank |= (bits >> right & ones) << left
            for right, ones, left in timeout:
                idle_ns |= (bits >> right & ones) << left
            if priority and not rank:
                return None
            op, (table, match, _, action, _, metadata, cookie, _), _, _ = example
            if args:
                numbers = tuple([bits >> right & ones for right, ones, _ in args])
                action = _new(Action, (action[0], numbers))
            match = _new(Match, (value, match[1], ()))
            rule = _new(Rule, (table, match, rank, action, idle_ns, metadata, cookie, False))
            return _new(Change, (op, rule, None, None))
        return None

    def decode(self, update: p4r.Update, data: bytes) -> Change:
        """Decode an update with the codec, and learn its form if it is the second of its kind."""
        _, rule, counts, meter = change = codec.decode_change(self._schema, update)
        kind = len(data), change.op, rule.table, rule.match.mask, rule.action.name, rule.metadata
        if len(self._seen) >= _MAX_KEPT:
            self._seen.clear()
            self._forms.clear()
        if kind not in self._seen:
            self._seen.add(kind)
        elif not (
            rule.is_default or rule.match.ranges or counts or meter or self._is_indirect(rule)
        ):
            self._seen.remove(kind)
            forms = self._forms.setdefault(len(data), [])
            forms[:] = [self._form(change, data), *forms[: _MAX_FORMS - 1]]
        return change

    def _is_indirect(self, rule: Rule) -> bool:
        return self._schema.tables[rule.table].is_indirect

    def _form(self, change: Change, data: bytes) -> _Form:
        rule, size = change.rule, len(data)
        table, action = self._schema.tables[rule.table], self._schema.actions.get(rule.action.name)

        def inside(outer: _Field, number: int) -> list[_Field]:
            return [each for each in _fields(data, outer.start, outer.end) if each.number == number]

        def number_in(field: _Field) -> int:
            return sum(
                (byte & 127) << 7 * n for n, byte in enumerate(data[field.start : field.end])
            )

        def as_bytes(field: _Field, allowed: int, left: int) -> Cut:
            return 8 * (size - field.end), allowed & (1 << 8 * (field.end - field.start)) - 1, left

        def as_varint(fields: list[_Field], width: int) -> list[Cut]:
            places = [at for field in fields for at in range(field.start, field.end)]
            return [
                (8 * (size - at - 1), (1 << width) - 1 >> 7 * n & 127, 7 * n)
                for n, at in enumerate(places)
            ]

        [entry] = inside(inside(_Field(0, 0, size), _ENTITY)[0], _TABLE_ENTRY)
        key, params = [], {}
        for match in inside(entry, _MATCH):
            field = table.fields[number_in(inside(match, _MATCH_ID)[0])]
            kind = next(f for f in _fields(data, match.start, match.end) if f.number != _MATCH_ID)
            allowed = rule.match.mask >> field.shift & field.ones
            key.append(as_bytes(inside(kind, _MATCH_VALUE)[0], allowed, field.shift))
        for param in (
            inside(inside(inside(entry, _ACTION)[0], _DIRECT)[0], _PARAMS) if action else ()
        ):
            params[number_in(inside(param, _PARAM_ID)[0])] = inside(param, _PARAM_VALUE)[0]
        args = (
            [as_bytes(params[p.id], (1 << p.width) - 1, 0) for p in action.params] if action else []
        )
        priority = as_varint(inside(entry, _PRIORITY), 31)
        timeout = as_varint(inside(entry, _IDLE_TIMEOUT), 63) if rule.idle_timeout_ns else []
        fixed = ~sum(ones << right for right, ones, _ in (*key, *priority, *timeout, *args))
        return _Form(fixed, int.from_bytes(data) & fixed, change, key, priority, timeout, args)


def _fields(data: bytes, at: int, end: int) -> Iterator[_Field]:
    """Yield where each field of a serialised protobuf message has its value."""

    def varint() -> int:
        nonlocal at
        value = shift = 0
        while True:
            value, shift, at = value | (data[at] & 127) << shift, shift + 7, at + 1
            if data[at - 1] < 128:
                return value

    while at < end:
        number, wire_type = divmod(varint(), 8)
        start = at
        if wire_type == 2:
            length = varint()
            start, at = at, at + length
        elif wire_type == 0:
            varint()
        else:
            at += {1: 8, 5: 4}.get(wire_type, 0)
        yield _Field(number, start, at)
