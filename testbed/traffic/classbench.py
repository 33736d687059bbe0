"""ClassBench rule sets, read or generated, as entries of our table, and packets that hit them.

Our program parses no TCP flags, so that column is matched on the low bits of the source MAC.
"""

import re
import struct
from collections.abc import Iterator
from ipaddress import IPv4Network
from itertools import product
from pathlib import Path
from random import Random

from tcamlab.controller.flows import field
from tcamlab.core import frames, program
from tcamlab.core.errors import TcamlabError
from tcamlab.core.files.textfile import read_text
from tcamlab.core.rules import Match, Rule

MAX_ENTRIES = 1_000_000
Ports = list[tuple[int, int]]
_RANGE = r"\s+(\d{1,5})\s*:\s*(\d{1,5})"
_MASKED = r"\s+(0x[\da-f]+)/(0x[\da-f]+)"
_LINE = re.compile(rf"@(\S+)\s+(\S+){_RANGE}{_RANGE}{_MASKED}(?:{_MASKED})?", re.IGNORECASE)


def read_rules(path: Path, ports: int) -> list[Rule]:
    """Read a ClassBench file as rules, highest priority first.

    The rules forward to the ports from 2 to `ports`, in turn.
    """
    return parse_rules(read_text(path), str(path), ports)


def parse_rules(text: str, source: str, ports: int) -> list[Rule]:
    """Parse ClassBench text as `read_rules` does. `source` names it in errors."""
    lines = [(n, line.strip()) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    if not lines:
        raise TcamlabError(f"{source} has no rules")
    parsed, entries = [], 0
    for number, line in lines:
        try:
            parsed.append(each := _parse(line))
        except (TcamlabError, ValueError) as error:
            raise TcamlabError(f"{source}, line {number}: {error}") from None
        if (entries := entries + len(each[1]) * len(each[2])) > MAX_ENTRIES:
            raise TcamlabError(f"{source} needs more than the limit of {MAX_ENTRIES:,} entries")
    return [
        Rule(program.TABLE, match, len(lines) - rank, program.forward(2 + rank % (ports - 1)))
        for rank, each in enumerate(parsed)
        for match in _matches(*each)
    ]


def generate(count: int, rng: Random) -> str:
    """Generate an access list in ClassBench's format: mostly specific rules, above a few wide."""
    sites = [rng.getrandbits(32) for _ in range(max(2, count // 20))]

    def prefix(lengths: tuple[int, ...]) -> str:
        address = rng.choice(sites) ^ rng.getrandbits(10)
        return str(IPv4Network((address, rng.choice(lengths)), strict=False))

    lines = []
    for number in range(count):
        is_wide = number >= 0.95 * count
        lengths = (8, 16, 22) if is_wide else (22, 24, 28, 32, 32)
        port = rng.randrange(1, 2000)
        ports = rng.choice(
            ("0 : 65535", "1024 : 65535", *[f"{port} : {port}"] * (0 if is_wide else 12))
        )
        protocol = rng.choice(("0x06/0xFF", "0x11/0xFF"))
        lines.append(f"@{prefix(lengths)}\t{prefix(lengths)}\t0 : 65535\t{ports}\t{protocol}\t")
    return "\n".join(lines)


def packet_for(match: Match, rng: Random) -> tuple[int, bytes]:
    """Return the packed key and the bytes of a random frame for port 1 that fits `match`.

    If no frame can fit it, this one does not either.
    """
    bits = rng.getrandbits(field("ingress_port").shift) & ~match.mask | match.value

    def value(name: str) -> int:
        return bits >> field(name).shift & field(name).ones

    protocol = value("ip_proto")
    if not match.mask >> field("ip_proto").shift & 0xFF:
        protocol = rng.choice((frames.PROTO_TCP, frames.PROTO_UDP))
    has_ports = protocol in (frames.PROTO_TCP, frames.PROTO_UDP)
    values = {name: value(name) for name in ("ipv4_src", "ipv4_dst")}
    values |= {name: value(name) if has_ports else 0 for name in ("l4_src", "l4_dst")}
    values |= {"eth_src": 2 << 40 | value("eth_src") & 0xFFFF, "eth_dst": 2 << 40}
    values |= {"ingress_port": 1, "ether_type": frames.TYPE_IPV4, "ip_proto": protocol}
    frame = values["eth_dst"].to_bytes(6) + values["eth_src"].to_bytes(6) + b"\x08\x00"
    frame += struct.pack("!HHIBBH", 0x4500, 46, 0, 64, protocol, 0)
    frame += struct.pack(
        "!IIHH22x", *(values[n] for n in ("ipv4_src", "ipv4_dst", "l4_src", "l4_dst"))
    )
    return sum(each << field(name).shift for name, each in values.items()), frame


def _parse(line: str) -> tuple[Match, Ports, Ports]:
    """Parse a line into its match on all but the L4 ports, and the prefixes of each port range."""
    if (found := _LINE.fullmatch(line)) is None:
        raise ValueError(
            f"expected @SRC/LEN DST/LEN LOW : HIGH LOW : HIGH PROTO/MASK, not {line[:60]!r}"
        )
    source, target, *numbers = found.groups("0x0")
    ends, masked = [int(each) for each in numbers[:4]], [int(each, 16) for each in numbers[4:]]
    rest = program.rule(
        program.DROP,
        ipv4_src=str(IPv4Network(source, strict=False)),
        ipv4_dst=str(IPv4Network(target, strict=False)),
        ip_proto=(masked[0], masked[1]),
        eth_src=(masked[2], masked[3]),
    )
    return rest.match, _prefixes(*ends[:2]), _prefixes(*ends[2:])


def _matches(rest: Match, sources: Ports, targets: Ports) -> Iterator[Match]:
    left, right = field("l4_src").shift, field("l4_dst").shift
    for (source, source_mask), (target, target_mask) in product(sources, targets):
        value, mask = source << left | target << right, source_mask << left | target_mask << right
        yield Match(rest.value | value, rest.mask | mask)


def _prefixes(low: int, high: int) -> list[tuple[int, int]]:
    """Return the values and masks of the fewest ternary entries that cover a range of ports."""
    if not low <= high <= 0xFFFF:
        raise ValueError(f"{low} : {high} is not a range of ports")
    found = []
    while low <= high:
        size = min(low & -low or 1 << 16, 1 << (high - low + 1).bit_length() - 1)
        found.append((low, 0xFFFF & -size))
        low += size
    return found
