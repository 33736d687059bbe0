"""ClassBench rules as entries of our table, generated rule sets, and packets that hit them."""

from collections import Counter
from ipaddress import IPv4Address, IPv4Network
from random import Random

import pytest
from scapy.layers.inet import IP
from scapy.layers.l2 import Ether

from tcamlab.core import program
from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.traffic.classbench import generate, packet_for, parse_rules

ANY = "0 : 65535"


def line(sources=ANY, targets=ANY, rest="0x00/0x00", prefixes="0.0.0.0/0 0.0.0.0/0"):
    return f"@{prefixes}\t{sources}\t{targets}\t{rest}\n"


def matches(text):
    return [rule.match for rule in parse_rules(text, "rules", 3)]


def match(**fields):
    return program.rule(program.DROP, **fields).match


def test_each_column_is_a_field_and_the_flags_are_on_the_source_mac():
    text = line("53 : 53", "81:81", "0x11/0XFF 0x0200/0x1200", "10.1.2.3/16 192.168.0.1/32")
    assert matches(text) == [
        match(
            ipv4_src="10.1.0.0/16",
            ipv4_dst="192.168.0.1",
            l4_src=53,
            l4_dst=81,
            ip_proto=17,
            eth_src=(0x200, 0x1200),
        )
    ]
    assert matches(line(prefixes="0.0.0.0/0 10.9.9.9/8")) == [match(ipv4_dst="10.0.0.0/8")]


def test_the_first_rule_has_the_highest_priority_and_ports_are_taken_in_turn():
    rules = parse_rules(f"\n{line() * 3}  \n{line() * 2}", "rules", 4)
    assert [(rule.table, rule.priority, rule.action) for rule in rules] == [
        ("tcam", priority, program.forward(port))
        for priority, port in ((5, 2), (4, 3), (3, 4), (2, 2), (1, 3))
    ]


@pytest.mark.parametrize(
    ("ports", "blocks"),
    [
        ("0 : 0", [(0, 1)]),
        ("65535 : 65535", [(65535, 1)]),
        ("0 : 1023", [(0, 1024)]),
        ("0 : 6", [(0, 4), (4, 2), (6, 1)]),
        ("3 : 12", [(3, 1), (4, 4), (8, 4), (12, 1)]),
        ("1024 : 65535", [(2**n, 2**n) for n in range(10, 16)]),
    ],
)
def test_a_range_is_the_fewest_aligned_blocks(ports, blocks):
    pairs = [(start, 65536 - size) for start, size in blocks]
    assert matches(line(sources=ports)) == [match(l4_src=each) for each in pairs]
    assert matches(line(targets=ports)) == [match(l4_dst=each) for each in pairs]


def test_two_ranges_take_an_entry_for_each_pair_of_blocks():
    expected = {match(l4_src=a, l4_dst=b) for a in (1, 2) for b in (7, 8)}
    assert set(matches(line("1 : 2", "7 : 8"))) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (" \n\n", " has no rules"),
        ("\n" + line()[1:], ", line 2: expected @SRC/LEN DST/LEN .*, not '0.0.0.0/0 0.0"),
        (line() + line("9 : 8"), ", line 2: 9 : 8 is not a range of ports"),
        (line(targets="0 : 65536"), ", line 1: 0 : 65536 is not a range of ports"),
        (line(prefixes="10.0.0.0/33 0.0.0.0/0"), ", line 1: .*33"),
        (line(rest="0x100/0xFF"), ", line 1: .*does not fit the 8 bits of ip_proto"),
    ],
)
def test_a_mistake_is_named_with_its_line(text, cause):
    with pytest.raises(TcamlabError, match=f"^rules{cause}"):
        matches(text)


def test_a_rule_set_may_have_a_million_entries():
    """1 : 65534 is 30 blocks, and 1 : 1023 is 10. The last line shows how far it was read."""
    million = line("1 : 65534", "1 : 65534") * 1111 + line("1 : 1023", "1 : 1023")
    with pytest.raises(TcamlabError, match="line 1113: expected"):
        matches(million + "the end")
    with pytest.raises(TcamlabError, match="needs more than the limit of 1,000,000 entries"):
        matches(million + line() + "the end")


def columns(count, seed=1):
    return [each[1:].split("\t")[:5] for each in generate(count, Random(seed)).splitlines()]


def test_a_generated_set_has_specific_rules_above_a_twentieth_of_wide_ones():
    rows = columns(2000)
    assert len(rows) == 2000
    for part, lengths in ((rows[:1900], {22, 24, 28, 32}), (rows[1900:], {8, 16, 22})):
        assert {IPv4Network(each).prefixlen for row in part for each in row[:2]} == lengths
    assert {row[3] for row in rows[1900:]} == {ANY, "1024 : 65535"}
    single = [int(low) for low, high in (row[3].split(" : ") for row in rows) if low == high]
    assert len(single) / 1900 == pytest.approx(6 / 7, abs=0.03)
    assert 0 < min(single) < max(single) < 2000
    assert {(row[2], row[4]) for row in rows} == {(ANY, "0x06/0xFF"), (ANY, "0x11/0xFF")}


@pytest.mark.parametrize(("count", "sites"), [(20, 2), (400, 20)])
def test_a_generated_sets_addresses_gather_in_a_site_for_each_twenty_rules(count, sites):
    """So its rules overlap, as real ones do."""
    networks = [IPv4Network(each) for row in columns(count) for each in row[:2]]
    specific = [each for each in networks if each.prefixlen >= 22]
    found = Counter(each.supernet(new_prefix=22) for each in specific)
    assert len(found) == sites
    assert len({each.supernet(new_prefix=23) for each in specific if each.prefixlen > 22}) > sites
    assert max(found).network_address > IPv4Address("128.0.0.0")


def test_a_generated_set_can_be_read_and_depends_only_on_its_seed():
    assert len({rule.priority for rule in parse_rules(generate(50, Random(1)), "rules", 3)}) == 50
    assert columns(50) == columns(50) != columns(50, seed=2)


@pytest.mark.parametrize(
    ("protocol", "expected"),
    [("0x06/0xFF", {6}), ("0x11/0xFF", {17}), ("0x00/0x00", {6, 17}), ("0x01/0xFF", {1})],
)
def test_a_packet_for_a_rule_is_a_whole_frame_that_has_the_key_and_hits_the_rule(
    protocol, expected
):
    ports = ANY if expected == {1} else "2048 : 3071"
    [rule] = matches(line(ANY, ports, f"{protocol} 0x1001/0x1003", "10.1.0.0/16 10.2.3.0/24"))
    rng, seen = Random(1), []
    for _ in range(20):
        key, frame = packet_for(rule, rng)
        ip = IP(frame[14:34])
        assert (len(frame), ip.version, ip.ihl, ip.tos, ip.len) == (60, 4, 5, 0, 46)
        assert (ip.id, ip.flags, ip.frag, ip.ttl, frame[38:]) == (0, 0, 0, 64, bytes(22))
        ethernet = Ether(frame[:14])
        assert (ethernet.dst, ethernet.src[:11]) == ("02:00:00:00:00:00", "02:00:00:00")
        l4 = int.from_bytes(frame[34:36]), int.from_bytes(frame[36:38])
        fields = {"eth_src": ethernet.src, "eth_dst": ethernet.dst, "ether_type": ethernet.type}
        fields |= {"ipv4_src": ip.src, "ipv4_dst": ip.dst, "ip_proto": ip.proto}
        assert key == match(ingress_port=1, **fields, l4_src=l4[0], l4_dst=l4[1]).value
        assert rule.matches(key)
        assert any(l4) == (ip.proto != 1)
        seen.append((ip.proto, ip.src))
    assert {each for each, _ in seen} == expected
    assert len(set(seen)) == 20
