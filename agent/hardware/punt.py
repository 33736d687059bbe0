"""The thin channel between the data plane and the controller, in both directions."""

import asyncio
from collections import deque
from collections.abc import Callable

from finsy.proto import p4r

from tcamlab.agent.hardware.bucket import TokenBucket
from tcamlab.agent.hardware.bus import Bus
from tcamlab.core.clock.delay import DelayLine
from tcamlab.core.clock.lag import LagMeter
from tcamlab.core.drops import Drops
from tcamlab.core.model.profile import Punt

_MOST_WAITING = 1 << 17
"""Bounds memory under a profile that sets a rate or a delay, but no queue."""


class PuntChannel:
    """A bounded queue in front of a token bucket and the bus. What finds it full is counted."""

    def __init__(
        self,
        profile: Punt,
        bus: Bus,
        drops: Drops,
        deliver: Callable[[p4r.PacketIn], None],
        inject: Callable[[p4r.PacketOut], bool],
    ) -> None:
        self.lag = LagMeter()
        self.transport_s = 0.0
        """What the emulator's own gRPC hops add to a punt. It is part of the modelled latency."""
        self._limit = profile.queue or _MOST_WAITING
        self._latency_s = profile.latency_ms / 1000
        self._bucket = TokenBucket(profile.packets_per_s, profile.burst)
        self._bus = bus
        self._drops = drops
        self._deliver = deliver
        self._inject = inject
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[tuple[p4r.PacketIn, float]] = deque()
        self._timer: asyncio.TimerHandle | None = None
        self._going_up = DelayLine()
        self._going_down = DelayLine()

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def packet_in(self, packet: p4r.PacketIn, arrived: float) -> None:
        if len(self._waiting) >= self._limit:
            self._drops.add("punt_queue", packet.payload)
            return
        self._waiting.append((packet, arrived))
        if self._timer is None:
            self._serve()

    def packet_out(self, packet: p4r.PacketOut) -> None:
        if len(self._going_down) >= self._limit:
            self._drops.add("packet_out_queue", packet.payload)
            return
        now = self._loop.time()
        due = self._bus.send_down(now)
        if due > now:
            self._going_down.call_at(due, self._across, packet)
        else:
            self._across(packet)

    def clear(self, cause: str) -> None:
        """Drop everything on its way."""
        for packet, *_ in (*self._waiting, *self._going_up.clear(), *self._going_down.clear()):
            self._drops.add(cause, packet.payload)
        self._waiting.clear()
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None

    def _serve(self, reached: float = 0) -> None:
        self._timer = None
        now = max(self._loop.time(), reached)
        while self._waiting:
            packet, arrived = self._waiting[0]
            start = max(min(arrived, now), self._bucket.ready_at(), self._bus.open_for_punts_at)
            if start > now:
                self._timer = self._loop.call_at(start, self._serve, start)
                return
            self._waiting.popleft()
            self._bucket.take(start)
            self._bus.send_up(start)
            due = start + max(0, self._latency_s - self.transport_s)
            if due > now or self._going_up:
                self._going_up.call_at(due, self._arrive, packet, due)
            else:
                self._arrive(packet, due)

    def _arrive(self, packet: p4r.PacketIn, due: float) -> None:
        self.lag.record(self._loop.time() - due)
        self._deliver(packet)

    def _across(self, packet: p4r.PacketOut) -> None:
        if not self._inject(packet):
            self._drops.add("packet_out_queue", packet.payload)
