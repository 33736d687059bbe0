"""Finding a captured packet's IP header, and the key of the flow that it belongs to."""

from collections.abc import Callable

_IP_TYPES = (b"\x08\x00", b"\x86\xdd")
_HEADER_SIZES = {
    **dict.fromkeys((b"\x81\x00", b"\x88\xa8", b"\x91\x00"), 4),  # VLAN tags
    b"\x88\xe7": 18,  # 802.1ah
    b"\x88\xb5": 10,  # our own tunnels
}
"""By EtherType, the size of each header that ends with the next header's EtherType."""
_MPLS_TYPES = (b"\x88\x47", b"\x88\x48")
_PPPOE, _PPP_IP, _SNAP = b"\x88\x64", (b"\x00\x21", b"\x00\x57"), b"\xaa\xaa\x03"
_MAX_LAYERS = 24
_WITH_PORTS = (6, 17, 132)
_IPV6_FRAGMENT = 44
_IPV6_EXTENSIONS = (0, 43, 60)


def _ip_finder(type_at: int, payload_at: int) -> Callable[[bytes], int]:
    """Return a function that finds the IP header, for a link type with an EtherType field."""

    def find(data: bytes) -> int:
        kind, at = data[type_at : type_at + 2], payload_at
        for _ in range(_MAX_LAYERS):
            if kind in _IP_TYPES:
                return at
            kind, at = _unwrap(data, kind, at)
        return len(data)

    return find


def _unwrap(data: bytes, kind: bytes, at: int) -> tuple[bytes, int]:
    """Skip the header that begins at `at`, and return the EtherType and offset of its payload."""
    if kind in _MPLS_TYPES:
        if not int.from_bytes(data[at + 2 : at + 3]) & 1:  # not the bottom of the stack
            return kind, at + 4
        version = int.from_bytes(data[at + 4 : at + 5]) >> 4
        if version in (4, 6):
            return _IP_TYPES[0], at + 4
        at += 22 if version == 0 else 18  # an Ethernet pseudowire, with a control word or none
    elif kind == _PPPOE:
        return (_IP_TYPES[0] if data[at + 6 : at + 8] in _PPP_IP else b""), at + 8
    elif kind in _HEADER_SIZES:
        at += _HEADER_SIZES[kind]
    elif data[at : at + 3] == _SNAP and kind < b"\x06\x00":
        at += 8
    else:
        return b"", len(data)
    return data[at - 2 : at], at


def _ppp(data: bytes) -> int:
    at = 2 if data.startswith(b"\xff\x03") else 0
    return at + 2 if data[at : at + 2] in _PPP_IP else len(data)


def _loopback(data: bytes) -> int:
    """Return the offset of the IP header in a loopback capture.

    The address family is in the capturing machine's byte order, and IPv6's number varies.
    """
    return 4 if sum(data[:4]) in (2, 10, 23, 24, 28, 30) else len(data)


LINK_TYPES: dict[int, Callable[[bytes], int]] = {
    1: _ip_finder(12, 14),
    104: _ip_finder(2, 4),
    **dict.fromkeys((9, 50), _ppp),
    113: _ip_finder(14, 16),
    276: _ip_finder(0, 20),
    **dict.fromkeys((0, 108), _loopback),
    **dict.fromkeys((12, 14, 101, 228, 229), lambda data: 0),
}
"""For each link type, a function that gives the IP header's offset: past the end if none."""
LINK_NAMES = "Ethernet, Linux cooked v1 and v2, PPP, Cisco HDLC, raw IP and loopback"


def ip_pair(data: bytes, at: int) -> bytes | None:
    """Return the source and destination addresses of the IP header at `at`.

    Return None if the packet is not IP, or was cut before the end of its addresses.
    """
    if len(data) >= at + 20 and data[at] >> 4 == 4:
        return data[at + 12 : at + 20]
    if len(data) >= at + 40 and data[at] >> 4 == 6:
        return data[at + 8 : at + 40]
    return None


def five_tuple(data: bytes, at: int) -> bytes | None:
    """Return the addresses, protocol and ports of the IP packet at `at`, or None as `ip_pair`.

    A later fragment has no ports, and so is a flow of its own, as it is to a switch.
    """
    pair = ip_pair(data, at)
    if pair is None:
        return None
    if len(pair) == 8:
        protocol, is_first = data[at + 9], not int.from_bytes(data[at + 6 : at + 8]) & 0x1FFF
        at += 4 * (data[at] & 15)
    else:
        protocol, is_first, at = data[at + 6], True, at + 40
        while is_first and protocol in (*_IPV6_EXTENSIONS, _IPV6_FRAGMENT) and len(data) >= at + 4:
            if protocol == _IPV6_FRAGMENT:
                is_first = not int.from_bytes(data[at + 2 : at + 4]) >> 3
            protocol, at = data[at], at + 8 + 8 * data[at + 1]
    return (
        pair
        + bytes([protocol])
        + (data[at : at + 4] if is_first and protocol in _WITH_PORTS else b"")
    )
