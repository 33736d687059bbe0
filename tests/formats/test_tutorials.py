"""The P4 tutorials' topology.json and sN-runtime.json: what each is read as."""

import json

import pytest

from tcamlab.controller import Port
from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.formats.topologies import load_topology
from tcamlab.testbed.formats.tutorials_runtime import RuntimeFile
from tests.formats.translated import FEATURES, ROUTER, entry_of, id_of, replication_of


@pytest.fixture
def read(tmp_path):
    def read(hosts, switches, links):
        document = {"hosts": hosts, "switches": switches, "links": links}
        (path := tmp_path / "topology.json").write_text(json.dumps(document))
        return load_topology(str(path))

    return read


def test_switches_count_from_0_in_the_order_of_their_names_and_keep_their_settings(read, tmp_path):
    given = {"runtime_json": "r.json", "program": "p.json", "cli_input": "c.txt"}
    switches = {
        "s10": {**given, "cpu_port": 510, "priority_queues": 8},
        "s9": {},
        "s1": {"cpu_port": 0, "priority_queues": 1},
    }
    topology = read({}, switches, [])
    assert (topology.switches, topology.base_port) == ({"s1": 0, "s9": 1, "s10": 2}, 50051)
    assert topology.setups["s10"][:6] == (tmp_path, "r.json", "p.json", 510, "c.txt", 8)
    assert topology.setups["s9"][:6] == (tmp_path, None, None, 255, None, 1)
    assert topology.cpu_port("s1") == 0


def test_a_host_has_its_address_its_commands_and_an_interface_for_each_link(read):
    hosts = {"h1": {"ip": "10.0.1.1/24", "mac": "08:00:00:00:01:AB", "commands": ["a", "b"]}}
    links = [["s2-p7", "h1", "3ms", 10], ["h1", "s1-p4", 2], ["h1", "s1"], ["s1-p9", "s2", 0, 5]]
    topology = read(hosts, {"s1": {}, "s2": {}}, links)
    first = topology.hosts["h1"]
    assert (first.cidr, first.mac, first.commands) == (
        "10.0.1.1/24",
        "08:00:00:00:01:ab",
        ("a", "b"),
    )
    assert (first.gateway, first.neighbours) == (None, ())
    assert [(nic.interface_name, nic.port, nic.shape[:2]) for nic in topology.nics] == [
        ("eth0", Port("s2", 7), (3, 10)),
        ("eth1", Port("s1", 4), (2, None)),
        ("eth2", Port("s1", 5), (0, None)),
    ]
    assert topology.links == [(Port("s1", 9), Port("s2", 8), (0, 5, 0, 0))]


def test_in_the_older_form_ports_go_by_names_with_hosts_first(read):
    links = [["s3", "s1"], ["s2", "s1", "1ms"], ["s1", "x1"], ["s1", "h3", "0ms"], ["h2", "s1", 9]]
    topology = read(["x1", "h2", "h3"], {"s1": {}, "s2": {}, "s3": {}}, links)
    assert {name: host.port.number for name, host in topology.hosts.items()} == {
        "h2": 1,
        "h3": 2,
        "x1": 3,
    }
    assert [link[:2] for link in topology.links] == [
        (Port("s2", 1), Port("s1", 4)),
        (Port("s3", 1), Port("s1", 5)),
    ]


def test_in_the_older_form_addresses_go_by_names(read):
    host = read(["h17"], {"s12": {}}, [["h17", "s12"]]).hosts["h17"]
    assert (host.cidr, host.mac) == ("10.0.12.17/24", "00:00:00:00:0c:11")
    assert (host.gateway, host.interface_name) == ("10.0.17.254", "h17-eth0")
    assert host.neighbours == (("10.0.17.254", "00:00:00:01:0c:11"),)


@pytest.mark.parametrize(
    ("hosts", "switch", "links", "cause"),
    [
        ({"h1": {}}, {}, [], "hosts.h1: it has no link"),
        ({"h1": {"ip": "10.0.1"}}, {}, [["h1", "s1"]], "hosts.h1: '10.0.1' is not an IPv4"),
        ({"h1": {}, "h2": {}}, {}, [["h1", "h2"]], r"links\[0]: 'h1' is no host, switch or"),
        ({}, {}, [["s1", "s1-eth1"]], r"links\[0]: 's1-eth1' is no host, switch or switch's port"),
        ({}, {}, [["s1"]], r"links\[0] .*at least 2 items"),
        ({}, {}, [["s1", "s1", 1, 1, 1]], r"links\[0] .*at most 4 items"),
        ({}, {"cpu_port": -1}, [], "cpu_port should be greater than or equal to 0"),
        ({}, {"cpu_port": 511}, [], "cpu_port should be less than or equal to 510"),
        ({}, {"priority_queues": 0}, [], "priority_queues should be greater than or equal to 1"),
        ({"h1": {}}, {"cpu_port": 3}, [["h1", "s1-p3"]], "s1 cannot have port 3"),
        (["web"], {}, [["web", "s1"]], "nodes are named like h1 and s1"),
    ],
)
def test_a_broken_topology_is_refused_with_its_key(read, hosts, switch, links, cause):
    with pytest.raises(TcamlabError, match=rf"topology\.json.*{cause}"):
        read(hosts, {"s1": switch}, links)


def test_the_older_form_needs_numbered_switches(read):
    with pytest.raises(TcamlabError, match="nodes are named like h1 and s1"):
        read(["h1"], {"edge": {}}, [["h1", "edge"]])


def updates(tmp_path, pipeline=FEATURES, **document):
    (path := tmp_path / "s1-runtime.json").write_text(json.dumps(document))
    return RuntimeFile(path).updates(pipeline.schema)


def entry(table, match=None, **more):
    return {
        "table": table,
        "action_name": "mark",
        "action_params": {"value": 7},
        "match": match,
    } | more


@pytest.mark.parametrize(
    ("given", "op", "key"),
    [
        (entry("hosts", {"hdr.data.a": 3}), "insert", {1: (3,)}),
        (entry("OurIngress.hosts", {"hdr.data.a": ["0x10"]}), "insert", {1: (16,)}),
        (entry("hosts", default_action=True), "modify", "default"),
        (entry("routes", {"hdr.data.address": ["1.2.3.4", 32]}), "insert", {1: (0x01020304, 32)}),
        (entry("routes", {"hdr.data.address": ["1.2.3.4", 8]}), "insert", {1: (1 << 24, 8)}),
        (entry("routes", {"hdr.data.address": [0, 0]}), "insert", {}),
        (entry("acl", priority=2**31 - 1), "insert", {}),
        (
            entry(
                "acl",
                {"hdr.data.a": 1, "hdr.data.b": [2, 9], "hdr.data.address": [4, 6]},
                priority=5,
            ),
            "insert",
            {1: (1,), 2: (2, 9), 3: (4, 6)},
        ),
    ],
)
def test_an_entry_takes_each_kind_of_key_and_p4runtimes_own_priority(tmp_path, given, op, key):
    [(_, update)] = updates(tmp_path, table_entries=[given])
    assert entry_of(update) == (op, key, [7])
    written = update.entity.table_entry
    assert written.table_id == id_of(FEATURES, given["table"].removeprefix("OurIngress."))
    assert written.priority == given.get("priority", 0)


def test_parameters_go_by_name(tmp_path):
    params = {"port": 2, "mac": "08:00:00:00:01:11"}
    given = entry("routes", default_action=True, action_name="route", action_params=params)
    [(_, update)] = updates(tmp_path, ROUTER, table_entries=[given])
    assert entry_of(update) == ("modify", "default", [0x080000000111, 2])


def test_groups_and_sessions_follow_the_entries_and_each_says_where_it_is_from(tmp_path):
    replicas = [{"egress_port": 0, "instance": 4}, {"egress_port": 3}]
    sessions = [
        {"clone_session_id": 5, "replicas": replicas, "packet_length_bytes": 64},
        {"clone_session_id": 6, "replicas": []},
    ]
    found = updates(
        tmp_path,
        clone_session_entries=sessions,
        multicast_group_entries=[{"multicast_group_id": 2, "replicas": replicas}],
        table_entries=[entry("hosts", default_action=True)],
    )
    assert [where.removeprefix(f"{tmp_path}/s1-runtime.json: ") for where, _ in found] == [
        "table_entries[0]",
        "multicast_group_entries[0]",
        "clone_session_entries[0]",
        "clone_session_entries[1]",
    ]
    assert [replication_of(update) for _, update in found[1:]] == [
        ("insert", "group 2", [(0, 4), (3, 0)]),
        ("insert", "session 5", [(0, 4), (3, 0)]),
        ("insert", "session 6", []),
    ]
    clones = (each.entity.packet_replication_engine_entry for _, each in found[2:])
    assert [each.clone_session_entry.packet_length_bytes for each in clones] == [64, 0]


def test_a_runtime_file_names_its_program_and_a_switch_needs_none(tmp_path):
    (path := tmp_path / "s1.json").write_text('{"p4info": "a.txt", "bmv2_json": "a.json"}')
    assert (RuntimeFile(path).p4info, RuntimeFile(path).bmv2_json) == ("a.txt", "a.json")
    assert (RuntimeFile(None).bmv2_json, RuntimeFile(None).updates(FEATURES.schema)) == (None, [])


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (entry("hosts", {"a": 1}), "unknown field of OurIngress.hosts 'a'"),
        (entry("hosts", {"hdr.data.a": [1, 2]}), r"takes a number or an address, not \[1, 2]"),
        (entry("hosts", {"hdr.data.a": 1.5}), "takes a number or an address, not 1.5"),
        (entry("routes", {"hdr.data.address": [1]}), "takes a list of two numbers or addresses"),
        (entry("routes", {"hdr.data.address": [0, 33]}), "has 32 bits, so no prefix of 33"),
        (entry("routes", {"hdr.data.address": [0, -1]}), "has 32 bits, so no prefix of -1"),
        (entry("hosts", action_params={"value": 1, "port": 1}), "unknown parameter of .* 'port'"),
        (entry("hosts", {"hdr.data.a": 1}, action_params={"value": -1}), "negative"),
        (entry("hosts", action_params={}), "needs the parameter value"),
        (entry("hosts", action_name="marc"), "unknown action 'marc'"),
        (entry("acl"), "priority"),
        (entry("acl", priority=-1), "priority should be greater than or equal to 0"),
        (entry("acl", priority=2**31), "priority should be less than 2147483648"),
    ],
)
def test_a_broken_entry_is_refused_with_its_place(tmp_path, given, cause):
    with pytest.raises(TcamlabError, match=rf"line 1: table_entries\[1].*{cause}"):
        updates(tmp_path, table_entries=[entry("hosts", default_action=True), given])
