"""The functions that generated code calls."""

from typing import Any, NamedTuple

from tcamlab.core.rules import Counts, Match

DROP_PORT = 511
NO_LIMIT = 1 << 62
"""The truncation length of a packet that is not truncated."""


class Fault(Exception):
    """The program's own `assert` or `assume` failed. BMv2 would abort; we drop the packet."""


class QueuedPacket(NamedTuple):
    """A packet that waits between the ingress and the egress, with all its variables."""

    priority: int
    state: tuple[Any, ...]

    @property
    def payload(self) -> bytes:
        return bytes(self.state[3])


class Meter:
    """A two-rate three-colour meter (RFC 2698), colour-blind. Rates are per second."""

    def __init__(self, cir: int, cburst: int, pir: int, pburst: int) -> None:
        self.config = cir, cburst, pir, pburst
        self.rates: tuple[float, float] = cir, pir
        """The committed and peak rates in use. Unlike those in `config`, they may be fractions."""
        self._committed, self._peak = float(cburst), float(pburst)
        self._last: float | None = None

    def mark(self, amount: int, now: float) -> int:
        """Meter `amount` packets or bytes, and return 0 for green, 1 for yellow or 2 for red."""
        (cir, pir), (_, cburst, _, pburst) = self.rates, self.config
        elapsed = 0 if self._last is None else now - self._last
        self._last = now
        self._committed = min(cburst, self._committed + cir * elapsed)
        self._peak = min(pburst, self._peak + pir * elapsed)
        if self._peak < amount:
            return 2
        self._peak -= amount
        if self._committed < amount:
            return 1
        self._committed -= amount
        return 0


def colour(meter: Meter | None, amount: int, now: float) -> int:
    """Return the colour that a meter gives a packet. An unconfigured meter gives green."""
    return 0 if meter is None else meter.mark(amount, now)


def count(cells: dict[int, Counts], index: int, size: int) -> None:
    """Add one packet of `size` bytes to a counter's cell."""
    packets, octets = cells.get(index, (0, 0))
    cells[index] = Counts(packets + 1, octets + size)


def is_member(members: list[Match], key: int, mask: int) -> bool:
    """True if `key` matches a member of a value set, comparing only the bits in `mask`."""
    return any(
        Match(value & mask, bits & mask, ranges).matches(key) for value, bits, ranges in members
    )


def lookahead(data: bytes, at: int, offset: int, width: int) -> int:
    """Return the `width` bits that start `offset` bits after byte `at`."""
    size = (offset + width + 7) // 8
    return int.from_bytes(data[at : at + size]) >> (size * 8 - offset - width) & (1 << width) - 1


def shift_left(value: int, by: int) -> int:
    """Shift left, with the distance capped.

    A packet can ask for any distance; past the widest field, all give the same bits.
    """
    return value << min(by, 1 << 16)


def wrap_signed(value: int, width: int) -> int:
    """Wrap a number into the range of a signed integer of `width` bits."""
    half = 1 << width - 1
    return (value + half) % (2 * half) - half


def saturate(value: int, width: int) -> int:
    """Clamp a number to the range of an unsigned integer of `width` bits."""
    return max(0, min(value, (1 << width) - 1))


def saturate_signed(value: int, width: int) -> int:
    """Clamp a number to the range of a signed integer of `width` bits."""
    half = 1 << width - 1
    return max(-half, min(value, half - 1))


def concatenate(parts: list[tuple[int, int, int]]) -> bytes:
    """Join the valid (valid, bits, width) parts into bytes, padding the end to a whole byte."""
    joined = total = 0
    for valid, bits, width in parts:
        if valid:
            joined = joined << width | bits & (1 << width) - 1
            total += width
    return (joined << -total % 8).to_bytes((total + 7) // 8)


NAMES = {
    "Fault": Fault,
    "QueuedPacket": QueuedPacket,
    "from_bytes": int.from_bytes,
    **{
        function.__name__: function
        for function in (
            colour,
            concatenate,
            count,
            is_member,
            lookahead,
            saturate,
            saturate_signed,
            shift_left,
            wrap_signed,
        )
    },
}
