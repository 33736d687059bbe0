"""Where a packet would have gone, in data planes that are rebuilt from a record."""

import pytest
from finsy.proto import p4r

from tcamlab.core import program
from tcamlab.testbed.check.replay import Replay
from tests.record.written import HOSTS, Ring, Written, route
from tests.support import own_program


async def replayed(written):
    with written.opened() as record:
        replay = Replay(record, record.first("network"))
        for event in record.each("program", "update", "expiry", "fault"):
            await replay.apply(event)
    return replay


async def fate(written, source="h1", target="h3"):
    return (await replayed(written)).fate_of(source, target)[:2]


async def test_a_delivered_packet_has_the_lookups_of_each_switch_on_its_way(tmp_path):
    way = (await replayed(Ring(tmp_path))).fate_of("h1", "h3")
    assert (way.kind, way.switches) == ("delivered", ("s3",))
    assert list(way.lookups) == ["s1", "s2", "s3"]
    for switch, port in (("s1", 1), ("s2", 2), ("s3", 2)):
        [key] = (key for table, key in way.lookups[switch] if table == "tcam")
        fields = {"ingress_port": port, "ipv4_src": "10.0.0.1", "eth_dst": HOSTS["h3"]["mac"]}
        assert program.rule(program.DROP, **fields).match.matches(key)


@pytest.mark.parametrize(
    ("action", "cpu_ports", "expected"),
    [
        (program.DROP, {}, "dropped"),
        (program.forward(1), {}, "dropped"),
        (program.forward(9), {}, "dropped"),
        (program.forward(300), {}, "dropped"),
        (program.PUNT, {}, "punted"),
        (program.forward(9), {"s2": 9}, "punted"),
        (program.forward(9), {"s1": 9}, "dropped"),
    ],
)
async def test_a_packet_ends_where_it_is_dropped_misdelivered_or_punted(
    tmp_path, action, cpu_ports, expected
):
    ring = Ring(tmp_path, cpu_ports)
    ring.update(1, "s2", "modify", route("s2", "s3")._replace(action=action))
    assert await fate(ring) == (expected, ("s2",))


async def test_a_loop_has_only_the_switches_that_are_in_it(tmp_path):
    ring = Ring(tmp_path)
    ring.turn(1, "s3", "s4")
    assert await fate(ring) == ("loop", ("s4", "s3"))
    ring.turn(2, "s4", "s1")
    assert await fate(ring) == ("loop", ("s2", "s3", "s4", "s1"))


async def test_a_packet_that_comes_back_in_a_tunnel_is_not_in_a_loop(tmp_path):
    ring = Ring(tmp_path)
    ring.update(1, "s2", "modify", route("s2", "s1")._replace(action=program.encap(2, 7)))
    ring.update(1, "s2", "insert", program.rule(program.decap(3), priority=20, label=7))
    assert await fate(ring) == ("delivered", ("s3",))


@pytest.mark.parametrize(
    ("faults", "expected", "are_connected"),
    [
        (["link-down s2 s3"], ("cut", ("s2",)), True),
        (["link-down s3 s2"], ("cut", ("s2",)), True),
        (["link-down s2 s3", "link-up s3 s2"], ("delivered", ("s3",)), True),
        (["link-down s2 s3", "restart-controller"], ("cut", ("s2",)), True),
        (["link-down s2 s3", "link-down s1 s4"], ("cut", ("s2",)), False),
        (["link-down s1 s4"], ("delivered", ("s3",)), True),
        (["switch-down s2"], ("cut", ("s1",)), True),
        (["switch-down s2", "switch-down s4"], ("cut", ("s1",)), False),
        (["switch-down s1"], ("cut", ("s1",)), False),
        (["switch-down s3"], ("cut", ("s2",)), False),
        (["switch-up s2"], ("delivered", ("s3",)), True),
        (["switch-down s2", "switch-up s2"], ("dropped", ("s2",)), True),
    ],
)
async def test_faults_cut_the_way_and_a_switch_returns_with_no_program(
    tmp_path, faults, expected, are_connected
):
    ring = Ring(tmp_path)
    for t, fault in enumerate(faults):
        ring.fault(t, *fault.split())
    replay = await replayed(ring)
    assert replay.fate_of("h1", "h3")[:2] == expected
    assert (replay.are_connected("h1", "h3"), replay.are_connected("h3", "h1")) == (
        are_connected,
    ) * 2


async def test_a_host_that_moves_sends_and_receives_at_its_new_port(tmp_path):
    ring = Ring(tmp_path)
    ring.fault(1, "move-host", "h3", "s2", port=8)
    assert await fate(ring) == ("dropped", ("s3",))
    ring.update(2, "s2", "modify", route("s2", "s3")._replace(action=program.forward(8)))
    assert await fate(ring) == ("delivered", ("s2",))
    assert await fate(ring, "h3", "h1") == ("punted", ("s2",))


async def test_hosts_of_one_switch_are_connected_while_it_works(tmp_path):
    ring = Ring(tmp_path)
    ring.fault(1, "move-host", "h3", "s1", port=8)
    assert (await replayed(ring)).are_connected("h1", "h3")
    ring.fault(2, "switch-down", "s1")
    assert not (await replayed(ring)).are_connected("h1", "h3")


async def test_updates_of_a_switch_with_no_program_are_passed_over(tmp_path):
    ring = Ring(tmp_path)
    ring.fault(1, "switch-down", "s4")
    ring.turn(2, "s4", "s1")
    assert await fate(ring) == ("delivered", ("s3",))


def group(written, ports, op=p4r.Update.INSERT):
    update = p4r.Update(type=op)
    entry = update.entity.packet_replication_engine_entry.multicast_group_entry
    entry.multicast_group_id = 5
    entry.replicas.extend(p4r.Replica(egress_port=port) for port in ports)
    what = {"entity": "packet_replication_engine_entry", "update": update.SerializeToString().hex()}
    written.update(1, "s1", p4r.Update.Type.Name(op).lower(), None, **what)


@pytest.mark.parametrize(
    ("ports", "expected"),
    [([9, 3, 255, 2], "delivered"), ([9, 3, 255], "punted"), ([9, 3], "cut"), ([9], "dropped")],
)
async def test_of_a_multicast_packets_copies_the_one_that_fares_best_counts(
    tmp_path, ports, expected
):
    """features.p4 reads the target's MAC as an order to send the packet to group 5."""
    written = Written(tmp_path)
    hosts = HOSTS | {"h3": HOSTS["h3"] | {"mac": "07:00:00:05:00:00", "switch": "s1", "port": 2}}
    written.add("network", -9, hosts=hosts, links=[["s1", 3, "s2", 1]], cpu_ports={})
    written.program("s1", pipeline=own_program("features"))
    written.fault(0, "link-down", "s1", "s2")
    group(written, ports)
    assert await fate(written) == (expected, ("s1",))
