"""The data planes of a recorded run, rebuilt on the engine, to ask where a packet would have gone.

It needs only the record, so it explains a run on BMv2 as well as one in memory. Registers and
meters do not have the run's state, since only the packets that we ask about pass through.
"""

from collections import deque
from contextlib import suppress
from functools import partial
from random import Random
from typing import Literal, NamedTuple

from finsy.proto import p4r

from tcamlab.agent.engine.table import Entry, Table
from tcamlab.agent.targets.embedded import EmbeddedTarget
from tcamlab.controller import Port
from tcamlab.core.errors import RpcError
from tcamlab.core.p4runtime.extras import MAX_PRIORITIES
from tcamlab.core.ports import CPU_PORT
from tcamlab.testbed.check.record import LoadedProgram, Record, RecordedEvent, change_of
from tcamlab.testbed.topo.model import HostSpec
from tcamlab.testbed.traffic import datagrams

_MAX_HOPS = 500


class PacketFate(NamedTuple):
    """What happens to a packet sent between two hosts, and where."""

    kind: Literal["delivered", "loop", "dropped", "punted", "cut"]
    """How its path ends. `cut` means at a failed link or switch."""
    switches: tuple[str, ...]
    """The switches of the loop, or else the one switch where its path ends."""
    lookups: dict[str, list[tuple[str, int]]]
    """For each switch on the way, the table and key of every lookup."""


class Replay:
    """A recorded network whose tables and faults are brought forward one event at a time."""

    def __init__(self, record: Record, network: RecordedEvent) -> None:
        self.loaded: dict[str, LoadedProgram] = {}
        self._record = record
        self._cpu_ports = network["cpu_ports"]
        self._hosts = {
            name: HostSpec(name, each["ip"], each["mac"], Port(each["switch"], each["port"]))
            for name, each in network["hosts"].items()
        }
        ends = [(Port(a, m), Port(b, n)) for a, m, b, n in network["links"]]
        self._peers = dict(ends) | {b: a for a, b in ends}
        self._failed: set[frozenset[str]] = set()
        """The failed switches and links, each as the set of one or two switch names."""
        self._targets: dict[str, EmbeddedTarget] = {}
        self._lookups: list[tuple[str, int]] = []

    async def apply(self, event: RecordedEvent) -> None:
        """Apply a recorded fault, program load, update or expiry."""
        target = self._targets.get(event.get("switch", ""))
        if event["event"] == "fault":
            self._fault(event)
        elif event["event"] == "program":
            self._load(event["switch"], self._record.loaded(event))
        elif target and "table" in event:
            with suppress(KeyError):  # a member that came before the record did
                target.try_now(change_of(event))
        elif target:
            with suppress(RpcError, KeyError):
                await target.write_other(p4r.Update.FromString(bytes.fromhex(event["update"])))

    def fate_of(self, source: str, target: str) -> PacketFate:
        """Trace a datagram from one host to another through the tables as they are now."""
        hosts, lookups = self._hosts, dict[str, list[tuple[str, int]]]()
        frame = datagrams.stamped(datagrams.headers_between(hosts[source], hosts[target]), 0)
        copies: deque[tuple[Port, bytes, tuple[tuple[object, ...], ...]]] = deque()
        copies.append((hosts[source].port, frame, ()))
        ends: dict[str, tuple[str, ...]] = {}
        for _ in range(_MAX_HOPS):
            if not copies:
                break
            (switch, port), frame, trail = copies.popleft()
            out = self._process(switch, port, frame)
            lookups.setdefault(switch, []).extend(self._lookups)
            step = switch, port, len(frame), *self._lookups
            if step in trail:
                ends["loop"] = tuple(str(each[0]) for each in trail[trail.index(step) :])
                break
            ends["dropped"] = (switch,)
            for number, data in out:
                peer = self._peers.get(Port(switch, number))
                if (switch, number) == hosts[target].port:
                    ends["delivered"] = (switch,)
                elif number == self._cpu_ports.get(switch, CPU_PORT):
                    ends["punted"] = (switch,)
                elif peer and self._is_up(switch, peer.switch):
                    copies.append((peer, data, (*trail, step)))
                elif peer:
                    ends["cut"] = (switch,)
        if frozenset([start := hosts[source].port.switch]) in self._failed:
            return PacketFate("cut", (start,), lookups)
        kinds: tuple[Literal["loop", "delivered", "punted", "cut", "dropped"], ...]
        kinds = "loop", "delivered", "punted", "cut", "dropped"
        return next(PacketFate(kind, ends[kind], lookups) for kind in kinds if kind in ends)

    def are_connected(self, source: str, target: str) -> bool:
        """True if working links lead from one host to the other."""
        start, end = (self._hosts[each].port.switch for each in (source, target))
        if frozenset([start]) in self._failed:
            return False
        reached, frontier = {start}, [start]
        while frontier:
            if (switch := frontier.pop()) == end:
                return True
            near = {b.switch for a, b in self._peers.items() if a.switch == switch} - reached
            frontier += (working := [each for each in near if self._is_up(switch, each)])
            reached.update(working)
        return False

    def _is_up(self, a: str, b: str) -> bool:
        return self._failed.isdisjoint(map(frozenset, ([a], [b], [a, b])))

    def _process(self, switch: str, port: int, frame: bytes) -> list[tuple[int, bytes]]:
        self._lookups = []
        if (target := self._targets.get(switch)) is None:
            return []
        out = target.loaded.process(port, frame, 0)
        target.loaded.digests.clear()
        return out

    def _load(self, switch: str, loaded: LoadedProgram) -> None:
        self.loaded[switch] = loaded
        cpu_port = self._cpu_ports.get(switch, CPU_PORT)
        self._targets[switch] = target = EmbeddedTarget(lambda *_: None, cpu_port, Random(0))
        target.load_now(loaded.pipeline)
        target.loaded.queue_at((), MAX_PRIORITIES)
        for name, table in target.loaded.tables.items():
            target.loaded.intercept(name, partial(self._lookup, name, table))

    def _lookup(self, name: str, table: Table, key: int) -> Entry | None:
        self._lookups.append((name, key))
        return table.lookup(key)

    def _fault(self, event: RecordedEvent) -> None:
        do, nodes = event["do"], event["nodes"]
        if do == "move-host":
            self._hosts[nodes[0]] = self._hosts[nodes[0]]._replace(
                port=Port(nodes[1], event["port"])
            )
        elif do.endswith("-down"):
            self._failed.add(frozenset(nodes))
        elif do.endswith("-up"):
            self._failed.discard(frozenset(nodes))
        if do == "switch-down":
            self._targets.pop(nodes[0], None)
