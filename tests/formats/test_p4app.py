"""What the p4app.json of p4-utils is read as."""

import json

import pytest

from tcamlab.controller import Port
from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.formats.topologies import load_topology


@pytest.fixture
def read(tmp_path):
    def read(links=(), hosts=None, switches=None, file=None, **topology):
        """Nodes need not be listed: the names in `links` that begin with s are switches."""
        names = dict.fromkeys(name for link in links for name in link[:2])
        topology |= {
            "links": links,
            "hosts": {n: {} for n in names if n[0] != "s"} | (hosts or {}),
            "switches": {n: {} for n in names if n[0] == "s"} | (switches or {}),
        }
        (path := tmp_path / "p4app.json").write_text(
            json.dumps({"topology": topology, **(file or {})})
        )
        return load_topology(str(path))

    return read


def test_switches_without_a_number_get_the_lowest_that_is_free_in_the_order_of_names(read):
    s2 = {"device_id": 1, "grpc_port": 9560, "thrift_port": 9090}
    s3 = {"device_id": 0, "grpc_port": 65535, "thrift_port": 1}
    topology = read(
        switches={"s10": {}, "s1": {}, "s2": s2, "s3": s3, "s4": {"device_id": 2**64 - 1}}
    )
    assert list(topology.switches.items()) == [
        ("s1", 2),
        ("s2", 1),
        ("s3", 0),
        ("s4", 2**64 - 1),
        ("s10", 3),
    ]
    assert [each.grpc_port for each in topology.setups.values()] == [9559, 9560, 65535, 9561, 9562]
    assert list(topology.project.thrift_ports.values()) == [9091, 9090, 1, 9092, 9093]


@pytest.mark.parametrize("key", ["p4_src", "program"])
def test_a_switchs_own_program_wins_and_files_are_beside_the_project(read, tmp_path, key):
    own = {key: "own.p4", "cli_input": "s2.txt", "priority_queues_num": 8}
    scripts = [{"cmd": "one"}, {"cmd": "two", "reboot_run": True}]
    topology = read(
        switches={"s1": {}, "s2": own, "s3": {"priority_queues_num": 1}},
        file={key: "all.p4", "exec_scripts": scripts},
    )
    assert [
        (each.program, each.cli_input, each.priorities) for each in topology.setups.values()
    ] == [
        (f"{tmp_path}/all.p4", None, 1),
        (f"{tmp_path}/own.p4", f"{tmp_path}/s2.txt", 8),
        (f"{tmp_path}/all.p4", None, 1),
    ]
    assert (topology.project.folder, topology.project.scripts) == (tmp_path, ("one", "two"))


@pytest.mark.parametrize(
    ("file", "includes", "defines", "is_p4_14"),
    [
        ({}, [], (), False),
        ({"options": "--target bmv2 --std p4-16 -I lib -Iinc"}, ["lib", "inc"], (), False),
        ({"options": "--std=p4-14 -DA -D 'B=1 + 2'"}, [], ("A", "B=1 + 2"), True),
        ({"options": "-DA", "compiler_module": {"options": {"opts": "-DB"}}}, [], ("B",), False),
        ({"options": "-DA", "compiler_module": {"object_name": "P4C"}}, [], ("A",), False),
    ],
)
def test_p4cs_options_are_picked_out(read, tmp_path, file, includes, defines, is_p4_14):
    compiling = read(switches={"s1": {}}, file=file).project.compiling
    assert compiling == (tuple(tmp_path / each for each in includes), defines, is_p4_14)


def test_given_ports_are_kept_and_the_others_fill_the_gaps_in_the_order_of_names(read):
    links = [["s1", "s2", {"port1": 2, "port2": 510}], ["s1", "s3", {"port2": 0}]]
    topology = read([*links, ["h2", "s1"], ["h1", "s1"]], switches={"s2": {"cpu_port": True}})
    assert [(name, host.port) for name, host in topology.hosts.items()] == [
        ("h1", Port("s1", 1)),
        ("h2", Port("s1", 3)),
    ]
    assert [link[:2] for link in topology.links] == [
        (Port("s1", 2), Port("s2", 510)),
        (Port("s1", 4), Port("s3", 0)),
    ]
    assert topology.cpu_interfaces == [Port("s2", 1)]


def test_a_host_may_be_at_port_0(read):
    assert read([["h1", "s1", {"port2": 0}]]).hosts["h1"].port == Port("s1", 0)


def test_a_links_shape_is_in_mininets_units(read):
    shape = {"delay": 2000, "bw": 10, "jitter": "1ms", "loss": 3}
    topology = read([["s1", "s2", shape], ["h1", "s1", shape]])
    assert topology.links[0].shape == topology.hosts["h1"].shape == (2, 10, 1, 3)


@pytest.mark.parametrize(
    ("strategy", "address", "mac", "gateway"),
    [
        ("l2", "10.0.0.5/16", "00:00:0a:00:00:05", None),
        ("mixed", "10.0.3.5/24", "00:00:0a:00:03:05", "10.0.3.254"),
        ("l3", "10.3.5.2/24", "00:00:0a:03:05:02", "10.3.5.1"),
        ("manual", "192.168.0.7/30", "02:00:00:00:00:07", None),
    ],
)
def test_a_strategy_goes_by_device_ids_and_overrides_the_files_addresses(
    read, strategy, address, mac, gateway
):
    host = read(
        [["s1", "h5"]],
        {"h5": {"ip": "192.168.0.7/30", "mac": "02:00:00:00:00:07"}},
        {"s1": {"device_id": 3}},
        assignment_strategy=strategy,
    ).hosts["h5"]
    assert (host.cidr, host.mac, host.gateway) == (address, mac, gateway)


@pytest.mark.parametrize(
    ("strategy", "addresses"),
    [
        ("l2", ["10.0.0.2", "10.0.0.3", "10.0.0.1", "10.0.0.4"]),
        ("mixed", ["10.0.1.2", "10.0.1.3", "10.0.1.1", "10.0.2.1"]),
    ],
)
def test_a_host_that_is_not_named_by_a_number_gets_the_lowest_that_is_free(
    read, strategy, addresses
):
    links = [["a", "s1"], ["b", "s1"], ["h1", "s1"], ["web", "s2"]]
    hosts = read(links, assignment_strategy=strategy).hosts
    assert sorted(hosts[name].ip for name in "ab") == addresses[:2]
    assert [hosts[name].ip for name in ("h1", "web")] == addresses[2:]


@pytest.mark.parametrize(
    ("strategy", "host", "device_id", "address"),
    [
        ("l2", "h65534", 300, "10.0.255.254"),
        ("l2", "h65535", 1, None),
        ("mixed", "h253", 65535, "10.255.255.253"),
        ("mixed", "h254", 1, None),
        ("mixed", "h1", 65536, None),
        ("l3", "h253", 253, "10.253.253.2"),
        ("l3", "h254", 1, None),
        ("l3", "h1", 254, None),
    ],
)
def test_a_strategy_has_only_so_many_addresses(read, strategy, host, device_id, address):
    given = [[host, "s1"]], {}, {"s1": {"device_id": device_id}}
    if address:
        assert read(*given, assignment_strategy=strategy).hosts[host].ip == address
    else:
        cause = f"assignment_strategy: {strategy} has no address for {host} on device {device_id}"
        with pytest.raises(TcamlabError, match=cause):
            read(*given, assignment_strategy=strategy)


@pytest.mark.parametrize(
    ("strategy", "device_id", "addresses"),
    [
        ("l3", 255, ["20.1.255.1/24", "20.1.255.2/24"]),
        ("mixed", 7, ["20.1.7.1/24", "20.1.7.2/24"]),
        ("mixed", 256, [None, None]),
        ("l2", 7, [None, None]),
    ],
)
def test_a_routed_link_between_switches_has_a_subnet_of_their_ids(
    read, strategy, device_id, addresses
):
    switches = {"s2": {"device_id": device_id, "cpu_port": True}}
    [link] = read([["s1", "s2"]], {}, switches, assignment_strategy=strategy).project.links
    assert [link.get("ip1"), link.get("ip2")] == addresses


def test_controllers_are_told_each_links_ends_and_its_other_options(read, caplog):
    options = {"port2": 5, "intfName1": "up0", "bw": 10, "weight": 4, "max_queue_size": 9}
    default = {"auto_gw_arp": True}
    links = [["h2", "s1", options], ["s1", "s2"]]
    first, second = read(links, assignment_strategy="mixed", default=default).project.links
    assert first == {
        "source": "h2",
        "node1": "h2",
        "port1": 0,
        "intfName1": "up0",
        "target": "s1",
        "node2": "s1",
        "port2": 5,
        "intfName2": "s1-eth5",
        "ip1": "10.0.1.2/24",
        "addr1": "00:00:0a:00:01:02",
        "ip2": "10.0.1.254/24",
        "addr2": "00:01:0a:00:01:02",
        "bw": 10,
        "weight": 4,
        "max_queue_size": 9,
    }
    assert second["weight"] == 1
    [warning] = caplog.messages
    assert warning.endswith("these link options only go into topology.json: max_queue_size")


def test_with_no_strategy_a_links_addresses_win_and_the_rest_are_the_lowest_free(read):
    own = {
        "params2": {"ip": "10.0.0.2"},
        "addr2": "00:00:00:00:00:AA",
        "addr1": "00:00:00:00:00:bb",
    }
    links = [["h1", "s1"], ["s1", "h2", own], ["h3", "s1"], ["s1", "s2"]]
    topology = read(links, {"h2": {"ip": "10.9.9.9/24", "mac": "00:00:00:00:00:99"}})
    hosts = topology.hosts
    assert [each.cidr for each in hosts.values()] == ["10.0.0.1/8", "10.0.0.2/8", "10.0.0.3/8"]
    assert hosts["h2"].mac == "00:00:00:00:00:aa"
    assert topology.port_macs[hosts["h2"].port] == "00:00:00:00:00:bb"
    macs = {*(each.mac for each in hosts.values()), *topology.port_macs.values()}
    assert len(macs) == 8
    assert {mac[:2] for mac in macs if mac[-2:] not in ("aa", "bb")} == {"02"}  # local, unicast


def test_a_hosts_own_address_is_for_its_first_interface(read):
    links = [["h1", "s1", {"port1": 1, "bw": 5}], ["h1", "s2"], ["h1", "s3", {"intfName1": "x0"}]]
    nics = read(links, {"h1": {"ip": "10.7.0.1/24"}}).nics
    assert [(each.interface_name, each.port.switch, each.cidr) for each in nics] == [
        ("h1-eth0", "s2", "10.7.0.1/24"),
        ("h1-eth1", "s1", "10.0.0.1/8"),
        ("x0", "s3", "10.0.0.2/8"),
    ]
    assert [each.shape.bandwidth_mbps for each in nics] == [None, 5, None]


@pytest.mark.parametrize(
    ("host", "gateway", "commands"),
    [
        ({"gw": "10.0.0.9"}, "10.0.0.9", ()),
        ({"defaultRoute": "via 10.0.0.9", "gw": "10.0.0.8"}, "10.0.0.9", ()),
        ({"defaultRoute": "dev eth0 via 10.0.0.9"}, "10.0.0.9", ()),
        ({"defaultRoute": "dev eth0"}, None, ("ip route add default dev eth0",)),
        (
            {"defaultRoute": "via 10.0.0.9 dev e0"},
            None,
            ("ip route add default via 10.0.0.9 dev e0",),
        ),
        ({}, None, ()),
    ],
)
def test_a_default_route_is_a_gateway_or_else_the_first_command(read, host, gateway, commands):
    found = read([["h1", "s1"]], {"h1": {**host, "commands": ["mine"]}}).hosts["h1"]
    assert (found.gateway, found.commands) == (gateway, (*commands, "mine"))


@pytest.mark.parametrize(
    ("options", "neighbours"),
    [
        ({}, ["10.0.1.2", "10.0.1.254"]),
        ({"auto_arp_tables": False}, ["10.0.1.254"]),
        ({"auto_gw_arp": False}, ["10.0.1.2"]),
        ({"default": {"auto_arp_tables": False, "auto_gw_arp": False}}, []),
    ],
)
def test_static_arp_has_the_subnets_other_hosts_and_the_gateway(read, options, neighbours):
    links = [["h1", "s1"], ["h2", "s1"], ["h3", "s2"]]
    found = dict(read(links, assignment_strategy="mixed", **options).hosts["h1"].neighbours)
    assert list(found) == neighbours
    assert found.get("10.0.1.2", "00:00:0a:00:01:02") == "00:00:0a:00:01:02"


@pytest.mark.parametrize(
    ("gateway", "neighbours"),
    [("10.0.0.9", (("10.0.0.9", "00:00:00:00:00:09"),)), ("10.0.0.8", ())],
)
def test_a_gateway_has_an_arp_entry_if_a_switch_has_its_address(read, gateway, neighbours):
    links = [["h1", "s1", {"sw_ip2": "10.0.0.9/24", "addr2": "00:00:00:00:00:09"}]]
    assert read(links, {"h1": {"gw": gateway}}).hosts["h1"].neighbours == neighbours


@pytest.mark.parametrize(
    ("file", "said"),
    [
        (
            {"pcap_dump": True, "enable_log": True},
            "pcap_dump, enable_log; --pcap DIR records the ports",
        ),
        ({"tasks_file": "tasks.txt", "pcap_dump": False}, "tasks_file"),
        ({"cli": True}, None),
    ],
)
def test_what_has_no_effect_is_a_warning(read, caplog, file, said):
    read(switches={"s1": {}}, file=file)
    assert [each.partition("no effect here: ")[2] for each in caplog.messages] == [said] * bool(
        said
    )


TOFINO = {"switch_node": {"object_name": "Tofino"}}


def link(*more):
    return {"links": [["h1", "s1"], ["h2", "s1", *more]]}


def switch(**settings):
    return {"switches": {"s1": settings}}


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (switch() | {"routers": {"r1": {}}}, "topology.routers: FRRouting's routers cannot run"),
        (switch(**TOFINO), "topology.switches.s1: a Tofino's program cannot run here"),
        (switch() | {"file": TOFINO}, "topology.switches.s1: a Tofino's program"),
        (switch() | {"hosts": {"h1": {}}}, "topology.hosts.h1: it has no link"),
        (switch() | {"file": {"options": "-D'A"}}, "options: p4c's options cannot be read"),
        (
            switch() | {"file": {"compiler_module": {"options": {"opts": "'"}}}},
            "compiler_module: p4c's options cannot be read",
        ),
        (switch(grpc_port=0), "grpc_port should be greater than or equal to 1"),
        (switch(thrift_port=65536), "thrift_port should be less than or equal to 65535"),
        (switch(device_id=-1), "device_id should be greater than or equal to 0"),
        (switch(device_id=2**64), "device_id should be less than"),
        (switch(priority_queues_num=0), "priority_queues_num should be greater"),
        (switch(priority_queues_num=9), "priority_queues_num should be less"),
        (switch() | {"links": [["h1", "h2"]]}, r"links\[0]: a host's link must lead to a switch"),
        ({"links": [["s1"]]}, r"links\[0] .*at least 2 items"),
        (link({}, {}), r"links\[1] .*at most 3 items"),
        (link("5ms"), r"links\[1]: a link's third item is an object of options"),
        (link({"port2": 511}), r"links\[1]: port2 is a number from 0 to 510, not 511"),
        (link({"port1": -1}), r"links\[1]: port1 is a number from 0 to 510, not -1"),
        (link({"port2": "1"}), r"links\[1]: port2 is a number from 0 to 510, not '1'"),
        (link({"addr1": "00:01"}), r"links\[1]: '00:01' is not a MAC address"),
        (link({"params1": {"ip": "10.0.0/8"}}), r"links\[1]: '10.0.0/8' is not an IPv4 address"),
        (link() | {"default": {"port2": 4}}, r"links\[1]: port 4 of s1 is used twice"),
    ],
)
def test_what_cannot_run_is_refused_with_its_key(read, given, cause):
    with pytest.raises(TcamlabError, match=rf"p4app\.json, line 1: .*{cause}"):
        read(**given)


@pytest.mark.parametrize("kind", ["P4RuntimeSwitch", "V1Switch"])
def test_a_switchs_own_class_wins_over_the_projects(read, kind):
    assert read(**switch(switch_node={"object_name": kind}), file=TOFINO).switches == {"s1": 1}
