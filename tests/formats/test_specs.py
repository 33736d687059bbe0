"""Which reader a `--topo` goes to, and how one that fits none is refused."""

import pytest

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.formats.topologies import load_topology


@pytest.mark.parametrize(
    ("spec", "counts"),
    [("single:1", (1, 1, 0)), ("linear:3,2", (3, 6, 2)), ("leafspine:3,2", (5, 6, 6))],
)
def test_a_shape_takes_its_numbers_in_order(spec, counts):
    topology = load_topology(spec)
    assert tuple(map(len, (topology.switches, topology.hosts, topology.links))) == counts


@pytest.mark.parametrize(
    "spec", ["ring", "ring:", "ring:0", "ring:x", "ring:3,-1", "ring:3,1,1", "ring:50001"]
)
def test_a_shape_with_the_wrong_numbers_is_refused_with_its_form(spec):
    with pytest.raises(TcamlabError, match=r"should be ring:N.*numbers from 1 to 50000"):
        load_topology(spec)


def test_a_number_at_the_limit_is_left_to_the_shape():
    with pytest.raises(TcamlabError, match="s1 would need more than 254 ports"):
        load_topology("single:50000")


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.json", '{"targets": {}}', "a.json is a manifest of p4lang/p4app"),
        ("a.json", '{"language": "p4-16"}', "a.json is a manifest of p4lang/p4app"),
        ("a.json", '{"nodes": [], "links": []}', "written for controllers: give the project's"),
        ("a.json", '{"hosts": {}, "switches": {}, "links": []}', "a.json: it has no switch"),
        ("a.json", '{"hosts": {}, "links": []}', "a.json, line 1: switches is missing"),
        ("nets/a.txt", "", "unknown topology 'nets/a.txt'.*ring:N.*a .json, .graphml, .gml or .py"),
        ("a.csv", "", "unknown topology 'a.csv'"),
    ],
)
def test_a_file_of_another_kind_is_refused_as_what_it_is(tmp_path, monkeypatch, name, text, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "nets").mkdir()
    (tmp_path / name).write_text(text)
    with pytest.raises(TcamlabError, match=cause):
        load_topology(name)


def test_a_misspelt_shape_is_no_topohub_name():
    with pytest.raises(TcamlabError, match="unknown topology 'rign:4'"):
        load_topology("rign:4")
