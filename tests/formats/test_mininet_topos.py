"""What Mininet's own topologies and a user's `Topo` classes are read as."""

import sys

import pytest

from tcamlab.controller import Port
from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.formats import mininet_topo
from tcamlab.testbed.formats.topologies import load_topology

HEAD = "from mininet.node import CPULimitedHost, Host\nfrom mininet.topo import Topo\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def load(text, choice=""):
        (path := tmp_path / "net.py").write_text(HEAD + text)
        return load_topology(f"{path}{choice}")

    return load


@pytest.fixture
def build(load):
    """The lines are the body of a class's `build`, in which `t` is the `Topo`."""
    return lambda *lines: load("\n  ".join(["class Mine(Topo):\n def build(t):", *lines]))


@pytest.mark.parametrize(
    ("spec", "counts", "first_port"),
    [
        ("minimal", (1, 2, 0), Port("s1", 1)),
        ("single", (1, 2, 0), Port("s1", 1)),
        ("reversed,3", (1, 3, 0), Port("s1", 3)),
        ("linear,4", (4, 4, 3), Port("s1", 1)),
        ("tree,depth=2,fanout=3", (4, 9, 3), Port("s2", 1)),
        ("torus,3,3", (9, 9, 18), Port("s1x1", 1)),
    ],
)
def test_mininets_own_are_spelled_as_for_mn(spec, counts, first_port):
    topology = load_topology(spec)
    assert tuple(map(len, (topology.switches, topology.hosts, topology.links))) == counts
    assert next(iter(topology.hosts.values())).port == first_port


def test_mininets_own_refusal_is_passed_on():
    with pytest.raises(TcamlabError, match=r"topology 'torus,2,2': .*3x3 or greater"):
        load_topology("torus,2,2")


def test_one_that_is_too_large_is_stopped_while_it_is_built(monkeypatch):
    monkeypatch.setattr(mininet_topo, "MAX_SWITCHES", 3)
    monkeypatch.setattr(mininet_topo, "MAX_HOSTS", 7)
    assert len(load_topology("single,9").hosts) == 9
    with pytest.raises(TcamlabError, match="the limits are 3 switches and 7 hosts"):
        load_topology("single,10")


CLASSES = """
class One(Topo):
    def build(self, count=1, prefix="s"):
        for n in range(count):
            self.addSwitch(f"{prefix}{n + 1}")
class Two(Topo):
    def build(self):
        self.addSwitch("s2")
class Other:
    pass
"""


@pytest.mark.parametrize(
    ("topos", "choice", "switches"),
    [
        ("", ":Two", ["s2"]),
        ("", ":One,2,prefix=r", ["r1", "r2"]),
        ("topos = {'a': lambda: One(3)}", "", ["s1", "s2", "s3"]),
        ("topos = {'a': One, 'b': Two}", ":b", ["s2"]),
        ("topos = {'One': Two}", ":One", ["s2"]),
        ("topos = {'a': One, 'b': One}\ndel One", "", ["s2"]),
    ],
)
def test_a_class_is_chosen_by_its_name_by_its_key_or_as_the_only_one(load, topos, choice, switches):
    assert list(load(CLASSES + topos, choice).switches) == switches


@pytest.mark.parametrize(
    ("topos", "choice", "cause"),
    [
        ("", "", "must define one subclass of Topo, not 2"),
        ("topos = {'a': One}", ":Other", "unknown topology 'Other'; choose from: a, .*One, Two$"),
        ("topos = {'a': Other}", "", "gave a Other, and not a Topo"),
        ("", ":One,x", "line 6: TypeError"),
    ],
)
def test_a_choice_that_gives_no_topo_is_refused(load, topos, choice, cause):
    with pytest.raises(TcamlabError, match=rf"net\.py.*{cause}"):
        load(CLASSES + topos, choice)


def test_what_a_class_prints_stays_out_of_our_output(build, capsys):
    build("print(t.addSwitch('s1'))")
    assert capsys.readouterr() == ("", "s1\n")


@pytest.mark.parametrize(
    ("switches", "ids"),
    [
        ("'s7'; 'leaf12x3'; 's0'", {"s7": 7, "leaf12x3": 12, "s0": 0}),
        ("'s7'; 's8', dpid='00:1A'", {"s7": 7, "s8": 26}),
        ("'core'", {"core": 1}),
        ("'core'; 's7'", {"core": 1, "s7": 2}),
        ("'a5'; 'b5'; 'c9'", {"a5": 1, "b5": 2, "c9": 3}),
        ("'a'; 'b', dpid='1'; 'c'; 'd', dpid='3'", {"a": 2, "b": 1, "c": 4, "d": 3}),
    ],
)
def test_a_device_id_is_the_dpid_or_the_names_number_or_else_the_lowest_free(build, switches, ids):
    assert build(*(f"t.addSwitch({each})" for each in switches.split("; "))).switches == ids


def test_links_keep_their_ports_and_their_shapes_in_the_order_that_they_were_added(build, caplog):
    topology = build(
        "a, b, c = map(t.addSwitch, ['s1', 's2', 's3'])",
        "t.addLink(a, c, port1=7, port2=4, bw=10, delay=2000, jitter='1ms', loss=3, use_htb=True)",
        "t.addLink(a, b, port1=2)",
    )
    assert topology.links == [
        (Port("s1", 7), Port("s3", 4), (2, 10, 1, 3)),
        (Port("s1", 2), Port("s2", 1), (0, None, 0, 0)),
    ]
    assert caplog.messages == []


def test_a_host_has_an_interface_for_each_link_in_the_order_of_its_ports(build, caplog):
    topology = build(
        "a, b = map(t.addSwitch, 'ab')",
        "h = t.addHost('h1', ip='10.1.0.1/24', mac='02:00:00:00:00:01')",
        "t.addLink(h, a, port1=5, intfName1='up', params1={'ip': '10.2.0.1/30'}, "
        "addr1='02:00:00:00:00:02', bw=5)",
        "t.addLink(b, h, port2=0, intfName2='first', params2={'ip': '10.9.9.9/8'}, delay='3ms')",
        "t.addLink(b, t.addHost('h2'), params2={'ip': '10.3.0.1/16'}, addr2='02:00:00:00:00:03')",
    )
    assert [(n.name, n.interface_name, n.cidr, n.mac[-2:], n.port) for n in topology.nics] == [
        ("h1", "first", "10.1.0.1/24", "01", Port("b", 1)),
        ("h2", "h2-eth0", "10.3.0.1/16", "03", Port("b", 2)),
        ("h1", "up", "10.2.0.1/30", "02", Port("a", 1)),
    ]
    assert [each.shape[:2] for each in topology.nics] == [(3, None), (0, None), (0, 5)]
    assert (topology.host_options, caplog.messages) == ({}, [])


def test_a_hosts_class_and_options_are_kept_but_for_those_that_reach_outside_the_run(build, caplog):
    topology = build(
        "s = t.addSwitch('s1', dpid='1', protocols='OpenFlow13')",
        "t.addLink(t.addHost('h1', cls=Host, defaultRoute='via 10.0.0.9', inNamespace=False), s)",
        "t.addLink(t.addHost('h2', cls=CPULimitedHost, cpu=0.5), s, max_queue_size=5)",
    )
    [(name, options)] = topology.host_options.items()
    assert (name, options.pop("cls").__name__) == ("h1", "Host")
    assert options == {"defaultRoute": "via 10.0.0.9"}
    assert caplog.messages[0] == "warning: h2 runs with no limit on its processor time"
    assert caplog.messages[1].endswith("here: cpu, inNamespace, max_queue_size, protocols")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("t.addHost('h1')", "host h1 has no link"),
        ("t.addLink(t.addHost('h1'), t.addHost('h2'))", "a link of host h1 must lead to a switch"),
        ("t.addSwitch('s2', dpid='one')", "s2's dpid is not hexadecimal: 'one'"),
    ],
)
def test_what_cannot_run_is_refused_with_the_files_name(build, line, cause):
    with pytest.raises(TcamlabError, match=rf"net\.py: {cause}"):
        build("t.addSwitch('s1')", line)
