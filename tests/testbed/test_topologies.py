import json

import pytest

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.formats.topologies import load_topology
from tcamlab.testbed.traffic import classbench
from tests.support import as_people_save, shared_data, tcamlab

GRAPHML = """<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="l" for="node" attr.name="label" attr.type="string"/>
<key id="x" for="node" attr.name="Longitude" attr.type="double"/>
<key id="y" for="node" attr.name="Latitude" attr.type="double"/>
<key id="s" for="edge" attr.name="LinkSpeedRaw" attr.type="double"/>
<graph edgedefault="undirected">
<node id="0"><data key="l">Zürich</data><data key="x">0</data><data key="y">0</data></node>
<node id="1"><data key="l">Zürich</data><data key="x">9</data><data key="y">0</data></node>
<node id="2"/>
<edge source="0" target="1"><data key="s">1e8</data></edge>
<edge source="0" target="1"/>
</graph></graphml>
"""
GML = """graph [
  node [ id 0 label "Zürich" Longitude 0.0 Latitude 0.0 ]
  node [ id 1 label "Zürich" Longitude 9.0 Latitude 0.0 ]
  node [ id 2 ]
  edge [ source 0 target 1 LinkSpeedRaw 100000000.0 ]
  edge [ source 0 target 1 ]
]
"""
TOPO = """from mininet.topo import Topo
class Pair(Topo):  # für zwei
    def build(self, spare=1):
        a, b = self.addSwitch("s1"), self.addSwitch("s2")
        self.addLink(a, b, bw=100, delay="5004us")
        self.addLink(a, b, delay="5.004ms", loss=3, jitter="2ms", max_queue_size=9)
        self.addLink(self.addHost("h1", ip="10.1.0.1/24"), a)
        for n in range(spare):
            self.addSwitch(f"s{3 + n}")
topos = {"pair": Pair}
"""
TUTORIAL = """{"hosts": {"hôte": {"ip": "10.0.1.1/24", "mac": "08:00:00:00:01:11"}},
 "switches": {"s1": {}, "s2": {"cpu_port": "510"}, "s3": {}},
 "links": [["s1-p2", "s2-p1", "5.004ms", 100], ["s1-p3", "s2-p7", 5.004], ["hôte", "s1-p1"]]}
"""
FILES = {"net.GraphML": GRAPHML, "net.GML": GML, "net.py": TOPO, "topology.JSON": TUTORIAL}


@pytest.mark.parametrize("name", FILES)
def test_files_as_people_save_them_keep_parallel_links_and_their_shapes(tmp_path, name):
    for data in as_people_save(FILES[name]):
        (path := tmp_path / name).write_bytes(data)
        topology = load_topology(str(path))
        assert list(topology.switches) == ["s1", "s2", "s3"]
        assert [link.shape[:2] for link in topology.links] == [(5.004, 100), (5.004, None)]
        assert topology.labels.get("s1", "Zürich") == "Zürich"


def test_a_topo_class_takes_arguments_and_options_with_no_effect_are_named(tmp_path, caplog):
    (path := tmp_path / "net.py").write_text(TOPO)
    topology = load_topology(f"{path}:pair,spare=3")
    assert (len(topology.switches), topology.hosts["h1"].prefix_length) == (5, 24)
    assert "no effect here: max_queue_size" in caplog.text


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.graphml", GRAPHML.replace("</node>", "", 1), "line 13"),
        ("a.graphml", '<!DOCTYPE x [<!ENTITY a "b">]><graphml/>', "XML entities"),
        ("a.gml", GML.replace("id 1", "id !"), "line 3"),
        ("a.gml", "graph [ " + "a [ " * 100_000, "nested more than"),
        ("a.py", TOPO.replace("bw=100", "bw=oops"), "line 5: NameError"),
        ("a.json", TUTORIAL.replace("},\n", "}\n", 1), "line 2"),
        ("a.json", "[" * 100_000, "nested too deeply"),
        ("a.json", TUTORIAL.replace("s2-p7", "s2-p1"), r"links\[1\]: port 1 of s2 is used twice"),
        ("a.json", TUTORIAL.replace("s2-p7", "s9-p1"), "unknown switch 's9'"),
        ("a.json", TUTORIAL.replace("cpu_port", "priority_queues"), r"line \d: switches.s2.prio"),
        ("a.json", TUTORIAL.replace("cpu_port", "cpuport"), "did you mean 'switches.s2.cpu_port'"),
        ("a.json", TUTORIAL.replace("hôte", "a;b"), "'a;b' must be"),
    ],
    ids=range(12),
)
def test_a_broken_file_is_named_with_the_line_or_key(tmp_path, name, text, cause):
    (path := tmp_path / name).write_text(text)
    with pytest.raises(TcamlabError, match=f"{name}.*{cause}"):
        load_topology(str(path))


def test_the_command_counts_and_draws(tmp_path):
    done = tcamlab("topo", "topozoo/Abilene", "--json", "--draw", tmp_path / "net.svg")
    assert json.loads(done.stdout) == {
        "format": 1,
        "switches": 11,
        "hosts": 11,
        "links": 14,
        "components": 1,
    }
    assert "Seattle" in (tmp_path / "net.svg").read_text()
    (path := tmp_path / "net.py").write_text(TOPO)
    head, *_, last = tcamlab("topo", path, "--links").stdout.split("\n\n")[1].splitlines()
    assert list(zip(head.split()[-2:], last.split()[-2:], strict=True)) == [
        ("jitter_ms", "2"),
        ("loss_percent", "3"),
    ]


@pytest.mark.parametrize(
    ("name", "switches", "links"),
    [
        ("Abilene.graphml", 11, 14),
        ("AttMpls.gml", 25, 57),
        ("Cogentco.graphml", 197, 245),
        ("Geant2012.graphml", 40, 61),
    ],
)
def test_the_topology_zoo(name, switches, links):
    topology = load_topology(str(shared_data(f"topologies/{name}")))
    assert (len(topology.switches), len(topology.links)) == (switches, links)


def test_classbench_ranges_take_several_entries_and_mistakes_name_their_line(tmp_path):
    text = "@1.0.0.0/8\t2.0.0.0/8\t0 : 65535\t1024 : 65535\t0x06/0xFF\t0x0000/0x0200\t\n" * 2
    for data in as_people_save(text):
        (path := tmp_path / "rules").write_bytes(data)
        assert [rule.priority for rule in classbench.read_rules(path, 3)] == [2] * 6 + [1] * 6
    path.write_text(text + text.replace("1024", "99999"))
    with pytest.raises(TcamlabError, match="line 3: 99999 : 65535 is not a range"):
        classbench.read_rules(path, 3)
