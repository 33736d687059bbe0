"""Generating Python statements for the primitives that actions are made of.

A method named `_op_NAME` generates the primitive NAME. Any other is refused by that name.
"""

from tcamlab.agent.engine.expressions import Expressions, branches
from tcamlab.agent.engine.layout import Header, cleared
from tcamlab.agent.engine.runtime import DROP_PORT
from tcamlab.agent.engine.source import Json, SourceBuffer, unsupported

_ARRAYS = ("register_arrays", "counter_arrays", "meter_arrays")
_JUMPS = ("_jump", "_jump_if_zero")


class Primitives:
    """The code generator for actions. It lists in `used` every primitive that it meets."""

    def __init__(self, program: Json, expressions: Expressions) -> None:
        self.expressions = expressions
        self.layout = expressions.layout
        self.used: set[str] = set()
        self._arrays = {
            (kind, array["name"]): (number, array)
            for kind in _ARRAYS
            for number, array in enumerate(program.get(kind, ()))
        }
        self._out = SourceBuffer()

    def action(self, out: SourceBuffer, calls: list[Json]) -> None:
        """Write an action's body to `out`. Its `if` statements arrive as forward jumps."""
        jumps = any(call["op"] in _JUMPS for call in calls)
        if jumps:
            out.add("resume = 0")
        for index, call in enumerate(calls):
            with out.block(f"if resume <= {index}" if jumps else None):
                if call["op"] not in _JUMPS:
                    self.call(out, call)
                    continue
                *condition, offset = call["parameters"]
                if (target := int(offset["value"], 16)) <= index:
                    raise unsupported("a loop in an action")
                test = f"if not {self.expressions.value(condition[0])}" if condition else None
                with out.block(test):
                    out.add(f"resume = {target}")

    def call(self, out: SourceBuffer, call: Json) -> None:
        """Write one call of a primitive to `out`, or refuse an unsupported one."""
        generate = getattr(self, f"_op_{call['op']}", None)
        if generate is None:
            raise unsupported(f"the primitive {call['op']!r}")
        self.used.add(call["op"])
        self._out = out
        generate(*call["parameters"])

    def _store(self, target: Json, value: str) -> None:
        for slot in branches(self._out, self.expressions.slots(target)):
            self._out.add(slot.assign(value))

    def _copy(self, target: Header, source: Header) -> None:
        with self._out.block(f"if {source.valid}"):
            pairs = zip(target.variables[1:], source.variables[1:], strict=True)
            self._out.add(*(f"{to} = {of}" for to, of in pairs), *target.make_valid)
        with self._out.block("else"):
            self._out.add(f"{target.valid} = 0")

    def _element(self, kind: str, name: Json, index: Json) -> tuple[str, str, Json]:
        """Write the code that sets `index`, for an access to a register, counter or meter.

        Returns the array's variable, the `if` that checks the index, and the array's JSON.
        """
        number, array = self._arrays[kind, name["value"]]
        self._out.add(f"index = {self.expressions.value(index)}")
        return f"{kind}[{number}]", f"if 0 <= index < {int(array['size'])}", array

    def _op_assign(self, target: Json, source: Json) -> None:
        if self.expressions.slots(target)[0][1].is_varbit:
            self._op_assign_VL(target, source)
        else:
            self._store(target, self.expressions.value(source))

    _op_modify_field = _op_assign

    def _op_assign_VL(self, target: Json, source: Json) -> None:
        for to in branches(self._out, self.expressions.slots(target)):
            for of in branches(self._out, self.expressions.slots(source)):
                self._out.add(f"{to.variable} = {of.variable}")

    def _op_assign_header(self, target: Json, source: Json) -> None:
        for to in branches(self._out, self.expressions.headers(target)):
            for of in branches(self._out, self.expressions.headers(source)):
                self._copy(to, of)

    _op_copy_header = _op_assign_header

    def _op_assign_union(self, target: Json, source: Json) -> None:
        unions = self.layout.unions
        for to, of in zip(unions[target["value"]], unions[source["value"]], strict=True):
            self._copy(to, of)

    def _op_assign_header_stack(self, target: Json, source: Json) -> None:
        columns = self.layout.columns
        for to, of in zip(columns(target["value"]), columns(source["value"]), strict=True):
            self._out.add(f"{to.next} = {of.next}")
            for pair in zip(to.headers, of.headers, strict=True):
                self._copy(*pair)

    _op_assign_union_stack = _op_assign_header_stack

    def _op_add_header(self, operand: Json) -> None:
        for header in branches(self._out, self.expressions.headers(operand)):
            with self._out.block(f"if not {header.valid}"):
                self._out.add(*cleared(header.variables[1:]), *header.make_valid)
                self._out.add(f"length += {header.size}")

    def _op_remove_header(self, operand: Json) -> None:
        for header in branches(self._out, self.expressions.headers(operand)):
            with self._out.block(f"if {header.valid}"):
                self._out.add(f"{header.valid} = 0", f"length -= {header.length}")

    def _op_push(self, name: Json, count: Json) -> None:
        columns, by = self.layout.columns(name["value"]), int(count["value"], 16)
        counter, size = columns[0].next, len(columns[0].headers)
        self._out.add(f"{counter} = min({counter} + {by}, {size})")
        for stack in columns:
            self._slide(stack.headers[::-1], by)

    def _op_pop(self, name: Json, count: Json) -> None:
        columns, by = self.layout.columns(name["value"]), int(count["value"], 16)
        self._out.add(f"{columns[0].next} = max({columns[0].next} - {by}, 0)")
        for stack in columns:
            self._slide(stack.headers, by)

    def _slide(self, headers: list[Header], by: int) -> None:
        """Move every header `by` places toward the front, and invalidate what is left behind."""
        for index, header in enumerate(headers):
            if index + by < len(headers):
                to, of = ", ".join(header.variables), ", ".join(headers[index + by].variables)
                self._out.add(f"{to}, {of} = {of}, {to}")
            else:
                self._out.add(f"{header.valid} = 0")

    def _op_mark_to_drop(self, header: Json = None) -> None:
        name = header["value"] if header else "standard_metadata"
        self._out.add(self.layout.slot(name, "egress_spec").assign(str(DROP_PORT)))
        if "mcast_grp" in self.layout.headers[name].slots:
            self._out.add(self.layout.slot(name, "mcast_grp").assign("0"))

    _op_drop = _op_mark_to_drop

    def _op_exit(self) -> None:
        self._out.add("exited = True")

    def _op_no_op(self, *_: Json) -> None:
        self._out.add("pass")

    _op_log_msg = _op_no_op

    def _op_assert(self, condition: Json) -> None:
        with self._out.block(f"if not {self.expressions.value(condition)}"):
            self._out.add("raise Fault")

    _op_assume = _op_assert

    def _op_truncate(self, size: Json) -> None:
        self._out.add(f"limit = min(limit, {self.expressions.value(size)})")

    def _op_modify_field_rng_uniform(self, target: Json, low: Json, high: Json) -> None:
        bounds = f"{self.expressions.value(low)}, {self.expressions.value(high)}"
        self._out.add(f"low, high = {bounds}")
        with self._out.block("if low <= high"):
            self._store(target, "randint(low, high)")

    def _op_modify_field_with_hash_based_offset(
        self, target: Json, base: Json, calculation: Json, size: Json
    ) -> None:
        value = self.expressions.value
        digest = self.expressions.calculation(calculation["value"])
        self._store(target, f"({value(base)} + {digest} % ({value(size)} or 1))")

    def _op_register_read(self, target: Json, name: Json, index: Json) -> None:
        cells, in_range, _ = self._element("register_arrays", name, index)
        with self._out.block(in_range):
            self._store(target, f"{cells}.get(index, 0)")

    def _op_register_write(self, name: Json, index: Json, source: Json) -> None:
        cells, in_range, array = self._element("register_arrays", name, index)
        ones = (1 << int(array["bitwidth"])) - 1
        with self._out.block(in_range):
            self._out.add(f"{cells}[index] = {self.expressions.value(source)} & {ones:#x}")

    def _op_count(self, name: Json, index: Json) -> None:
        cells, in_range, _ = self._element("counter_arrays", name, index)
        with self._out.block(in_range):
            self._out.add(f"count({cells}, index, size)")

    def _op_execute_meter(self, name: Json, index: Json, target: Json) -> None:
        cells, in_range, array = self._element("meter_arrays", name, index)
        amount = "size" if array["type"] == "bytes" else "1"
        with self._out.block(in_range):
            self._store(target, f"colour({cells}.get(index), {amount}, now)")

    def _op_clone_ingress_pkt_to_egress(self, session: Json, fields: Json) -> None:
        value = self.expressions.value
        self._out.add(f"clone = {value(session)}, {value(fields)}")

    _op_clone_egress_pkt_to_egress = _op_clone_ingress_pkt_to_egress

    def _op_generate_digest(self, receiver: Json, fields: Json) -> None:
        self._out.add(f"learn = {self.expressions.value(fields)}")

    def _op_resubmit(self, fields: Json) -> None:
        self._out.add(f"resubmit = {self.expressions.value(fields)}")

    def _op_recirculate(self, fields: Json) -> None:
        self._out.add(f"recirculate = {self.expressions.value(fields)}")
