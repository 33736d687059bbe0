"""The rate-limited channel between the data plane and the controller, in both directions."""

import asyncio
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from finsy.proto import p4r

from tcamlab.agent.hardware.bucket import TokenBucket
from tcamlab.agent.hardware.bus import Bus
from tcamlab.core.clock.delay import DelayLine
from tcamlab.core.clock.lag import LagMeter
from tcamlab.core.drops import Drops
from tcamlab.core.model.profile import Punt, PuntQueue

_MAX_WAITING = 1 << 17
"""The queue limit that bounds memory under a profile with a rate or a delay, but no queue."""


_VLAN_TYPES = (b"\x81\x00", b"\x88\xa8")


class _Punt(NamedTuple):
    frame: bytes
    arrived: float
    deliver: Callable[[], None]


class _Lane:
    """A bounded queue in front of a token bucket."""

    def __init__(self, profile: PuntQueue, name: str = "") -> None:
        self.name = name
        self.limit = profile.queue or _MAX_WAITING
        self.bucket = TokenBucket(profile.packets_per_s, profile.burst)
        self.waiting: deque[_Punt] = deque()
        self.timer: asyncio.TimerHandle | None = None


class PuntChannel:
    """The path of packet-ins, digests and packet-outs between the data plane and the CPU.

    Each class of punts has its own queue, a *lane*, and all share the bus. A packet that finds no
    room is counted as a drop.
    """

    def __init__(
        self,
        profile: Punt,
        spread: Callable[[], float],
        bus: Bus,
        drops: Drops,
        deliver: Callable[[p4r.PacketIn], None],
        inject: Callable[[p4r.PacketOut], bool],
        on_punt: Callable[[str, float], None] | None = None,
    ) -> None:
        """`on_punt` takes the class and arrival time of each punt as it leaves its queue."""
        self.lag = LagMeter()
        self._on_punt = on_punt
        self.transport_s = 0.0
        """The delay that the emulator's own gRPC hops add, counted in the modelled latency."""
        self._default_lane = _Lane(profile)
        self._classes = {
            n.to_bytes(2): _Lane(profile.classes[name], name)
            for n, name in profile.by_ether_type().items()
        }
        self._lanes = [self._default_lane, *self._classes.values()]
        self._latency_s = profile.latency_ms / 1000
        self._spread = spread
        self._bus = bus
        self._drops = drops
        self._deliver = deliver
        self._inject = inject
        self._loop = asyncio.get_running_loop()
        self._going_up = DelayLine()
        self._going_down = DelayLine()

    @property
    def waiting(self) -> int:
        """The number of punts in the queues."""
        return sum(len(lane.waiting) for lane in self._lanes)

    def packet_in(self, packet: p4r.PacketIn, arrived: float) -> None:
        """Queue a packet for the controller in its EtherType's lane, or drop it if that is full."""
        frame, lane = packet.payload, self._default_lane
        if self._classes:
            at = next((at for at in (12, 16) if frame[at : at + 2] not in _VLAN_TYPES), 20)
            lane = self._classes.get(frame[at : at + 2], lane)
        self._put(lane, _Punt(frame, arrived, partial(self._deliver, packet)))

    def digest(self, arrived: float, deliver: Callable[[], None]) -> bool:
        """Queue a digest like a punt, and call `deliver` when it arrives. False if dropped."""
        return self._put(self._default_lane, _Punt(b"", arrived, deliver))

    def packet_out(self, packet: p4r.PacketOut) -> None:
        """Carry a packet across the bus to the data plane, or drop it if too many wait."""
        if len(self._going_down) >= self._default_lane.limit:
            self._drops.add("packet_out_queue", packet.payload)
            return
        now = self._loop.time()
        due = self._bus.send_down(now)
        if due > now:
            self._going_down.call_at(due, self._inject_or_drop, packet)
        else:
            self._inject_or_drop(packet)

    def clear(self, cause: str) -> None:
        """Drop every packet that is queued or in transit, counting each under `cause`."""
        for (packet,) in self._going_down.clear():
            self._drops.add(cause, packet.payload)
        for punt, _ in self._going_up.clear():
            self._drops.add(cause, punt.frame)
        for lane in self._lanes:
            while lane.waiting:
                self._drops.add(cause, lane.waiting.popleft().frame)
            if lane.timer is not None:
                lane.timer.cancel()
                lane.timer = None

    def _put(self, lane: _Lane, punt: _Punt) -> bool:
        if len(lane.waiting) >= lane.limit:
            self._drops.add("punt_queue", punt.frame, lane.name)
            return False
        lane.waiting.append(punt)
        if lane.timer is None:
            self._serve(lane)
        return True

    def _serve(self, lane: _Lane, reached: float = 0) -> None:
        """Send a lane's punts as its rate and the bus allow, and set a timer for the rest."""
        lane.timer = None
        now = max(self._loop.time(), reached)
        while lane.waiting:
            arrived = min(lane.waiting[0].arrived, now)
            start = max(arrived, lane.bucket.ready_at(), self._bus.open_for_punts_at)
            if start > now:
                lane.timer = self._loop.call_at(start, self._serve, lane, start)
                return
            punt = lane.waiting.popleft()
            if self._on_punt:
                self._on_punt(lane.name, arrived)
            lane.bucket.take(start)
            self._bus.send_up(start)
            due = start + max(0, self._latency_s * self._spread() - self.transport_s)
            if due > now or self._going_up:
                self._going_up.call_at(due, self._arrive, punt, due)
            else:
                self._arrive(punt, due)

    def _arrive(self, punt: _Punt, due: float) -> None:
        self.lag.record(self._loop.time() - due)
        punt.deliver()

    def _inject_or_drop(self, packet: p4r.PacketOut) -> None:
        if not self._inject(packet):
            self._drops.add("packet_out_queue", packet.payload)
