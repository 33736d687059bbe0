from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import IP, TCP, UDP, IPOption_NOP
from scapy.layers.l2 import ARP, Dot1Q, Ether

from tcamlab.core import frames

LINK = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")


def test_our_datagrams_are_scapys():
    ours = frames.udp_headers("10.0.0.1", "10.9.8.7", 3, ports=(5, 6)) + b"abc"
    ip = IP(src="10.0.0.1", dst="10.9.8.7", id=0)
    assert ours == bytes(LINK / ip / UDP(sport=5, dport=6, chksum=0) / b"abc")


def test_parsing_looks_behind_tunnels_tags_and_options():
    ip = IP(src="1.2.3.4", dst="5.6.7.8", options=[IPOption_NOP()] * 4)
    frame = bytes(LINK / Dot1Q(vlan=7) / ip / TCP(sport=1, dport=2))
    headers = frames.parse(frames.encapsulate(frame, 99))
    assert headers[4:] == (99, "1.2.3.4", "5.6.7.8", 6, 1, 2)
    assert frames.decapsulate(frames.encapsulate(frame, 99)) == frame


def test_an_arp_reply_keeps_the_vlan():
    request = bytes(LINK / Dot1Q(vlan=7) / ARP(hwsrc=LINK.src, psrc="10.0.0.1", pdst="10.0.0.2"))
    arp = frames.parse_arp(request, frames.parse(request))
    reply = Ether(frames.arp_reply(request, arp, "02:00:00:00:00:09"))
    assert (reply.dst, reply[Dot1Q].vlan, reply[ARP].op) == (LINK.src, 7, 2)
    assert (reply[ARP].psrc, reply[ARP].hwsrc) == ("10.0.0.2", "02:00:00:00:00:09")


@given(
    st.sampled_from([b"\x08\x00", b"\x08\x06", b"\x81\x00", b"\x88\xb5"]), st.binary(max_size=50)
)
def test_no_frame_breaks_the_parser(kind, rest):
    frame = bytes(12) + kind + rest
    headers = frames.parse(frame)
    frames.parse_arp(frame, headers)
    assert 14 <= headers.payload_at <= len(frame)
