"""Generating Python for the parser.

The code leaves `at` past the last header, and any error's code in `error`.

States are laid out in flow order, each under `if state == N`, so one pass runs a parser that has no
loop, and a loop costs one more pass per turn.
"""

from tcamlab.agent.engine.expressions import branches, choose
from tcamlab.agent.engine.layout import Header
from tcamlab.agent.engine.primitives import Primitives
from tcamlab.agent.engine.source import Json, SourceBuffer, flow_order, unsupported

MAX_TURNS = 1024


class ParserWriter:
    """The code generator for a program's parser."""

    def __init__(self, program: Json, primitives: Primitives) -> None:
        self._parser = program["parsers"][0]
        self._errors = {name: int(code) for name, code in program.get("errors", ())}
        self._value_sets = [each["name"] for each in program.get("parse_vsets", ())]
        self._primitives = primitives
        self._expressions = primitives.expressions
        self._out = SourceBuffer()

    def write(self) -> list[str]:
        """Return the lines of Python for the whole parser."""
        out = self._out
        states = {state["name"]: state for state in self._parser["parse_states"]}
        order = flow_order(
            self._parser["init_state"],
            lambda name: [transition["next_state"] for transition in states[name]["transitions"]],
        )
        numbers: dict[str | None, int] = {name: number for number, name in enumerate(order)}
        numbers[None] = -1
        out.add("at = state = turns = 0", f"error = {self._errors.get('NoError', 0)}")
        with out.block("while state >= 0"):
            self._reject_if(f"(turns := turns + 1) > {MAX_TURNS}", "ParserTimeout")
            for name in order:
                with out.block(f"if state == {numbers[name]}"):
                    for operation in states[name]["parser_ops"]:
                        self._operation(operation["op"], operation["parameters"])
                    self._transition(states[name], numbers)
        return out.lines

    def _reject_if(self, condition: str, error: str) -> None:
        with self._out.block(f"if {condition}"):
            self._out.add(f"error = {self._errors.get(error, len(self._errors))}", "break")

    def _operation(self, op: str, parameters: list[Json]) -> None:
        value = self._expressions.value
        match op, parameters:
            case "extract" | "extract_VL", [target, *length]:
                self._extract(target, value(length[0]) if length else None)
            case "set", [_, source]:
                self._need_lookahead(source)
                self._primitives.call(self._out, {"op": "assign", "parameters": parameters})
            case "verify", [condition, error]:
                with self._out.block(f"if not {value(condition)}"):
                    self._out.add(f"error = {value(error)}", "break")
            case "advance" | "shift", [amount]:
                self._count_bytes(value(amount) if op == "advance" else f"8 * {value(amount)}")
                self._reject_if("at + extra > size", "PacketTooShort")
                self._out.add("at += extra")
            case "primitive", [call]:
                self._primitives.call(self._out, call)
            case _:
                raise unsupported(f"the parser operation {op!r}")

    def _count_bytes(self, bits: str) -> None:
        self._out.add(f"extra, stray = divmod({bits}, 8)")
        self._reject_if("stray", "ParserInvalidArgument")

    def _need_lookahead(self, operand: Json) -> None:
        if operand["type"] == "lookahead":
            offset, width = map(int, operand["value"])
            self._reject_if(f"at + {(offset + width + 7) // 8} > size", "PacketTooShort")

    def _extract(self, target: Json, varbits: str | None) -> None:
        if target["type"] not in ("stack", "union_stack"):
            for header in branches(self._out, self._expressions.headers(target)):
                self._extract_header(header, varbits)
            return
        names = [target["value"]] if target["type"] == "stack" else target["value"]
        stack = self._expressions.layout.stack(*names)
        self._reject_if(f"{stack.next} >= {len(stack.headers)}", "StackOutOfBounds")
        places: list[tuple[str | None, Header]] = [
            (f"{stack.next} == {index}", header) for index, header in enumerate(stack.headers)
        ]
        for header in branches(self._out, places):
            self._extract_header(header, varbits)
        self._out.add(f"{stack.next} += 1")

    def _extract_header(self, header: Header, varbits: str | None) -> None:
        out, number = self._out, header.number
        if varbits is None or header.varbit_at is None:
            out.add(f"end = at + {header.size}")
            self._reject_if("end > size", "PacketTooShort")
            out.add(f"h{number} = from_bytes(data[at:end])")
        else:
            self._count_bytes(varbits)
            out.add(f"end = at + {header.size} + extra")
            self._reject_if("end > size", "PacketTooShort")
            if header.max_size:
                self._reject_if(f"end - at > {header.max_size}", "HeaderTooShort")
            out.add(
                f"cut = at + {header.varbit_at}",
                f"b{number} = data[cut:cut + extra]",
                f"h{number} = from_bytes(data[at:cut] + data[cut + extra:end])",
            )
        out.add(*header.make_valid, "at = end")

    def _transition(self, state: Json, numbers: dict[str | None, int]) -> None:
        key, parts = "", []
        for part in state["transition_key"]:
            self._need_lookahead(part)
            if part["type"] == "lookahead":
                bits, width = self._expressions.value(part), int(part["value"][1])
            else:
                slots = self._expressions.slots(part)
                bits, width = choose([(when, slot.bits) for when, slot in slots]), slots[0][1].width
            parts.append((bits, width))
            # Each part of the key is padded to whole bytes.
            key = f"({key} << {(width + 7) // 8 * 8} | {bits})" if key else bits
        tests, fallback = [], -1
        for transition in state["transitions"]:
            kind, target = transition.get("type", "hexstr"), numbers[transition["next_state"]]
            if "default" in (kind, transition["value"]):
                fallback = target
            elif kind == "parse_vset":
                tests.append((self._is_member(transition, parts), target))
            elif kind != "hexstr":
                raise unsupported(f"the transition type {kind!r}")
            elif transition["mask"]:
                mask = int(transition["mask"], 16)
                tests.append(
                    (f"key & {mask:#x} == {int(transition['value'], 16) & mask:#x}", target)
                )
            else:
                tests.append((f"key == {int(transition['value'], 16):#x}", target))
        if tests:
            self._out.add(f"key = {key or 0}")
        cases = "".join(f"{target} if {test} else " for test, target in tests)
        self._out.add(f"state = {cases}{fallback}")

    def _is_member(self, transition: Json, parts: list[tuple[str, int]]) -> str:
        """Return an expression that tests whether the transition key is in a value set.

        A value set's members have no padding between their fields, though its mask has.
        """
        padded = int(transition["mask"], 16) if transition.get("mask") else -1
        terms, mask, shift = [], 0, 0
        for bits, width in reversed(parts):
            terms.append(f"{bits} << {shift}")
            mask |= (padded & (1 << width) - 1) << shift
            padded, shift = padded >> (width + 7) // 8 * 8, shift + width
        members = f"parse_vsets[{self._value_sets.index(transition['value'])}]"
        return f"is_member({members}, {' | '.join(terms)}, {mask:#x})"
