"""The times, link types and bytes that pcap and pcapng files are read as."""

import gzip
import io
import struct
import sys
from random import Random

import pytest

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.traffic.captures import read_capture

MIB = 2**20
FRAME = bytes(range(61))
both_orders = pytest.mark.parametrize("order", "<>")


@pytest.fixture
def read(tmp_path):
    def read(data):
        (path := tmp_path / "a.cap").write_bytes(data)
        read.warnings = []
        return list(read_capture(str(path), read.warnings.append))

    return read


def pcap(*records, order="<", magic=0xA1B2C3D4, link=1):
    """Each record is its seconds, its ticks and its bytes."""
    head = struct.pack(f"{order}IHH8xII", magic, 2, 4, 65535, link)
    return head + b"".join(struct.pack(f"{order}4I", s, t, len(d), 1500) + d for s, t, d in records)


def padded(data):
    return data + bytes(-len(data) % 4)


def block(kind, body, order="<"):
    size = struct.pack(f"{order}I", len(padded(body)) + 12)
    return struct.pack(f"{order}I", kind) + size + padded(body) + size


def section(order="<"):
    return block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1), order)


def interface(link=1, *options, order="<"):
    """Each option is its code and its bytes."""
    rest = (struct.pack(f"{order}HH", code, len(data)) + padded(data) for code, data in options)
    return block(1, struct.pack(f"{order}HHI", link, 0, 0x40009) + b"".join(rest), order)


def packet(ticks, data, number=0, order="<", captured=None):
    fields = number, *divmod(ticks, 2**32), captured or len(data), 1500
    return block(6, struct.pack(f"{order}5I", *fields) + data, order)


@both_orders
@pytest.mark.parametrize(("magic", "tick_ns"), [(0xA1B2C3D4, 1000), (0xA1B23C4D, 1)])
def test_pcap_gives_each_records_time_and_bytes(read, order, magic, tick_ns):
    """The high bits beside the link type tell of a frame check sequence."""
    records = (1_700_000_001, 999_999, b"first"), (3, 7, b"2"), (4, 0, b"")
    assert read(pcap(*records, order=order, magic=magic, link=0x2401_0000 | 277)) == [
        (1_700_000_001 * 10**9 + 999_999 * tick_ns, 277, b"first"),
        (3 * 10**9 + 7 * tick_ns, 277, b"2"),
        (4 * 10**9, 277, b""),
    ]
    assert read.warnings == []


@pytest.mark.parametrize(
    "save", [bytes, lambda data: gzip.compress(data, 1)], ids=["plain", "gzip"]
)
def test_a_long_pcap_loses_nothing_between_its_reads(read, save):
    rng = Random(1)
    frames = [rng.randbytes(rng.randrange(200)) for _ in range(5000)] + [rng.randbytes(600_000)]
    assert [data for *_, data in read(save(pcap(*((1, 0, each) for each in frames))))] == frames


@both_orders
@pytest.mark.parametrize(
    ("options", "ticks", "at_ns"),
    [
        ([], 1_700_000_000_000_001, 1_700_000_000_000_001_000),
        ([(9, b"\x09")], 1_700_000_000_000_000_001, 1_700_000_000_000_000_001),
        ([(9, b"\x03"), (0, b"")], 1500, 1_500_000_000),
        ([(9, b"\x00")], 7, 7 * 10**9),
        ([(9, b"\x83")], 20, 2_500_000_000),
        ([(2, b"eth0\x09"), (9, b"\x02"), (12, b"Linux 6."), (1, b"\x09\0\1")], 5, 50_000_000),
        ([(2, b"lo"), (3, b"loop"), (12, b"BSD"), (9, b"\x02")], 5, 50_000_000),
        ([(15, b"\x01" * 8), (8, b"\x01" * 8)], 5, 5000),
    ],
)
def test_a_pcapng_interface_has_its_own_resolution(read, order, options, ticks, at_ns):
    data = section(order) + interface(1, *options, order=order) + packet(ticks, FRAME, 0, order)
    assert read(data) == [(at_ns, 1, FRAME)]


@both_orders
@pytest.mark.parametrize("offset_s", [1_700_000_000, -2])
def test_a_pcapng_interface_may_have_an_offset_in_seconds(read, order, offset_s):
    options = (9, b"\x03"), (14, struct.pack(f"{order}q", offset_s))
    data = section(order) + interface(1, *options, order=order) + packet(3001, b"x", 0, order)
    assert read(data) == [(offset_s * 10**9 + 3_001_000_000, 1, b"x")]


def test_all_three_kinds_of_packet_block_are_read_and_other_blocks_passed_over(read):
    def simple(data):
        return block(3, struct.pack("<I", len(data)) + data)

    obsolete = block(2, struct.pack("<HH4I", 1, 99, 0, 8, 3, 1500) + b"old")
    others = block(4, bytes(4)) + block(0xBAD, b"") + block(0, bytes(20)) + block(7, bytes(20))
    start = section() + simple(b"lost") + others + interface(1) + interface(101)
    assert read(
        start + simple(b"zero") + packet(5, b"four", 1) + others + obsolete + simple(b"last")
    ) == [(0, 1, b"zero"), (5000, 101, b"four"), (8000, 101, b"old"), (8000, 1, b"last")]


def test_each_section_has_its_own_byte_order_and_interfaces(read):
    first = section() + interface(1) + packet(1, b"a")
    second = section(">") + interface(113, order=">") + packet(2, b"b", order=">")
    assert read(first + second) == [(1000, 1, b"a"), (2000, 113, b"b")]


NG = section() + interface() + packet(1, b"first")


@pytest.mark.parametrize("data", [pcap(), section()], ids=["pcap", "pcapng"])
def test_a_capture_may_have_no_packets(read, data):
    assert (read(data), read.warnings) == ([], [])


@pytest.mark.parametrize(
    ("whole", "more"),
    [(pcap((0, 1, b"first")), pcap((0, 2, b"next"))[24:]), (NG, packet(2, b"next"))],
    ids=["pcap", "pcapng"],
)
def test_a_capture_may_be_cut_off_anywhere_after_its_first_packet(read, whole, more):
    for size in range(1, len(more)):
        assert read(whole + more[:size]) == [(1000, 1, b"first")]
        assert read.warnings[0].endswith("a.cap is cut off; using its first 1 packets")
    for size in (4, 23, len(whole) - 1):
        with pytest.raises(TcamlabError, match="is cut off before its first whole packet"):
            read(whole[:size])


def claim(size):
    return pcap((0, 0, b"")) + struct.pack("<4I", 0, 0, size, size)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (NG + packet(2, b"x", number=1), "a packet names no interface"),
        (NG + packet(2, b"x", number=2), "a packet names no interface"),
        (NG + packet(2, b"four", captured=5), "a packet .* overruns its block"),
        (NG + packet(2, b"x")[:-4] + b"\xff\0\0\0", "a block's two lengths differ"),
        (NG + packet(2, b"x")[:-4] + bytes(4), "a block's two lengths differ"),
        (NG + block(0x0A0D0D0A, bytes(16)), "a section has no byte-order mark"),
        (NG + block(6, bytes(8)), "unpack"),
        (NG + struct.pack("<3I", 6, 11, 11), "a record claims -1 bytes"),
        (claim(16 * MIB + 1), "a record claims 16,777,217 bytes, and the limit is 16,777,216"),
        (gzip.compress(NG)[:-8] + bytes(8), "CRC check failed"),
        (gzip.compress(NG) + gzip.compress(b"")[:10] + b"\xff" * 9, ".*invalid block type"),
    ],
    ids=range(11),
)
def test_damage_is_named_with_the_packets_before_it(read, data, cause):
    with pytest.raises(TcamlabError, match=rf"a\.cap is damaged after packet 1: {cause}"):
        read(data)


def test_a_record_may_claim_16_mib(read):
    assert len(read(claim(16 * MIB))) == 1


def expanding(mib, times):
    """A gzipped pcapng of a little over `mib` MiB, which is about `times` its own size."""
    filled = block(7, bytes(MIB // 4) + Random(1).randbytes(max(0, MIB // 4 // times - 330)))
    return gzip.compress(NG) + gzip.compress(filled) * (4 * mib)


@pytest.mark.parametrize(("mib", "times"), [(19, 1000), (24, 180)])
def test_gzip_may_expand_to_20_mib_or_200_times(read, mib, times):
    assert len(read(expanding(mib, times))) == 1


@pytest.mark.parametrize(("mib", "times"), [(20, 1000), (24, 230)])
def test_gzip_that_expands_past_both_is_refused(read, mib, times):
    with pytest.raises(TcamlabError, match=r"a\.cap expands past the limit of 200 times its size"):
        read(expanding(mib, times))


def test_a_dash_is_standard_input_and_any_other_name_a_file(monkeypatch, tmp_path):
    def give(data):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(data))))

    give(NG)
    assert list(read_capture("-", print)) == [(1000, 1, b"first")]
    give(b"time,source")
    with pytest.raises(TcamlabError, match=r"^standard input is not a pcap.* begins with b'time'"):
        list(read_capture("-", print))
    monkeypatch.chdir(tmp_path)
    with pytest.raises(TcamlabError, match=r"^cannot read \(a\): No such file"):
        list(read_capture("(a)", print))
