"""Real networks: what GraphML, GML and topohub's names are read as."""

import math

import pytest

from tcamlab.controller import Port
from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.formats.topologies import load_topology

KEYS = "".join(
    f'<key id="{name}" for="{part}" attr.name="{name}" attr.type="string"/>'
    for part, name in (("node", "Longitude"), ("node", "Latitude"), ("edge", "LinkSpeedRaw"))
)


@pytest.fixture
def read(tmp_path):
    def read(text, name="net.gml"):
        (path := tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_topology(str(path))

    return read


def pair(a="", b="", edge=""):
    return f"graph [ node [ id 0 {a} ] node [ id 1 {b} ] edge [ source 0 target 1 {edge} ] ]"


def graphml(body):
    start = '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
    return f'{start}{KEYS}<graph edgedefault="undirected">{body}</graph></graphml>'


def at(east, north):
    return f"Longitude {east:.4f} Latitude {north:.4f}"


@pytest.mark.parametrize(
    ("a", "b", "degrees"),
    [
        ((10, 20), (10, 50), 30),
        ((179, 0), (-179, 0), 2),
        ((20, 60), (-160, 70), 50),
        ((30, 45), (120, 45), 60),
        ((0, 8), (180, -8), 180),
        ((5, 8), (5, 8), 0),
        ((5, 12), (5, 12), 0),
    ],
)
def test_a_links_delay_is_its_great_circle_at_200_km_a_millisecond(read, a, b, degrees):
    topology = read(pair(at(*a), at(*b)))
    assert topology.places == {"s1": a, "s2": b}
    assert topology.links[0].shape.delay_ms == round(6371 * math.radians(degrees) / 200, 3)


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        (pair(at(0, 0), "Longitude 9.0"), (0, None)),
        (pair("Latitude 9.0", at(0, 0)), (0, None)),
        (pair(at(0, 0), at(9, 0), "dist 300"), (1.5, None)),
        (pair(edge="dist -300"), (0, None)),
        (pair(edge="LinkSpeedRaw 2500000.0"), (0, 2.5)),
        (pair(edge="LinkSpeedRaw 1"), (0, 1e-6)),
        (pair(edge="LinkSpeedRaw 0"), (0, None)),
        (pair(edge="LinkSpeedRaw -1"), (0, None)),
        (pair(edge='LinkSpeedRaw ""'), (0, None)),
    ],
)
def test_a_stated_length_wins_and_what_is_unknown_limits_nothing(read, text, shape):
    assert read(text).links[0].shape == (*shape, 0, 0)


def test_nodes_are_switches_in_the_files_order_with_a_host_each(read, caplog):
    topology = read(
        'graph [ multigraph 0 node [ id 900 label "Köln" ] node [ id 3 ]\n'
        "edge [ source 900 target 900 ] edge [ source 3 target 900 ] edge [ source 900 target 3 ] ]"
    )
    assert topology.labels == {"s1": "Köln", "s2": "3"}
    assert [host.port for host in topology.hosts.values()] == [Port("s1", 1), Port("s2", 1)]
    assert [link[:2] for link in topology.links] == [(Port("s1", n), Port("s2", n)) for n in (2, 3)]
    [warning] = caplog.messages
    assert warning.endswith("net.gml: left out a link from s1 to itself")


def test_gml_may_be_in_latin_1(read):
    assert read(pair('label "Köln"').encode("latin-1")).labels["s1"] == "Köln"


def test_graphml_may_be_called_xml_and_begin_with_a_blank_line(read):
    text = '\n<?xml version="1.0"?>' + graphml('<node id="a"/><node id="b"/>')
    assert read(text, "net.xml").labels == {"s1": "a", "s2": "b"}


def nested(depth):
    """Brackets that are closed again, or are in a string, do not add to the depth."""
    deep = "a [ " * (depth - 1) + 'b "[[[" ' + "] " * (depth - 1)
    return f"graph [ node [ id 0 ] node [ id 1 ] {deep} {deep} ]"


def test_gml_may_be_nested_100_deep(read):
    assert len(read(nested(100)).switches) == 2


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.gml", nested(101), "is nested more than 100 deep"),
        ("a.gml", "graph [ ]", "has no nodes"),
        ("a.gml", pair("Longitude INF"), "is not valid GML: Longitude is inf"),
        ("a.gml", pair('Latitude "north"'), "is not valid GML: .*'north'"),
        ("a.gml", pair("Latitude [ a 1 ]"), "is not valid GML"),
        ("a.gml", "graph [ node 5 ]", "is not valid GML"),
        ("a.gml", pair().replace("target 1", "target 7"), "is not valid GML: .*undefined target 7"),
        ("a.gml", "graph [\n\n node [ id 0 ]", "is not valid GML: expected .* at line 4$"),
        ("a.gml", "node [ " * 5001, "has 5,001 nodes, and the limit is 5,000 switches"),
        ("a.gml", "graph ] " + "node [ ] " * 5000, "is not valid GML"),
        ("a.graphml", graphml(""), "has no nodes"),
        ("a.graphml", "<html/>", "is not valid GraphML"),
        ("a.graphml", graphml("<node/>" * 5001), "has 5,001 nodes"),
        (
            "a.graphml",
            graphml('<node id="a"><data key="Latitude">nan</data></node>'),
            "is not valid GraphML: Latitude is nan",
        ),
        ("a.graphml", graphml("").replace('"string"', '"text"'), "is not valid GraphML"),
    ],
    ids=lambda each: each[:20],
)
def test_a_broken_graph_is_refused_with_its_cause(read, name, text, cause):
    with pytest.raises(TcamlabError, match=f"{name} {cause}"):
        read(text, name)


@pytest.mark.parametrize("name", ["a.gml", "a.graphml"])
def test_a_graph_may_have_16_mib(tmp_path, name):
    with (path := tmp_path / name).open("wb") as file:
        file.truncate(16 * 2**20 + 1)
    with pytest.raises(TcamlabError, match="larger than the limit of 16 MiB"):
        load_topology(str(path))


@pytest.mark.parametrize("spec", ["topozoo/Abilene", "topohub:topozoo/Abilene"])
def test_a_topohub_network_has_its_names_places_and_lengths(spec):
    """New York is at 74.0 W, 40.7 N, and 1,146 km from Chicago."""
    topology = load_topology(spec)
    assert (len(topology.switches), len(topology.links)) == (11, 14)
    named = {label: name for name, label in topology.labels.items()}
    assert topology.places[named["New York"]] == pytest.approx((-74.0, 40.7), abs=0.05)
    [link] = topology.links_between(named["New York"], named["Chicago"])
    assert link.shape.delay_ms == pytest.approx(1146 / 200, abs=0.02)


@pytest.mark.parametrize(
    "name", ["topozoo/Atlantis", "topohub:Abilene", "topozoo/../topozoo/Abilene"]
)
def test_a_name_that_topohub_lacks_is_refused_with_an_example(name):
    with pytest.raises(TcamlabError, match=r"topohub has no .*like topozoo/Abilene"):
        load_topology(name)
