"""The software layer's data plane: the same program, run by the engine on every rule."""

import asyncio
from random import Random

from finsy.proto import p4r

from tcamlab.agent.hardware.bucket import TokenBucket
from tcamlab.agent.shadow.contract import ingress_port, packet_out
from tcamlab.agent.targets.embedded import EmbeddedTarget
from tcamlab.agent.targets.target import PacketSink, Target
from tcamlab.core.clock.delay import DelayLine
from tcamlab.core.drops import Drops
from tcamlab.core.model.profile import Software
from tcamlab.core.p4runtime.pipeline import Pipeline

_BURST_S = 0.02
_LARGEST_FRAME = 16_384


class SoftwareLayer:
    """Takes the TCAM's misses. Only what it too sends to the CPU port goes on to `punt`."""

    def __init__(
        self,
        pipeline: Pipeline,
        hardware: Target,
        profile: Software,
        punt: PacketSink,
        drops: Drops,
    ) -> None:
        self.packets = 0
        self.target = EmbeddedTarget(self._transmit, hardware.cpu_port, Random(0), drops)
        self.target.on_packet = punt
        self.target.load_now(pipeline)
        self._schema = pipeline.schema
        self._hardware = hardware
        self._drops = drops
        packets, octets = profile.packets_per_s, profile.bytes_per_s
        self._packets = TokenBucket(packets, max(1, (packets or 0) * _BURST_S))
        self._bytes = TokenBucket(octets, max(_LARGEST_FRAME, (octets or 0) * _BURST_S))
        self._latency_s = profile.latency_ms / 1000
        self._line = DelayLine()
        self._time = asyncio.get_running_loop().time

    def receive(self, packet: p4r.PacketIn, arrived: float) -> None:
        now, size = self._time(), len(packet.payload)
        if max(self._packets.ready_at(), self._bytes.ready_at(size)) > now:
            self._drops.add("software_budget", packet.payload)
            return
        self._packets.take(now)
        self._bytes.take(now, size)
        if arrived + self._latency_s > now or self._line:
            self._line.call_at(arrived + self._latency_s, self._process, packet)
        else:
            self._process(packet)

    def close(self) -> None:
        for (packet,) in self._line.clear():
            self._drops.add("software_stopped", packet.payload)

    def _process(self, packet: p4r.PacketIn) -> None:
        self.packets += 1
        self.target.receive(ingress_port(self._schema, packet), packet.payload, self._time())

    def _transmit(self, port: int, frame: bytes) -> None:
        if not self._hardware.packet_out(packet_out(self._schema, port, frame)):
            self._drops.add("software_output", frame)
