"""One direction of a link, in the loop's time: its rate, delay, jitter and loss."""

import asyncio
from collections.abc import Callable
from random import Random

from tcamlab.core.drops import Drops
from tcamlab.testbed.topo.model import LinkShaping

_BUFFER_S = 0.05
"""The seconds of traffic that a link with a bandwidth can queue, as with our `tbf`."""
_LEAST_S = 1e-9
"""The shortest delay. It is above 0 so that a forwarding loop cannot stop the virtual clock."""


class Cable:
    """One direction of a link: it shapes frames, and calls `deliver` when each arrives.

    `extra_s` is the stated delay that every link has, on top of its shape's.
    """

    __slots__ = (
        "_busy_until",
        "_call_at",
        "_delay_s",
        "_deliver",
        "_drops",
        "_per_byte_s",
        "_rng",
        "_shape",
        "carried",
        "is_up",
    )

    def __init__(
        self,
        deliver: Callable[[bytes], None],
        shape: LinkShaping,
        extra_s: float,
        rng: Random,
        drops: Drops,
    ) -> None:
        self.is_up = True
        self.carried = 0
        self._deliver = deliver
        self._shape = shape
        self._delay_s = extra_s + shape.delay_ms / 1e3 or _LEAST_S
        self._per_byte_s = 8e-6 / shape.bandwidth_mbps if shape.bandwidth_mbps else 0
        self._rng = rng if shape.jitter_ms or shape.loss_percent else None
        self._drops = drops
        self._busy_until = 0.0
        self._call_at = asyncio.get_running_loop().call_at

    def send(self, frame: bytes, at: float) -> None:
        """Schedule the delivery of a frame that entered at loop time `at`, or count its drop."""
        if not self.is_up:
            self._drops.add("failed_link", frame)
            return
        self.carried += 1
        if self._per_byte_s:
            if self._busy_until > at + _BUFFER_S:
                self._drops.add("link_full", frame)
                return
            at = self._busy_until = max(at, self._busy_until) + len(frame) * self._per_byte_s
        delay_s = self._delay_s
        if self._rng:
            if 100 * self._rng.random() < self._shape.loss_percent:
                self._drops.add("link_loss", frame)
                return
            delay_s = max(
                _LEAST_S, delay_s + self._rng.uniform(-1, 1) * self._shape.jitter_ms / 1e3
            )
        self._call_at(at + delay_s, self._deliver, frame)
