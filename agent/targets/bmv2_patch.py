"""Patching a program's JSON, to make BMv2 do what P4Runtime cannot ask of it.

The patch and the agent talk through the CPU port, in frames that begin with a *shim*. Those never
meet the user's parser, ingress or egress.

| To have | The patch |
|---|---|
| A software layer | Resubmits a packet that misses, and so sends it up just as it came |
| Queues | Recirculates a packet after the egress, and sends it up to wait. Registers keep each queue's length, for the program to read. |
| Register access | Reads or writes a cell, and answers |
"""  # noqa: E501

import copy
import json
from collections.abc import Collection, Sequence
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

from finsy.proto import p4i

from tcamlab.core.p4runtime.extras import MAX_PRIORITIES
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.rules import DIVERT

Json: TypeAlias = Any

DROP_PORT = 511
LIMITS, DEPTHS, WAITS, DROPPED = (f"tcamlab.{n}" for n in ("limits", "depths", "waits", "dropped"))
"""The patch's registers. Each has a cell per queue, but `DROPPED` counts all queues in one."""
_SHIM, _META, _STANDARD = "tcamlab_shim", "tcamlab_meta", "standard_metadata"
_FIELDS = {"mark": 64, "kind": 8, "priority": 8, "port": 16, "array": 32, "index": 32}
_DIVERT_ID = 0x01FFFFFF


class ShimKind(IntEnum):
    """What a shim frame is for. *Up* is from BMv2 to the agent, and *down* is the reverse."""

    MISSED = 1
    """Up: a packet for the software layer, which came in by `port`."""
    HELD = 2
    """Up: a packet for the queue of `port` and `priority`."""
    EMIT = 3
    """Down: a packet to send by `port`."""
    RELEASE = 4
    """Down: a packet that leaves its queue by `port`, having waited `value` microseconds."""
    READ = 5
    """Down, and back up with the `value`: a read of `cell` in the register `array`."""
    WRITE = 6
    """Down, and back up when done: a write of `value` to `cell` in the register `array`."""


class Shim(NamedTuple):
    """The header of a frame between the patch and the agent."""

    kind: int
    priority: int = 0
    port: int = 0
    array: int = 0
    cell: int = 0
    value: int = 0


class Bmv2Patch:
    """A patched copy of a program, in `pipeline`, and the codec for its shim frames."""

    def __init__(
        self, original: Pipeline, mark: bytes, cpu: int, diverted: Collection[str], has_queues: bool
    ) -> None:
        """Patch a copy of `original`, sending the misses of the `diverted` tables to the agent.

        `mark` is eight bytes that no frame of the user's begins with.
        """
        self._mark, self._cpu = mark, cpu
        self._program = program = copy.deepcopy(original.program)
        self._ids = 1 << 20
        for name in (LIMITS, DEPTHS, WAITS, DROPPED) if has_queues else ():
            size = (DROP_PORT + 1) * MAX_PRIORITIES
            self._add("register_arrays", name=name, size=size, bitwidth=32)
        registers = program.get("register_arrays", ())
        self.arrays: list[str] = [each["name"] for each in registers]
        self._value_bytes = (max([32, *(each["bitwidth"] for each in registers)]) + 7) // 8
        self._declare()
        self._extend_parser()
        p4info = p4i.P4Info.FromString(original.p4info.SerializeToString())
        del p4info.controller_packet_metadata[:]  # so that BMv2 passes whole frames
        if diverted:
            self._divert(diverted, p4info)
        self._extend_ingress(has_queues)
        self._extend_egress(has_queues)
        self.pipeline = Pipeline(p4info, json.dumps(program).encode())

    def pack(self, shim: Shim, frame: bytes = b"") -> bytes:
        """Return `frame` with the mark and a shim in front, to send to the CPU port."""
        sizes = zip(shim, self._sizes(), strict=True)
        return self._mark + b"".join(value.to_bytes(size) for value, size in sizes) + frame

    def unpack(self, data: bytes) -> tuple[Shim, bytes] | None:
        """Split a frame from the CPU port into its shim and the rest. None if it has no shim."""
        if not data.startswith(self._mark):
            return None
        at, values = len(self._mark), []
        for size in self._sizes():
            values.append(int.from_bytes(data[at : (at := at + size)]))
        return Shim(*values), data[at:]

    def _sizes(self) -> list[int]:
        return [*(bits // 8 for bits in list(_FIELDS.values())[1:]), self._value_bytes]

    def _add(self, part: str, within: Json = None, **declared: Json) -> Json:
        """Append an object with a new id to a list in the program or in `within`, and return it."""
        self._ids += 1
        (within or self._program).setdefault(part, []).append(
            added := {"id": self._ids, **declared}
        )
        return added

    def _declare(self) -> None:
        kept = {"kind": 8, "priority": 8, "port": 16}
        for name, fields in (
            (_SHIM, {**_FIELDS, "value": 8 * self._value_bytes}),
            (_META, {**kept, "index": 32, "limit": 32, "depth": 32, "wait": 32}),
        ):
            listed = [[field, bits, False] for field, bits in fields.items()]
            self._add("header_types", name=f"{name}_t", fields=listed)
            header = self._add(
                "headers", name=name, header_type=f"{name}_t", metadata=name == _META
            )
            header["id"] = len(self._program["headers"]) - 1  # BMv2 indexes by it
        lists = self._program.get("field_lists", ())
        self._kept = max([0, *(each["id"] for each in lists)]) + 1
        self._add("field_lists", name=_META, elements=list(map(_meta, kept)))["id"] = self._kept
        self._program["deparsers"][0]["order"].insert(0, _SHIM)

    def _extend_parser(self) -> None:
        parser = self._program["parsers"][0]
        theirs, parser["init_state"] = parser["init_state"], "tcamlab_start"

        def state(name: str, key: Json, value: str, then: str, otherwise: str | None) -> None:
            transitions = [
                {"type": "hexstr", "value": value, "mask": None, "next_state": f"tcamlab_{then}"},
                {"type": "default", "value": None, "mask": None, "next_state": otherwise},
            ]
            parts = {"parser_ops": [], "transition_key": [key], "transitions": transitions}
            self._add("parse_states", parser, name=f"tcamlab_{name}", **parts)

        state("start", _meta("kind"), "0x00", "new", None)
        state("new", _standard("ingress_port"), f"{self._cpu:#06x}", "cpu", theirs)
        ahead = {"type": "lookahead", "value": [0, 64]}
        state("cpu", ahead, f"0x{self._mark.hex()}", "shim", theirs)
        self._add(
            "parse_states",
            parser,
            name="tcamlab_shim",
            parser_ops=[_call("extract", {"type": "regular", "value": _SHIM})],
            transition_key=[],
            transitions=[{"type": "default", "value": None, "mask": None, "next_state": None}],
        )

    def _divert(self, names: Collection[str], p4info: p4i.P4Info) -> None:
        """Add the `DIVERT` action to these tables, and make it their default."""
        calls = [_set(_meta("kind"), ShimKind.MISSED), _call("resubmit", self._kept), _call("exit")]
        action = self._add("actions", name=DIVERT.name, runtime_data=[], primitives=calls)
        p4info.actions.add().preamble.MergeFrom(p4i.Preamble(id=_DIVERT_ID, name=DIVERT.name))
        described = [table for table in p4info.tables if table.preamble.name in names]
        size = sum(table.size for table in described)  # they share their room
        for each in described:
            each.action_refs.add(id=_DIVERT_ID)
            each.size = size
        for table in self._control("ingress")["tables"]:
            if table["name"] in names:
                table["action_ids"].append(action["id"])
                table["actions"].append(DIVERT.name)
                table["default_entry"], table["max_size"] = _default(action), size
                if "__HIT__" not in table["next_tables"]:
                    table["next_tables"][DIVERT.name] = None

    def _extend_ingress(self, has_queues: bool) -> None:
        control, up = self._control("ingress"), _set(_standard("egress_spec"), self._cpu)
        down = _set(_standard("egress_spec"), _shim("port"))
        orders = [(_is(_shim("kind"), ShimKind.EMIT), [down])]
        if has_queues:
            waited = _call("register_write", _array(WAITS), _shim("index"), _shim("value"))
            release = [*_count(DEPTHS, _shim("index"), -1), waited, down]
            orders.append((_is(_shim("kind"), ShimKind.RELEASE), release))
        for number, array in enumerate(map(_array, self.arrays)):
            for kind, call in (
                (ShimKind.READ, _call("register_read", _shim("value"), array, _shim("index"))),
                (ShimKind.WRITE, _call("register_write", array, _shim("index"), _shim("value"))),
            ):
                test = _op("and", _is(_shim("kind"), kind), _is(_shim("array"), number))
                orders.append((test, [call, up]))
        wrap = [
            _call("add_header", {"type": "header", "value": _SHIM}),
            _set(_shim("mark"), int.from_bytes(self._mark)),
            *(_set(_shim(name), _meta(name)) for name in ("kind", "priority", "port")),
            up,
        ]
        note_port = [_set(_meta("port"), _standard("ingress_port"))]
        usual = self._do(control, note_port, control["init_table"])
        control["init_table"] = self._if(
            control,
            _has_shim(),
            self._cases(control, orders),
            self._if(control, _is(_meta("kind"), 0), usual, self._do(control, wrap)),
        )

    def _extend_egress(self, has_queues: bool) -> None:
        control = self._control("egress")
        strip = [_call("remove_header", {"type": "header", "value": _SHIM})]
        cases = [(_is(_shim("kind"), kind), strip) for kind in (ShimKind.EMIT, ShimKind.RELEASE)]
        usual = control["init_table"]
        if has_queues:
            # Counted only now, when no queue of BMv2's own can lose it any more.
            index = _queue_index(_shim("port"), _shim("priority"))
            cases.append((_is(_shim("kind"), ShimKind.HELD), _count(DEPTHS, index, 1)))
            usual = self._admit(control, usual)
        control["init_table"] = self._if(control, _has_shim(), self._cases(control, cases), usual)

    def _admit(self, control: Json, theirs: str | None) -> str:
        """Add the egress nodes that queue or drop a packet, and return the first one's name.

        The user's egress runs before the wait, and sees the queue as the packet finds it.
        """
        kind = next(h for h in self._program["headers"] if h["name"] == _STANDARD)["header_type"]
        fields = next(t for t in self._program["header_types"] if t["name"] == kind)["fields"]
        present = {name for name, *_ in fields}
        look = [
            _set(_meta("port"), _standard("egress_port")),
            _set(_meta("priority"), _standard("priority") if "priority" in present else 0),
            _set(_meta("index"), _queue_index(_meta("port"), _meta("priority"))),
            *(
                _call("register_read", _meta(name), _array(array), _meta("index"))
                for name, array in (("limit", LIMITS), ("depth", DEPTHS), ("wait", WAITS))
            ),
        ]
        wait = _op("*", _meta("wait"), _op("b2d", None, _op(">", _meta("depth"), 0)))
        seen = {"enq_qdepth": _meta("depth"), "deq_qdepth": _meta("depth"), "deq_timedelta": wait}
        hold = [_set(_standard(name), value) for name, value in seen.items() if name in present]
        hold += [_set(_meta("kind"), ShimKind.HELD), _call("recirculate", self._kept)]
        drop = [*_count(DROPPED, 0, 1), _set(_standard("egress_spec"), DROP_PORT)]
        has_room = _op("<", _meta("depth"), _meta("limit"))
        queue = self._if(
            control, has_room, self._do(control, hold, theirs), self._do(control, drop)
        )
        return self._do(control, look, self._if(control, _is(_meta("limit"), 0), theirs, queue))

    def _control(self, name: str) -> Json:
        return next(each for each in self._program["pipelines"] if each["name"] == name)

    def _cases(self, control: Json, cases: Sequence[tuple[Json, list[Json]]]) -> str | None:
        """Add a chain of conditions that runs the first case that holds, and return its name."""
        node = None
        for test, calls in cases[::-1]:
            node = self._if(control, test, self._do(control, calls), node)
        return node

    def _if(self, control: Json, test: Json, yes: str | None, no: str | None) -> str:
        name = f"tcamlab_{self._ids}"
        self._add("conditionals", control, name=name, expression=test, true_next=yes, false_next=no)
        return name

    def _do(self, control: Json, calls: list[Json], then: str | None = None) -> str:
        """Add a keyless table that runs `calls` and goes on to `then`, and return its name."""
        name = f"tcamlab_{self._ids}"
        action = self._add("actions", name=name, runtime_data=[], primitives=calls)
        table = self._add("tables", control, name=name, key=[], match_type="exact", type="simple")
        table |= {"max_size": 1, "with_counters": False, "support_timeout": False}
        table |= {"direct_meters": None, "action_ids": [action["id"]], "actions": [name]}
        table |= {"base_default_next": then, "next_tables": {name: then}}
        table["default_entry"] = _default(action)
        return name


def _default(action: Json) -> Json:
    constant = {"action_const": True, "action_entry_const": True}
    return {"action_id": action["id"], "action_data": [], **constant}


def _shim(name: str) -> Json:
    return {"type": "field", "value": [_SHIM, name]}


def _meta(name: str) -> Json:
    return {"type": "field", "value": [_META, name]}


def _standard(name: str) -> Json:
    return {"type": "field", "value": [_STANDARD, name]}


def _array(name: str) -> Json:
    return {"type": "register_array", "value": name}


def _operand(value: Json) -> Json:
    return {"type": "hexstr", "value": hex(value)} if isinstance(value, int) else value


def _op(op: str, left: Json, right: Json) -> Json:
    node = {"op": op, "left": _operand(left), "right": _operand(right)}
    return {"type": "expression", "value": node}


def _is(field: Json, value: int) -> Json:
    return _op("==", field, value)


def _has_shim() -> Json:
    return _op("d2b", None, _shim("$valid$"))


def _queue_index(port: Json, priority: Json) -> Json:
    return _op("+", _op("*", port, MAX_PRIORITIES), priority)


def _call(op: str, *parameters: Json) -> Json:
    """Return the JSON for a call of a primitive. An expression parameter is wrapped twice."""
    wrapped = [
        {"type": "expression", "value": each} if each["type"] == "expression" else each
        for each in map(_operand, parameters)
    ]
    return {"op": op, "parameters": wrapped}


def _set(field: Json, value: Json) -> Json:
    return _call("assign", field, value)


def _count(array: str, index: Json, step: int) -> list[Json]:
    """Return the calls that add `step` to a register's cell.

    That is atomic, because BMv2 locks a register for the whole of an action.
    """
    changed = _op("&", _op("+", _meta("depth"), step % 2**32), 2**32 - 1)
    return [
        _call("register_read", _meta("depth"), _array(array), index),
        _call("register_write", _array(array), index, changed),
    ]
