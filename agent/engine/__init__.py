"""The embedded engine: runs the JSON that p4c writes for BMv2, by generating Python from it.

Interpreting the JSON would cost a dispatch per node per packet. Generating two flat functions once,
at load, leaves little but the arithmetic itself. It also means that a construct the engine lacks is
found at load and refused by name, and never met halfway through a packet.
"""

import json
from collections import Counter, deque
from collections.abc import Callable, Container
from functools import lru_cache
from random import Random
from typing import Any, NamedTuple

from tcamlab.agent.engine import runtime
from tcamlab.agent.engine.compiler import CompiledProgram, compile_program
from tcamlab.agent.engine.hashes import CUSTOM_WIDTHS, HASHES, Hash
from tcamlab.agent.engine.table import Entry, Table
from tcamlab.core.p4runtime.codec import invalid
from tcamlab.core.rules import Counts, Match

MAX_ROUNDS = 256
"""The most resubmits, recirculations and egress clones of one packet. The rest are dropped."""

Replicas = list[tuple[int, int]]
"""The port and instance of each copy."""


Output = list[tuple[int, Any]]
"""The (port, frame) pairs that leave. For a port that queues, the frame is a `QueuedPacket`."""


class CloneSession(NamedTuple):
    """The copies that a clone session makes, and the length to which it truncates them."""

    replicas: Replicas
    length: int = runtime.NO_LIMIT


class Engine:
    """A loaded P4 program: its generated code, its tables and the state of its externs."""

    def __init__(self, json_text: bytes, rng: Random, epoch: float = 0) -> None:
        """Compile and load a program's BMv2 JSON. Its timestamps count from `epoch`."""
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
        self.sessions: dict[int, CloneSession] = {}
        self.lost: Counter[str] = Counter()
        """The number of packets lost, by cause.

        A `program_fault` is a failed assertion, a division by zero, or too many rounds.
        """
        self.digests: list[tuple[int, list[int]]] = []
        """The pending digests, as (index in `digest_names`, values). The reader clears them."""
        self.digest_names: list[str] = [each["name"] for each in program.get("learn_lists", ())]
        names: dict[str, Any] = {**runtime.NAMES, "randint": rng.randint, "epoch": epoch}
        names.update(groups=self.groups, sessions=self.sessions, digests=self.digests)
        names.update(lost=self.lost, queueing=(), priorities=1)
        self._calculations = compiled.hashes
        names["hashes"] = [HASHES[algorithm] for _, algorithm in compiled.hashes]
        for number, table in enumerate(tables):
            names[f"table_{number}"], names[f"lookup_{number}"] = table, table.lookup

        def arrays(kind: str, empty: Callable[[], Any] = dict) -> dict[str, Any]:
            cells: dict[str, Any] = {array["name"]: empty() for array in program.get(kind, ())}
            names[kind] = list(cells.values())
            return cells

        self.registers: dict[str, dict[int, int]] = arrays("register_arrays")
        self.counters: dict[str, dict[int, Counts]] = arrays("counter_arrays")
        self.meters: dict[str, dict[int, runtime.Meter]] = arrays("meter_arrays")
        self.value_sets: dict[str, list[Match]] = arrays("parse_vsets", list)
        exec(compiled.code, names)
        self._names = names
        self._ingress = names["ingress"]
        self._again: deque[tuple[Any, ...]] = deque()

    def intercept(self, name: str, lookup: Callable[[int], Entry | None]) -> None:
        """Have the program call this in place of one table's `lookup`."""
        self._names[f"lookup_{list(self.tables).index(name)}"] = lookup

    def set_crc(self, name: str, width: int, function: Hash) -> None:
        """Replace the function of a `crc16_custom` or `crc32_custom` calculation."""
        places = [
            place
            for place, (called, algorithm) in enumerate(self._calculations)
            if called == name and CUSTOM_WIDTHS.get(algorithm) == width
        ]
        if not places:
            raise invalid(f"the program has no crc{width}_custom calculation named {name}")
        for place in places:
            self._names["hashes"][place] = function

    def queue_at(self, ports: Container[int], priorities: int) -> None:
        """Make packets for these ports stop before the egress, and come out as `QueuedPacket`."""
        self._names.update(queueing=ports, priorities=priorities)

    def process(self, port: int, frame: bytes, now: float) -> Output:
        """Run one frame through the program."""
        out: Output = []
        try:
            self._ingress(out, self._again, now, port, frame)
            if self._again:
                self._run_rounds(out, now)
        except (runtime.Fault, ZeroDivisionError):
            self._fail()
        return out

    def resume(self, port: int, packet: runtime.QueuedPacket, waited: object, now: float) -> Output:
        """Run the egress on a packet that has left its queue."""
        out: Output = []
        self._again.append((self._names["egress"], port, *packet.state, waited))
        try:
            self._run_rounds(out, now)
        except (runtime.Fault, ZeroDivisionError):
            self._fail()
        return out

    def _run_rounds(self, out: Output, now: float) -> None:
        """Run the pending resubmits, recirculations and egress clones, up to `MAX_ROUNDS`."""
        for _ in range(MAX_ROUNDS):
            function, *args = self._again.popleft()
            function(out, self._again, now, *args)
            if not self._again:
                return
        raise runtime.Fault

    def _fail(self) -> None:
        self.lost["program_fault"] += 1
        self._again.clear()


@lru_cache(maxsize=8)
def _compile(json_text: bytes) -> tuple[Any, CompiledProgram]:
    """Parse and compile a program. Cached, since every virtual switch loads the same one."""
    program = json.loads(json_text)
    return program, compile_program(program)
