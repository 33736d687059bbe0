"""Parsing and building the few Ethernet frames that the controller and traffic generators use.

These run once per packet, where a general packet library would be the bottleneck. They follow the
parser of p4/switch.p4.
"""

import struct
from socket import inet_aton, inet_ntoa
from typing import NamedTuple

TYPE_IPV4, TYPE_ARP, TYPE_IPV6, TYPE_LLDP = 0x0800, 0x0806, 0x86DD, 0x88CC
TYPE_TUNNEL, TYPE_PROXY = 0x88B5, 0x88B6
VLAN_TYPES = (0x8100, 0x88A8)
PROTO_TCP, PROTO_UDP = 6, 17
BROADCAST = "ff:ff:ff:ff:ff:ff"
ARP_REQUEST, ARP_REPLY = 1, 2
DISCARD_PORT = 9
UDP_PAYLOAD_AT = 42
LARGEST = 65_535 + 18
"""The length in bytes of the longest frame that a veth carries."""

_TUNNEL = struct.Struct("!HII")  # the outer EtherType, then label and versions
_ARP = struct.Struct("!6sH6s4s6s4s")
_ARP_FOR_IPV4 = bytes.fromhex("000108000604")


class Headers(NamedTuple):
    """The parsed header fields of a frame. A field of a header that it lacks is empty or zero."""

    eth_src: str = ""
    eth_dst: str = ""
    ether_type: int = 0
    """The payload's EtherType, found behind any tunnel header and VLAN tags."""
    payload_at: int = 0
    label: int = 0
    ipv4_src: str = ""
    ipv4_dst: str = ""
    ip_proto: int = 0
    l4_src: int = 0
    l4_dst: int = 0


class Arp(NamedTuple):
    """An ARP message for IPv4 over Ethernet."""

    operation: int
    sender_mac: str
    sender_ip: str
    target_mac: str
    target_ip: str

    def packed(self) -> bytes:
        """Return the message's bytes, without an Ethernet header."""
        sender = mac_bytes(self.sender_mac), inet_aton(self.sender_ip)
        target = mac_bytes(self.target_mac), inet_aton(self.target_ip)
        return _ARP.pack(_ARP_FOR_IPV4, self.operation, *sender, *target)

    def answer(self, mac: str) -> "Arp":
        """Return the reply to this request, saying that the wanted address is at `mac`."""
        return Arp(ARP_REPLY, mac, self.target_ip, self.sender_mac, self.sender_ip)


def parse(frame: bytes) -> Headers:
    """Parse a frame's Ethernet, tunnel, VLAN, IPv4 and L4 headers, as far as they are whole."""
    if len(frame) < 14:
        return Headers()
    kind, at, label = frame[12] << 8 | frame[13], 14, 0
    if kind == TYPE_TUNNEL and len(frame) >= 24:
        label, kind, at = int.from_bytes(frame[14:18]), frame[22] << 8 | frame[23], 24
    while kind in VLAN_TYPES and len(frame) >= at + 4:
        kind, at = frame[at + 2] << 8 | frame[at + 3], at + 4
    link = frame[6:12].hex(":"), frame[:6].hex(":"), kind, at, label
    if kind != TYPE_IPV4 or len(frame) < at + 20:
        return Headers(*link)
    source, target = inet_ntoa(frame[at + 12 : at + 16]), inet_ntoa(frame[at + 16 : at + 20])
    proto, ports_at = frame[at + 9], at + 4 * (frame[at] & 15)
    is_first = not (frame[at + 6] & 0x1F or frame[at + 7])
    if proto in (PROTO_TCP, PROTO_UDP) and is_first and at + 20 <= ports_at <= len(frame) - 4:
        return Headers(*link, source, target, proto, *struct.unpack_from("!HH", frame, ports_at))
    return Headers(*link, source, target, proto)


def parse_arp(frame: bytes, headers: Headers) -> Arp | None:
    """Return the ARP message in a frame, or None if it holds no ARP for IPv4."""
    if headers.ether_type != TYPE_ARP or len(frame) < headers.payload_at + _ARP.size:
        return None
    kind, operation, *addresses = _ARP.unpack_from(frame, headers.payload_at)
    if kind != _ARP_FOR_IPV4:
        return None
    sender_mac, sender_ip, target_mac, target_ip = addresses
    return Arp(
        operation,
        sender_mac.hex(":"),
        inet_ntoa(sender_ip),
        target_mac.hex(":"),
        inet_ntoa(target_ip),
    )


def mac_bytes(mac: str) -> bytes:
    return bytes.fromhex(mac.replace(":", ""))


def ethernet(source: str, target: str, ether_type: int) -> bytes:
    """Return an Ethernet header."""
    return mac_bytes(target) + mac_bytes(source) + ether_type.to_bytes(2)


def arp_request(mac: str, ip: str, wanted_ip: str) -> bytes:
    """Return a broadcast ARP request. Asking for one's own address announces it."""
    request = Arp(ARP_REQUEST, mac, ip, "00:00:00:00:00:00", wanted_ip)
    return ethernet(mac, BROADCAST, TYPE_ARP) + request.packed()


def arp_reply(request_frame: bytes, request: Arp, mac: str) -> bytes:
    """Return the frame that answers an ARP request, with the same VLAN tags."""
    tags_and_type = request_frame[12 : parse(request_frame).payload_at]
    return request_frame[6:12] + mac_bytes(mac) + tags_and_type + request.answer(mac).packed()


def udp_headers(
    source_ip: str,
    target_ip: str,
    payload_size: int,
    *,
    source_mac: str = "02:00:00:00:00:01",
    target_mac: str = "02:00:00:00:00:02",
    ports: tuple[int, int] = (DISCARD_PORT, DISCARD_PORT),
) -> bytes:
    """Return the 42 bytes of Ethernet, IPv4 and UDP headers for a datagram.

    They fit any payload of that size, because the UDP checksum is left out.
    """
    ip = struct.pack("!HHIBBH", 0x4500, 28 + payload_size, 0, 64, PROTO_UDP, 0)
    ip += inet_aton(source_ip) + inet_aton(target_ip)
    checksum = -int.from_bytes(ip) % 0xFFFF
    udp = struct.pack("!HHHH", *ports, 8 + payload_size, 0)
    link = ethernet(source_mac, target_mac, TYPE_IPV4)
    return link + ip[:10] + checksum.to_bytes(2) + ip[12:] + udp


def encapsulate(frame: bytes, label: int, versions: int = 0) -> bytes:
    """Add a tunnel header to a frame, or replace its own, as the `encap` action does."""
    frame = decapsulate(frame)
    return frame[:12] + _TUNNEL.pack(TYPE_TUNNEL, label, versions) + frame[12:]


def decapsulate(frame: bytes) -> bytes:
    """Remove a frame's tunnel header, if it has one, as the `decap` action does."""
    if len(frame) >= 24 and int.from_bytes(frame[12:14]) == TYPE_TUNNEL:
        return frame[:12] + frame[22:]
    return frame
