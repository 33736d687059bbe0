"""A load generator for P4Runtime controllers, in the spirit of cbench (Maestro, section 4.1).

It is one server with many devices. Each has two ports, takes any program and any Write, and raises
packet-ins for new flows between made-up hosts. A request is answered when its frame comes back in
a packet-out. The last device is the probe: its five requests a second never queue behind their own
kind, so their delay is the controller's alone.
"""

import asyncio
import heapq
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from random import Random
from typing import Any

from finsy.proto import p4r

from tcamlab.agent.service.arbitration import Arbiter
from tcamlab.agent.service.session import MultiDeviceStream, Session
from tcamlab.core import frames
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime.device import Cancel, Listener, PortCallback, Stream
from tcamlab.core.p4runtime.schema import Schema
from tcamlab.testbed.traffic import datagrams

PROBE_RATE = 5
PORTS = {1: "eth1", 2: "eth2"}

_TICK_S = 0.00025
_SOURCES, _TARGETS = 0x02_01 << 32, 0x02_02 << 32
_AFTER_ADDRESSES = datagrams.synthetic_headers(1)[12:]
_BROADCAST = frames.mac_bytes(frames.BROADCAST)
_STAMP_MODULUS = 1 << 32


@dataclass
class SwitchCounts:
    """What one switch has counted since the last `reset`."""

    sent: int = 0
    answered: int = 0
    delay_s: float = 0
    """The sum of the answered requests' delays."""
    updates: int = 0


@dataclass
class _Switch:
    arbiter: Arbiter
    config: p4r.ForwardingPipelineConfig | None = None
    templates: dict[int, p4r.StreamMessageResponse] = field(default_factory=dict)
    flow: int = 0
    tally: SwitchCounts = field(default_factory=SwitchCounts)


class LoadGenerator:
    """A `Device` that stands for many switches, raising packet-ins and timing the answers.

    Its device ids are from 1 to `switches + 1`, and the last is the probe. Each switch cycles
    through about `flows` different pairs of hosts.
    """

    def __init__(self, switches: int, flows: int) -> None:
        self.device_ids = range(1, switches + 2)
        self._switches = {n: _Switch(Arbiter(n, lambda then: then())) for n in self.device_ids}
        self._probe = self._switches[switches + 1]
        self._loaded = list(self._switches.values())[:-1]
        self._hosts = max(2, math.isqrt(flows))
        self._time = asyncio.get_running_loop().time
        self._saturating = False
        self._open_probes: dict[int, float] = {}
        self._probe_delays: list[float] = []

    @property
    def controlled(self) -> int:
        """The number of switches that have a primary controller and a program."""
        return sum(bool(s.arbiter.primary and s.config) for s in self._switches.values())

    def tallies(self) -> list[SwitchCounts]:
        """Return the tally of every switch but the probe."""
        return [switch.tally for switch in self._loaded]

    def probe_delay_ms(self) -> float | None:
        """Return the mean delay of the probe's requests, or None if it has made none.

        One that is still unanswered counts for as long as it has waited.
        """
        delays = [*self._probe_delays, *(self._time() - at for at in self._open_probes.values())]
        return 1000 * sum(delays) / len(delays) if delays else None

    def reset(self) -> None:
        """Zero the tallies, and forget the probe's requests."""
        for switch in self._switches.values():
            switch.tally = SwitchCounts()
        self._open_probes.clear()
        self._probe_delays.clear()

    async def offer(self, rates: Sequence[float], duration_s: float, rng: Random) -> None:
        """Send requests evenly at each switch's rate, whether or not answers come."""

        def times(index: int, rate: float) -> Iterator[tuple[float, int]]:
            at = rng.random() / rate
            while at < duration_s:
                yield at - at % _TICK_S, index
                at += 1 / rate

        start, switches = self._time(), [*self._loaded[: len(rates)], self._probe]
        streams = [times(*each) for each in enumerate([*rates, PROBE_RATE])]
        await datagrams.play(heapq.merge(*streams), lambda index: self._request(switches[index]))
        await asyncio.sleep(max(0, start + duration_s - self._time()))

    async def saturate(self, window: int, duration_s: float, rng: Random) -> None:
        """Keep `window` requests open on each switch: cbench's throughput mode."""
        for switch in self._loaded:
            for _ in range(0 if self._saturating else window):
                self._request(switch)
        self._saturating = True
        await self.offer([], duration_s, rng)

    async def write(self, request: p4r.WriteRequest) -> None:
        self._switch(request.device_id).tally.updates += len(request.updates)

    async def read(self, request: p4r.ReadRequest) -> list[p4r.Entity]:
        self._switch(request.device_id)
        return []

    async def set_pipeline(self, request: p4r.SetForwardingPipelineConfigRequest) -> None:
        switch, header = self._switch(request.device_id), Schema(request.config.p4info).packet_in
        switch.config = request.config
        for port in PORTS:
            message = switch.templates[port] = p4r.StreamMessageResponse()
            for param in header:
                value = port if "port" in param.name else 0
                message.packet.metadata.add(metadata_id=param.id, value=bytes([value]))

    async def get_pipeline(
        self, request: p4r.GetForwardingPipelineConfigRequest
    ) -> p4r.GetForwardingPipelineConfigResponse:
        config = self._switch(request.device_id).config
        return p4r.GetForwardingPipelineConfigResponse(config=config)

    def open_stream(self, listener: Listener) -> Stream:
        return MultiDeviceStream(listener, self._session)

    async def watch_ports(self, callback: PortCallback) -> Cancel:
        for port in PORTS:
            callback(port, True)
        return lambda: None

    async def stats(self) -> Mapping[str, Any]:
        return {"answered": sum(tally.answered for tally in self.tallies())}

    def _switch(self, device_id: int) -> _Switch:
        if device_id not in self._switches:
            raise RpcError(Code.NOT_FOUND, f"there is no device {device_id} here")
        return self._switches[device_id]

    def _session(self, listener: Listener, device_id: int) -> Session | None:
        if (switch := self._switches.get(device_id)) is None:
            return None
        return Session(listener, switch.arbiter, lambda packet: self._answered(switch, packet))

    def _request(self, switch: _Switch) -> None:
        """Raise a switch's next packet-in.

        Each target host first broadcasts, so that it can be learned, and then hears from the rest.
        """
        now, primary = self._time(), switch.arbiter.primary
        target, source = divmod(switch.flow % self._hosts**2, self._hosts)
        target_mac = (_TARGETS + target).to_bytes(6)
        addresses = target_mac + (_SOURCES + source).to_bytes(6)
        if not source:
            addresses = _BROADCAST + target_mac
        switch.flow += 1
        switch.tally.sent += 1
        if switch is self._probe:
            self._open_probes[switch.flow] = now
        if primary and switch.templates:
            message = p4r.StreamMessageResponse()
            message.CopyFrom(switch.templates[1 if source else 2])
            stamp = switch.flow % _STAMP_MODULUS, int(now * 1e6) % _STAMP_MODULUS
            message.packet.payload = datagrams.stamped(addresses + _AFTER_ADDRESSES, *stamp)
            primary.on_message(message)

    def _answered(self, switch: _Switch, packet: p4r.PacketOut) -> None:
        if (stamp := datagrams.read_stamp(packet.payload)) is None:
            return  # not one of our requests: LLDP, for example
        delay = (int(self._time() * 1e6) - stamp[1]) % _STAMP_MODULUS / 1e6
        switch.tally.answered += 1
        switch.tally.delay_s += delay
        if switch is self._probe:
            if self._open_probes.pop(stamp[0], None) is not None:
                self._probe_delays.append(delay)
        elif self._saturating:
            self._request(switch)


def spread(total: float, switches: int, shape: str, rng: Random) -> list[float]:
    """Divide a total rate among switches, evenly or `skewed`, in random order.

    When it is skewed, the nth busiest switch gets 1/n of the busiest's rate.
    """
    parts = [1 / rank if shape == "skewed" else 1 for rank in range(1, switches + 1)]
    rng.shuffle(parts)
    return [total * part / sum(parts) for part in parts]


def deviations(tallies: Sequence[SwitchCounts], weights: Sequence[float]) -> list[float]:
    """Return how far each switch's answers are from its weighted max-min share, as a fraction."""
    left, weight_left = float(sum(tally.answered for tally in tallies)), sum(weights)
    found = [0.0] * len(tallies)
    for index in sorted(range(len(tallies)), key=lambda n: tallies[n].sent / weights[n]):
        share = min(tallies[index].sent, left * weights[index] / weight_left)
        found[index] = tallies[index].answered / share - 1 if share else 0
        left, weight_left = left - share, weight_left - weights[index]
    return found
