"""Captures in every form that people have them."""

import gzip
import json
import struct
import subprocess

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrHopByHop

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.traffic.replay.belady import fewest_misses
from tcamlab.testbed.traffic.replay.trace import Trace
from tests.support import TCAMLAB, assert_refused, rows_of, shared_data, tcamlab

V4, V6 = IP(src="10.0.0.1", dst="10.0.0.2"), IPv6(src="2001:db8::1", dst="2001:db8::2")
PACKETS = [
    (1000.0, bytes(V4 / UDP(sport=1))),
    (1000.25, bytes(V6 / IPv6ExtHdrHopByHop() / TCP(sport=1))),
    (1000.5, bytes(V4 / UDP(sport=2))),
    (1003.0, bytes(V6 / IPv6ExtHdrHopByHop() / TCP(sport=2))),
]
EXPECTED = [(0, 0), (0.25, 1), (0.5, 0), (3, 1)]


def kind(ip):
    return b"\x08\x00" if ip[0] >> 4 == 4 else b"\x86\xdd"


LINKS = {
    "ethernet": (1, lambda ip: bytes(12) + kind(ip) + ip),
    "stacked vlan": (1, lambda ip: bytes(12) + b"\x88\xa8\0\1\x81\0\0\2" + kind(ip) + ip),
    "cooked": (113, lambda ip: bytes(14) + kind(ip) + ip),
    "cooked v2": (276, lambda ip: kind(ip) + bytes(18) + ip),
    "raw": (101, lambda ip: ip),
    "loopback": (0, lambda ip: struct.pack("<I", 2 if ip[0] >> 4 == 4 else 30) + ip),
}


def pcap(packets=PACKETS, link="ethernet", order="<", nanos=False, snap=None):
    link_type, wrap = LINKS[link]
    data = struct.pack(
        f"{order}IHH8xII", 0xA1B23C4D if nanos else 0xA1B2C3D4, 2, 4, 65535, link_type
    )
    for at, ip in packets:
        frame, ticks = wrap(ip), round(at % 1 * (1e9 if nanos else 1e6))
        data += (
            struct.pack(f"{order}4I", int(at), ticks, len(frame[:snap]), len(frame)) + frame[:snap]
        )
    return data


def pcapng(order="<"):
    """Two interfaces, with different link types and clocks."""

    def block(number, body):
        body += bytes(-len(body) % 4)
        size = struct.pack(f"{order}I", len(body) + 12)
        return struct.pack(f"{order}I", number) + size + body + size

    data = block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))
    data += block(1, struct.pack(f"{order}HHI", 1, 0, 0))
    data += block(1, struct.pack(f"{order}HHIHHB3x4x", 101, 0, 0, 9, 1, 0x80 | 10)) + block(
        5, bytes(12)
    )
    for number, (at, ip) in enumerate(PACKETS):
        frame, ticks = (
            (ip, int(at * 1024)) if number % 2 else (LINKS["ethernet"][1](ip), int(at * 1e6))
        )
        head = struct.pack(
            f"{order}5I", number % 2, *divmod(ticks, 1 << 32), len(frame), len(frame)
        )
        data += block(6, head + frame)
    return data


def read(tmp_path, *contents, flow="pair"):
    paths = [tmp_path / f"{number}.cap" for number in range(len(contents))]
    for path, data in zip(paths, contents, strict=True):
        path.write_bytes(data)
    with Trace() as trace:
        trace.read(list(map(str, paths)), flow)
        return list(trace), trace


FORMS = {
    **{link: [pcap(link=link)] for link in LINKS},
    "big-endian nanoseconds": [pcap(order=">", nanos=True)],
    "short snap length": [pcap(snap=54)],
    "pcapng": [pcapng()],
    "big-endian pcapng": [pcapng(">")],
    "gzip": [gzip.compress(pcapng())],
    "unordered": [pcap([PACKETS[n] for n in (1, 0, 3, 2)])],
    "several files": [pcap(PACKETS[2:], "raw"), gzip.compress(pcap(PACKETS[:2]))],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_trace(tmp_path, form):
    packets, trace = read(tmp_path, *FORMS[form])
    assert (packets, trace.skipped, trace.warnings) == (EXPECTED, 0, [])


def test_five_tuples_and_what_is_not_ip(tmp_path):
    arp = pcap()[:24] + struct.pack("<4I", 1, 0, 14, 14) + bytes(12) + b"\x08\x06"
    packets, trace = read(tmp_path, pcap(), arp, flow="5-tuple")
    assert ([flow for _, flow in packets], trace.skipped) == ([0, 1, 2, 3], 1)


@pytest.mark.parametrize(
    "data",
    [pcap()[:-5], pcapng()[:-5], gzip.compress(pcap(), 0)[:-15]],
    ids=["pcap", "pcapng", "gzip"],
)
def test_a_capture_that_is_cut_off_gives_its_result_with_a_warning(tmp_path, data):
    packets, trace = read(tmp_path, data)
    assert packets == EXPECTED[:3]
    assert "is cut off" in trace.warnings[0]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "it is empty"),
        (b"time,source\n", "not a pcap or pcapng capture"),
        (pcap()[:20] + struct.pack("<I", 105) + pcap()[24:], "unsupported link type 105"),
        (pcap()[:24] + struct.pack("<4I", 0, 0, 2**32 - 1, 0), "claims 4,294,967,295 bytes"),
        (pcapng() + struct.pack("<3I", 6, 2**31, 0), "claims 2,147,483,636 bytes"),
    ],
    ids=range(5),
)
def test_a_bad_file_is_named_with_the_cause(tmp_path, data, cause):
    with pytest.raises(TcamlabError, match=rf"0\.cap .*{cause}"):
        read(tmp_path, data)


@pytest.mark.slow
def test_the_command_reads_standard_input_with_a_gap_of_years(tmp_path):
    data = gzip.compress(pcap([*PACKETS, *((at + 9e8, ip) for at, ip in PACKETS)]))
    flags = [
        "--policy",
        "static:1s",
        "--policy",
        "static:300ms",
        "--tcam-size",
        "9",
        "--tcam-size",
        "1",
    ]
    command = [*TCAMLAB, "replay", "-", *flags, "--profile", "ideal", "--json", "--belady"]
    done = subprocess.run(command, input=data, capture_output=True, cwd=tmp_path)
    rows = json.loads(done.stdout)["rows"]
    assert [(row["misses"], row["drops"]) for row in rows] == [(6, 0), (6, 2), (8, 0), (8, 2)]
    assert_refused(tcamlab("replay", "missing.pcap", cwd=tmp_path), "cannot read missing.pcap")


def test_beladys_own_example():
    assert [fewest_misses([1, 2, 3, 4, 1, 2, 5, 1, 2, 3, 4, 5], size) for size in (3, 4)] == [7, 6]


def test_the_public_captures():
    folder = shared_data("captures")
    rows = {path.name: rows_of("replay", captures=(str(path),)) for path in folder.iterdir()}
    assert rows["100_packets.pcap"] == rows["100_packets.pcapng"] == rows["100_packetsns.pcap"]
    assert all(row["flows"] for name, [row] in rows.items() if name != "VlanPackets.pcap")
