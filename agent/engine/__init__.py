"""The embedded engine: runs the JSON that p4c writes for BMv2, by generating Python from it.

Interpreting the JSON would cost a dispatch per node per packet. Generating two flat functions once,
at load, leaves little but the arithmetic itself. It also means that a construct the engine lacks is
found at load and refused by name, and never met halfway through a packet.
"""

import json
from collections import deque
from collections.abc import Callable
from functools import lru_cache
from random import Random
from typing import Any

from tcamlab.agent.engine import runtime
from tcamlab.agent.engine.compiler import Compiled, compile_program
from tcamlab.agent.engine.table import Entry, Table
from tcamlab.core.p4runtime.codec import invalid
from tcamlab.core.rules import Counts

MAX_ROUNDS = 256
"""Resubmits, recirculations and egress clones of one packet. Past this, the rest are dropped."""

Replicas = list[tuple[int, int]]
"""The port and instance of each copy."""


class Engine:
    def __init__(self, json_text: bytes, rng: Random) -> None:
        try:
            program, compiled = _compile(json_text)
            tables = [Table(layout) for layout in compiled.tables]
        except (RecursionError, SyntaxError, MemoryError):
            raise invalid("the BMv2 JSON is nested too deeply for the engine") from None
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise invalid(f"the BMv2 JSON is malformed: {error!r}") from None
        self.source = compiled.source
        self.primitives = compiled.primitives
        self.tables = {
            layout.declared["name"]: table
            for layout, table in zip(compiled.tables, tables, strict=True)
        }
        self.groups: dict[int, Replicas] = {}
        self.sessions: dict[int, Replicas] = {}
        self.faults = 0
        """Packets dropped by a failed assertion, a division by zero, or too many rounds."""
        names: dict[str, Any] = {**runtime.NAMES, "randint": rng.randint}
        names.update(groups=self.groups, sessions=self.sessions)
        for number, table in enumerate(tables):
            names[f"table_{number}"], names[f"lookup_{number}"] = table, table.lookup

        def arrays(kind: str) -> dict[str, Any]:
            cells: dict[str, Any] = {array["name"]: {} for array in program.get(kind, ())}
            names[kind] = list(cells.values())
            return cells

        self.registers: dict[str, dict[int, int]] = arrays("register_arrays")
        self.counters: dict[str, dict[int, Counts]] = arrays("counter_arrays")
        self.meters: dict[str, dict[int, runtime.Meter]] = arrays("meter_arrays")
        exec(compiled.code, names)
        self._names = names
        self._ingress = names["ingress"]
        self._again: deque[tuple[Any, ...]] = deque()

    def intercept(self, name: str, lookup: Callable[[int], Entry | None]) -> None:
        """Have the program call this in place of one table's `lookup`."""
        self._names[f"lookup_{list(self.tables).index(name)}"] = lookup

    def process(self, port: int, frame: bytes, now: float) -> list[tuple[int, bytes]]:
        """Run one frame through the program. Returns the port and bytes of what comes out."""
        out: list[tuple[int, bytes]] = []
        again = self._again
        try:
            self._ingress(out, again, now, port, frame)
            rounds = 0
            while again:
                if (rounds := rounds + 1) > MAX_ROUNDS:
                    raise runtime.Fault
                function, *args = again.popleft()
                function(out, again, now, *args)
        except (runtime.Fault, ZeroDivisionError):
            self.faults += 1
            again.clear()
        return out


@lru_cache(maxsize=8)
def _compile(json_text: bytes) -> tuple[Any, Compiled]:
    """Cached, since every switch of a virtual network loads the same program."""
    program = json.loads(json_text)
    return program, compile_program(program)
