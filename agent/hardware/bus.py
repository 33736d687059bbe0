"""The bus between a switch's ASIC and its CPU, which punts, writes and packet-outs share.

Mazu (section 3.2) finds that most punts take 0.7 ms while a few take hundreds, and that the tail
grows much faster than the load once writes and packet-outs flow too. It names the bus as the cause,
but gives no mechanism. Ours is the simplest that fits its means and deviations: transfers take
turns, and now and then the way up to the CPU stalls. A short *pause* comes after so many punts. A
long *jam* comes after so many collisions, where a punt collides as often as the way down is busy.
"""

import math
from random import Random

from tcamlab.core.model.profile import BusSpec

_LOAD_WINDOW_S = 1.0


class _Recurring:
    """An event that recurs after about `every` units.

    The interval varies by a quarter, so that nothing falls into step.
    """

    def __init__(self, every: float | None, rng: Random) -> None:
        self._every = every or math.inf
        self._rng = rng
        self._left = self._every * (1 - rng.random())

    def advance(self, amount: float) -> bool:
        """Advance by `amount` units. True if the event is now due."""
        self._left -= amount
        if self._left > 0:
            return False
        self._left += self._every * self._rng.uniform(0.75, 1.25)
        return True


class Bus:
    """The timeline of the shared bus: when it is free, and when it stalls punts."""

    def __init__(self, profile: BusSpec, rng: Random) -> None:
        self._profile = profile
        self._transfer_s = profile.transfer_ms / 1000
        self._pause = _Recurring(profile.pause_every, rng)
        self._jam = _Recurring(profile.jam_every, rng)
        self._free_at = self._stalled_until = -math.inf
        self._load = self._load_at = 0.0

    @property
    def open_for_punts_at(self) -> float:
        """The earliest time at which the bus is neither busy nor stalled."""
        return max(self._free_at, self._stalled_until)

    def send_down(self, at: float) -> float:
        """Carry a write or a packet-out to the ASIC, and return the time at which it arrives."""
        if not self._transfer_s:
            return at
        self._load = self._load_down(at) + self._transfer_s / _LOAD_WINDOW_S
        self._load_at = max(at, self._load_at)
        self._free_at = max(at, self._free_at) + self._transfer_s
        return self._free_at

    def send_up(self, at: float) -> None:
        """Carry a punt to the CPU, at a time when the bus is open for it."""
        self._free_at = at + self._transfer_s
        if self._pause.advance(1):
            self._stalled_until = at + self._profile.pause_ms / 1000
        if self._load and self._jam.advance(self._load_down(at)):
            self._stalled_until = max(at, self._stalled_until) + self._profile.jam_ms / 1000

    def _load_down(self, at: float) -> float:
        """Return the share of recent time for which the bus was busy towards the ASIC."""
        return self._load * math.exp(min(0, self._load_at - at) / _LOAD_WINDOW_S)
