"""The functions that generated code calls."""

import binascii
import zlib
from collections.abc import Callable
from functools import reduce
from operator import xor

from tcamlab.core.rules import Counts

DROP_PORT = 511


class Fault(Exception):
    """The program's own `assert` or `assume` failed. BMv2 would abort; we drop the packet."""


class Meter:
    """A two-rate three-colour meter (RFC 2698), colour-blind. Rates are per second."""

    def __init__(self, cir: int, cburst: int, pir: int, pburst: int) -> None:
        self.config = cir, cburst, pir, pburst
        self._committed, self._peak = float(cburst), float(pburst)
        self._last: float | None = None

    def mark(self, amount: int, now: float) -> int:
        """0 for green, 1 for yellow, 2 for red."""
        cir, cburst, pir, pburst = self.config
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
    return 0 if meter is None else meter.mark(amount, now)


def count(cells: dict[int, Counts], index: int, size: int) -> None:
    packets, octets = cells.get(index, (0, 0))
    cells[index] = Counts(packets + 1, octets + size)


def lookahead(data: bytes, at: int, offset: int, width: int) -> int:
    size = (offset + width + 7) // 8
    return int.from_bytes(data[at : at + size]) >> (size * 8 - offset - width) & (1 << width) - 1


def shift_left(value: int, by: int) -> int:
    """A packet can ask for any distance; past the widest field, all give the same bits."""
    return value << min(by, 1 << 16)


def wrap_signed(value: int, width: int) -> int:
    half = 1 << width - 1
    return (value + half) % (2 * half) - half


def saturate(value: int, width: int) -> int:
    return max(0, min(value, (1 << width) - 1))


def saturate_signed(value: int, width: int) -> int:
    half = 1 << width - 1
    return max(-half, min(value, half - 1))


def concatenate(parts: list[tuple[int, int, int]]) -> bytes:
    """Join the valid ones of (valid, bits, width), padding the end to a whole byte."""
    joined = total = 0
    for valid, bits, width in parts:
        if valid:
            joined = joined << width | bits & (1 << width) - 1
            total += width
    return (joined << -total % 8).to_bytes((total + 7) // 8)


def _internet_checksum(data: bytes) -> int:
    # A one's-complement sum of 16-bit words is the number modulo 65,535, with 65,535 for zero.
    number = int.from_bytes(data) << 8 * (len(data) % 2)
    return 0xFFFF ^ (number and (number % 0xFFFF or 0xFFFF))


def _crc16_entry(remainder: int) -> int:
    for _ in range(8):
        remainder = remainder >> 1 ^ (0xA001 if remainder & 1 else 0)
    return remainder


_CRC16 = [_crc16_entry(byte) for byte in range(256)]


def _crc16(data: bytes) -> int:
    """CRC-16/ARC."""
    remainder = 0
    for byte in data:
        remainder = remainder >> 8 ^ _CRC16[(remainder ^ byte) & 0xFF]
    return remainder


def _xor16(data: bytes) -> int:
    return reduce(xor, data[::2], 0) << 8 | reduce(xor, data[1::2], 0)


HASHES: dict[str, Callable[[bytes], int]] = {
    "csum16": _internet_checksum,
    "crc16": _crc16,
    "crc32": zlib.crc32,
    "crcCCITT": lambda data: binascii.crc_hqx(data, 0xFFFF),
    "identity": lambda data: int.from_bytes(data[:8]),
    "xor16": _xor16,
}

NAMES = {
    "Fault": Fault,
    "from_bytes": int.from_bytes,
    "hashes": list(HASHES.values()),
    **{
        function.__name__: function
        for function in (
            colour,
            concatenate,
            count,
            lookahead,
            saturate,
            saturate_signed,
            shift_left,
            wrap_signed,
        )
    },
}
