"""Translating BMv2's expressions into Python expressions.

Both compute on integers of any size, and p4c has already added the masks that P4's widths ask for,
so most operators carry over as they are.
"""

from collections.abc import Iterator
from typing import TypeVar

from tcamlab.agent.engine.hashes import HASHES
from tcamlab.agent.engine.layout import Header, Layout, Slot
from tcamlab.agent.engine.source import Json, SourceBuffer, unsupported

T = TypeVar("T")

Alternatives = list[tuple[str | None, T]]
"""The (condition, choice) pairs that an operand may stand for.

Only a stack with a computed index has several.
"""

_SAME = ("+", "-", "*", ">>", "&", "|", "^", "%", "==", "!=", "<", "<=", ">", ">=", "and", "or")
_BINARY = {op: f"({{}} {op} {{}})" for op in _SAME} | {
    "/": "({} // {})",
    "<<": "shift_left({}, {})",
    "two_comp_mod": "wrap_signed({}, {})",
    "sat_cast": "saturate_signed({}, {})",
    "usat_cast": "saturate({}, {})",
}
_UNARY = {
    "not": "(not {})",
    "~": "(~{})",
    "-": "(-{})",
    "d2b": "({} != 0)",
    "b2d": "(1 if {} else 0)",
}


class Expressions:
    """The code generator for operands: values, fields, headers and hashes."""

    def __init__(self, program: Json, layout: Layout) -> None:
        self.layout = layout
        self.hashes: list[tuple[str, str]] = []
        """The name and algorithm of each calculation, which the code calls as `hashes[N]`."""
        self._calculations = {each["name"]: each for each in program.get("calculations", ())}

    def value(self, operand: Json) -> str:
        """Return a Python expression for an operand's value."""
        operand = _unwrap(operand)
        if "op" in operand:
            return self._operation(operand)
        kind, value = operand["type"], operand["value"]
        match kind:
            case "hexstr":
                return f"({int(value, 16):#x})"
            case "bool":
                return str(bool(value))
            case "runtime_data" | "local":
                return f"args[{int(value)}]"
            case "field" | "stack_field" | "union_stack_field":
                return choose([(when, slot.value) for when, slot in self.slots(operand)])
            case "lookahead":
                return f"lookahead(data, at, {int(value[0])}, {int(value[1])})"
        raise unsupported(f"the operand type {kind!r}")

    def slots(self, operand: Json) -> Alternatives[Slot]:
        """Return the fields that an operand may name, each with its condition."""
        operand = _unwrap(operand)
        layout = self.layout
        if operand.get("op") == "access_field":
            return [
                (when, layout.slot(header, list(header.slots)[int(operand["right"])]))
                for when, header in self.headers(operand["left"])
            ]
        if operand.get("type") == "field":
            return [(None, layout.slot(*operand["value"]))]
        if operand.get("type") in ("stack_field", "union_stack_field"):
            *names, field = operand["value"]
            stack = layout.stack(*names)
            return [
                (f"{stack.next} == {index}", layout.slot(header, field))
                for index, header in enumerate(stack.headers, 1)
            ]
        raise unsupported(f"{operand.get('op') or operand['type']!r} in the place of a field")

    def headers(self, operand: Json) -> Alternatives[Header]:
        """Return the headers that an operand may name, each with its condition."""
        operand = _unwrap(operand)
        if operand.get("op") == "dereference_header_stack":
            index = self.value(operand["right"])
            stack = self.layout.stacks[operand["left"]["value"]]
            return [(f"{index} == {at}", header) for at, header in enumerate(stack.headers)]
        if operand.get("op") == "?":
            test = self.value(operand["cond"])
            return [
                (f"{side} and {when or 1}", header)
                for side, part in ((test, "left"), (f"not {test}", "right"))
                for when, header in self.headers(operand[part])
            ]
        if operand.get("type") in ("header", "regular"):
            return [(None, self.layout.headers[operand["value"]])]
        raise unsupported(f"{operand.get('op') or operand['type']!r} in the place of a header")

    def calculation(self, name: str) -> str:
        """Return an expression for the hash that the calculation of this name computes."""
        return self.hash(self._calculations[name])

    def hash(self, declared: Json) -> str:
        """Return an expression for a hash over fields, leaving out those of invalid headers."""
        if declared["algo"] not in HASHES:
            raise unsupported(f"the hash algorithm {declared['algo']!r}")
        parts, payload = [], 'b""'
        for item in declared["input"]:
            if item["type"] == "payload":
                payload = "payload[:limit]"  # BMv2 cuts it before it adds the headers
            elif item["type"] == "hexstr":
                parts.append(f"(1, {self.value(item)}, {int(item['bitwidth'])})")
            else:
                for slot in self.listed_slots(item):
                    width = f"len({slot.variable}) * 8" if slot.is_varbit else slot.width
                    parts.append(f"({slot.valid}, {slot.bits}, {width})")
        self.hashes.append((declared.get("name", ""), declared["algo"]))
        return f"hashes[{len(self.hashes) - 1}](concatenate([{', '.join(parts)}]) + {payload})"

    def listed_slots(self, item: Json) -> list[Slot]:
        """Return the slots that an item of a field list names: one field, or a whole header's."""
        if item["type"] == "field":
            return [self.layout.slot(*item["value"])]
        [(_, header)] = self.headers(item)
        return [self.layout.slot(header, name) for name in list(header.slots)[:-1]]

    def _operation(self, node: Json) -> str:
        op, left, right = node["op"], node.get("left"), node.get("right")
        match op:
            case "?":
                condition = self.value(node["cond"])
                return f"({self.value(left)} if {condition} else {self.value(right)})"
            case "valid":
                return choose([(when, header.valid) for when, header in self.headers(right)])
            case "valid_union":
                members = self.layout.unions[_unwrap(right)["value"]]
                return f"({' or '.join(member.valid for member in members)})"
            case "access_field":
                return choose([(when, slot.value) for when, slot in self.slots(node)])
            case "last_stack_index":
                return f"({self.layout.columns(right['value'])[0].next} - 1)"
            case "size_stack":
                return self.layout.columns(right["value"])[0].next
        if left is None and op in _UNARY:
            return _UNARY[op].format(self.value(right))
        if left is not None and op in _BINARY:
            return _BINARY[op].format(self.value(left), self.value(right))
        raise unsupported(f"the operator {op!r}")


def choose(choices: Alternatives[str]) -> str:
    """Return an expression for the first choice that holds. An index out of range reads as 0."""
    if choices[0][0] is None:
        return choices[0][1]
    return f"({' '.join(f'{value} if {when} else' for when, value in choices)} 0)"


def branches(out: SourceBuffer, choices: Alternatives[T]) -> Iterator[T]:
    """Yield each choice inside its own branch of an `if`."""
    for index, (when, choice) in enumerate(choices):
        with out.block(when and f"{'elif' if index else 'if'} {when}"):
            yield choice


def _unwrap(operand: Json) -> Json:
    while operand.get("type") == "expression":
        operand = operand["value"]
    return operand
