"""v1model's hash algorithms, as BMv2 computes them."""

import binascii
import zlib
from collections.abc import Callable
from functools import reduce
from operator import xor
from typing import TypeAlias

Hash: TypeAlias = Callable[[bytes], int]

CUSTOM_WIDTHS = {"crc16_custom": 16, "crc32_custom": 32}
"""The algorithms whose parameters can be set. Until then they are `crc16` and `crc32`."""


def crc(
    width: int, polynomial: int, initial: int, final: int, reflect_in: bool, reflect_out: bool
) -> Hash:
    """Return a CRC function with these parameters, which are those of Williams's model."""
    ones, top = (1 << width) - 1, width - 8

    def divided(remainder: int) -> int:
        for _ in range(8):
            remainder = (remainder << 1 ^ (polynomial if remainder >> width - 1 else 0)) & ones
        return remainder

    table = [divided(byte << top) for byte in range(256)]
    way_in = bytes(_reflected(byte, 8) if reflect_in else byte for byte in range(256))

    def compute(data: bytes) -> int:
        remainder = initial & ones
        for byte in data.translate(way_in):
            remainder = table[byte ^ remainder >> top] ^ remainder << 8 & ones
        return ((_reflected(remainder, width) if reflect_out else remainder) ^ final) & ones

    return compute


def _reflected(value: int, width: int) -> int:
    return int(f"{value:0{width}b}"[::-1], 2)


def _internet_checksum(data: bytes) -> int:
    # A one's-complement sum of 16-bit words is the number modulo 65,535, with 65,535 for zero.
    number = int.from_bytes(data) << 8 * (len(data) % 2)
    return 0xFFFF ^ (number and (number % 0xFFFF or 0xFFFF))


def _xor16(data: bytes) -> int:
    return reduce(xor, data[::2], 0) << 8 | reduce(xor, data[1::2], 0)


HASHES: dict[str, Hash] = {
    **dict.fromkeys(("csum16", "cksum16"), _internet_checksum),
    **dict.fromkeys(("crc16", "crc16_custom"), crc(16, 0x8005, 0, 0, True, True)),
    **dict.fromkeys(("crc32", "crc32_custom"), zlib.crc32),
    "crcCCITT": lambda data: binascii.crc_hqx(data, 0xFFFF),
    "identity": lambda data: int.from_bytes(data[:8]),
    "xor16": _xor16,
}
