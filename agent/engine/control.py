"""Generating Python for the ingress and egress controls.

A control is a graph of tables and conditions with no loops. Its nodes are laid out in flow order,
each under `if node == N`, with every action's body inlined at its table.
"""

from typing import NamedTuple

from tcamlab.agent.engine.primitives import Primitives
from tcamlab.agent.engine.source import Json, SourceBuffer, flow_order, unsupported


class TableLayout(NamedTuple):
    """What the generated code expects of the table that it calls `table_N`."""

    declared: Json
    widths: list[int]
    actions: list[tuple[int, str]]
    """The id and name of each action, in the order of the numbers that entries hold."""


class ControlWriter:
    """The code generator for controls. It lists in `tables` every table that it meets."""

    def __init__(self, program: Json, primitives: Primitives) -> None:
        self.tables: list[TableLayout] = []
        self._controls = {control["name"]: control for control in program["pipelines"]}
        self._actions = {action["id"]: action for action in program["actions"]}
        self._meters = {meter["name"]: meter for meter in program.get("meter_arrays", ())}
        self._selectors = {
            profile["name"]: profile.get("selector")
            for control in program["pipelines"]
            for profile in control.get("action_profiles", ())
        }
        self._primitives = primitives
        self._layout = primitives.expressions.layout

    def write(self, name: str) -> list[str]:
        """Return the lines of Python for the control of this name."""
        control = self._controls[name]
        if control.get("action_calls"):
            raise unsupported("action_calls")
        tables = {table["name"]: table for table in control["tables"]}
        conditions = {condition["name"]: condition for condition in control["conditionals"]}

        def successors(node: str) -> list[str | None]:
            if node in conditions:
                return [conditions[node]["true_next"], conditions[node]["false_next"]]
            return [*tables[node]["next_tables"].values(), tables[node].get("base_default_next")]

        order = flow_order(control["init_table"], successors)
        numbers: dict[str | None, int] = {node: number for number, node in enumerate(order)}
        numbers[None] = len(order)
        if any(numbers[after] <= numbers[node] for node in order for after in successors(node)):
            raise unsupported("a loop in a control")
        out = SourceBuffer()
        out.add("node = exited = 0")
        for node in order:
            with out.block(f"if node == {numbers[node]}"):
                if node in tables:
                    self._apply(out, tables[node], numbers)
                else:
                    test = self._primitives.expressions.value(conditions[node]["expression"])
                    yes, no = (numbers[after] for after in successors(node))
                    out.add(f"node = {yes} if {test} else {no}")
        for node in tables.keys() - numbers.keys():
            self._declare(tables[node])  # never applied, but a controller may still fill it
        return out.lines

    def _declare(self, table: Json) -> int:
        """Add a table to `tables`, and return its number."""
        widths = [self._layout.slot(*_target(part)).width for part in table["key"]]
        actions = [(each, self._actions[each]["name"]) for each in table["action_ids"]]
        self.tables.append(TableLayout(table, widths, actions))
        return len(self.tables) - 1

    def _apply(self, out: SourceBuffer, table: Json, numbers: dict[str | None, int]) -> None:
        number = self._declare(table)
        following = table["next_tables"]
        otherwise = numbers[table.get("base_default_next")]
        by_hit = "__HIT__" in following or "__MISS__" in following
        on_hit, on_miss = (
            numbers[following[way]] if way in following else otherwise
            for way in ("__HIT__", "__MISS__")
        )
        miss = [f"entry = table_{number}.default", f"node = {on_miss if by_hit else otherwise}"]
        if table["key"]:
            out.add(f"entry = lookup_{number}({self._key(table['key'])})")
            with out.block("if entry is None"):
                out.add(*miss)
            with out.block("else"):
                out.add("entry.packets += 1", "entry.bytes += size", "entry.last_hit = now")
                out.add(f"node = {on_hit}")
                if meter := self._meters.get(table.get("direct_meters")):
                    amount = "size" if meter["type"] == "bytes" else "1"
                    target = self._layout.slot(*meter["result_target"])
                    out.add(target.assign(f"colour(entry.meter, {amount}, now)"))
        else:
            out.add(*miss)
        out.add("action = entry.action", "args = entry.args")
        if profile := table.get("action_profile"):
            selector = self._selectors[profile]
            choice = self._primitives.expressions.hash(selector) if selector else "0"
            with out.block("if entry.choices"):
                out.add(f"action, args = table_{number}.choose(entry.choices, {choice})")
        for index, (action_id, name) in enumerate(self.tables[number].actions):
            with out.block(f"{'elif' if index else 'if'} action == {index}"):
                calls = self._actions[action_id]["primitives"]
                self._primitives.action(out, calls)
                if not by_hit and name in following:
                    out.add(f"node = {numbers[following[name]]}")
                if any(call["op"] == "exit" for call in calls):
                    with out.block("if exited"):
                        out.add(f"node = {numbers[None]}")

    def _key(self, parts: list[Json]) -> str:
        """Return an expression for the packed key. Fields of an invalid header count as zero."""
        by_header: dict[str, list[str]] = {}
        shift = 0
        for part in reversed(parts):
            slot = self._layout.slot(*_target(part))
            if slot.is_varbit:
                raise unsupported("a varbit field in a table key")
            bits = f"({slot.bits} & {int(part['mask'], 16)})" if part.get("mask") else slot.bits
            by_header.setdefault(slot.valid, []).append(f"{bits} << {shift}")
            shift += slot.width
        return " | ".join(
            " | ".join(terms) if valid == "1" else f"({' | '.join(terms)} if {valid} else 0)"
            for valid, terms in by_header.items()
        )


def _target(part: Json) -> tuple[str, str]:
    if part["match_type"] == "valid":
        return part["target"], "$valid$"
    header, field = part["target"]
    return header, field
