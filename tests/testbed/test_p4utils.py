"""p4-utils projects, and the tutorials' other ways."""

import json
import shutil
import sys

import pytest

from tcamlab.controller import Port
from tcamlab.core.errors import TcamlabError
from tcamlab.testbed import Testbed
from tcamlab.testbed.formats.topologies import load_topology
from tests.support import ROOT, TCAMLAB, as_people_save, assert_refused, isolated, tcamlab

COMPILED = ROOT / "tests/p4/compiled"
needs_p4c = pytest.mark.skipif(not shutil.which("p4c-bm2-ss"), reason="p4c is not on PATH")
ROUTES = {
    "s1": "table_add routes route 10.0.1.1/32 => 00:00:0a:00:01:01 1\n"
    "table_add routes route 10.0.2.7/24 => 0 3  // host bits are let pass\n",
    "s2": "# s2\ntable_add OurIngress.routes route 10.0.2.2/32 => 0:0:a:0:2:2 1\n"
    "table_set_default routes route 0 2\n",
}


def project(folder, strategy="mixed", **more):
    for name in ("router.json", "router.p4info.txtpb"):
        shutil.copy(COMPILED / name, folder)
    for name, text in ROUTES.items():
        (folder / f"{name}.txt").write_text(text)
    topology = {
        "assignment_strategy": strategy,
        "links": [["s1", "s2", {"delay": "2ms"}], ["h2", "s2"], ["h10", "s1"], ["h1", "s1"]],
        "hosts": {"h1": {}, "h2": {}, "h10": {}},
        "switches": {
            "s2": {"cli_input": "s2.txt"},
            "s1": {"cli_input": "s1.txt", "cpu_port": True},
        },
    }
    document = {"p4_src": "router.json", "cli": True, "topology": topology, **more}
    (path := folder / "p4app.json").write_text(json.dumps(document, indent=1))
    return path


@pytest.mark.parametrize(
    ("strategy", "address", "gateway", "neighbours"),
    [
        ("l2", "10.0.0.10/16", None, {"10.0.0.1", "10.0.0.2"}),
        ("mixed", "10.0.1.10/24", "10.0.1.254", {"10.0.1.1", "10.0.1.254"}),
        ("l3", "10.1.10.2/24", "10.1.10.1", {"10.1.10.1"}),
        (None, "10.0.0.3/8", None, {"10.0.0.1", "10.0.0.2"}),
    ],
)
def test_addresses_and_ports_follow_p4_utils(tmp_path, strategy, address, gateway, neighbours):
    topology = load_topology(str(project(tmp_path, strategy)))
    host = topology.hosts["h10"]
    assert (host.cidr, host.gateway, set(dict(host.neighbours))) == (address, gateway, neighbours)
    assert (host.port, topology.links[0][:2]) == (Port("s1", 2), (Port("s1", 3), Port("s2", 2)))
    assert (topology.switches, topology.cpu_interfaces) == ({"s1": 1, "s2": 2}, [Port("s1", 4)])
    if strategy:
        packed = bytes(map(int, host.ip.split("."))).hex(":")
        assert (host.mac, topology.port_macs[host.port]) == (f"00:00:{packed}", f"00:01:{packed}")


def test_a_links_own_options_win_over_the_defaults(tmp_path):
    document = json.loads((path := project(tmp_path)).read_text())
    document["topology"]["default"] = {"delay": "9ms"}
    path.write_text(json.dumps(document))
    topology = load_topology(str(path))
    assert (topology.links[0].shape.delay_ms, topology.hosts["h1"].shape.delay_ms) == (2, 9)


def test_it_runs_on_the_virtual_clock_however_its_files_are_saved(tmp_path):
    path = project(tmp_path)
    for commands, app in zip(
        as_people_save(ROUTES["s1"]), as_people_save(path.read_text()), strict=True
    ):
        (tmp_path / "s1.txt").write_bytes(commands)
        path.write_bytes(app)
        with Testbed(topo=str(path)) as net:
            assert net.ping("h1", "h2") == pytest.approx(4, abs=0.2)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"mixed"', '"l4"', r"line 5: topology.assignment_strategy should be 'l2'"),
        ('"cli_input": "s2', '"cli_imput": "s2', "line 34: unknown key .* did you mean"),
        ('"h10",', '"h11",', r"line 18: topology.links\[2\]: unknown node 'h11'"),
        ('"2ms"', '"soon"', r"line 7: topology.links\[0\]: a delay is"),
        ('"topology"', '"language": "p4-16", "targets"', "manifest of p4lang/p4app"),
    ],
)
def test_a_broken_key_is_named_with_its_line(tmp_path, old, new, cause):
    path = project(tmp_path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(TcamlabError, match=f"p4app.json.*{cause}".replace(" did", ".*did")):
        load_topology(str(path))


def test_describing_a_project_runs_and_writes_nothing(tmp_path):
    path = project(tmp_path, exec_scripts=[{"cmd": "touch ran"}], comment="mine")
    before = set(tmp_path.iterdir())
    done = tcamlab("topo", path, "--json", cwd=tmp_path)
    assert json.loads(done.stdout)["hosts"] == 3
    assert "comment is an unknown key" in done.stderr
    assert set(tmp_path.iterdir()) == before


CONTROLLER = """
import asyncio, json, socket, struct, finsy

node = {n["id"]: n for n in json.load(open("topology.json"))["nodes"]}["s1"]
assert "pipelines" in json.load(open(node["json_path"]))
with socket.create_connection(("127.0.0.1", node["thrift_port"])) as thrift:
    thrift.send(b"hello")
    assert b"not Thrift" in thrift.recv(1000)

async def main():
    options = finsy.SwitchOptions(device_id=node["device_id"])
    async with finsy.Switch("s1", f"127.0.0.1:{node['grpc_port']}", options) as switch:
        match = finsy.P4TableMatch(to="10.9.0.0/16")
        action = finsy.P4TableAction("route", mac=0, port=node["cpu_port_num"])
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(3)) as cpu:
            cpu.bind((node["cpu_ctl_intf"], 0))
            await switch.insert([finsy.P4TableEntry("routes", match=match, action=action)])
            open("heard", "w").write(socket.inet_ntoa(cpu.recv(2000)[30:34]))

asyncio.run(main())
"""


@pytest.mark.mininet
def test_it_runs_live_with_its_scripts(target, tmp_path):
    (tmp_path / "mine.py").write_text(CONTROLLER)
    (tmp_path / "old.py").write_text("from p4utils.utils.sswitch_thrift_API import *")
    scripts = [f"sudo {sys.executable} mine.py &", "python old.py", "echo oh dear; exit 3"]
    path = project(tmp_path, exec_scripts=[{"cmd": each} for each in scripts])
    commands = "h1 ping -c1 h2; h1 ping -c1 -W0.3 10.9.1.1 >/dev/null || true"
    done = isolated(*TCAMLAB, "run", "--topo", path, "--target", target, "--exec", commands)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "127.0.0.1:9560" in done.stdout
    assert (tmp_path / "heard").read_text() == "10.9.1.1"
    assert "`python old.py` is not started. tcamlab's switches speak P4Runtime" in done.stderr
    assert "exited with status 3; its output ends: oh dear" in done.stderr


def test_the_tutorials_older_format_and_their_command_files(tmp_path):
    for name, text in ROUTES.items():
        (tmp_path / f"{name}.txt").write_text(text)
    document = {
        "hosts": ["h1", "h2", "h3"],
        "switches": {name: {"cli_input": f"{name}.txt"} for name in ROUTES},
        "links": [["s2", "s1"], ["h3", "s1"], ["s2", "h2"], ["h1", "s1"]],
    }
    (path := tmp_path / "topology.json").write_text(json.dumps(document))
    with Testbed(topo=str(path), program=COMPILED / "router.json") as net:
        assert net.hosts == {"h1": "10.0.1.1", "h2": "10.0.2.2", "h3": "10.0.1.3"}
        assert net.ping("h1", "h2")


def test_a_tcam_table_need_be_in_only_some_switches(tmp_path):
    switches = {
        f"s{n}": {"program": str(COMPILED / f"{name}.json")}
        for n, name in enumerate(("router", "pipeline"), 1)
    }
    (path := tmp_path / "topology.json").write_text(
        json.dumps({"hosts": {}, "switches": switches, "links": []})
    )
    with Testbed(topo=str(path), tcam_tables=["hops"], device_ids=7) as net:
        assert net.switches == {"s1": 7, "s2": 7}
    with pytest.raises(TcamlabError, match="--tcam-table: unknown table 'hopz'"):
        Testbed(topo=str(path), tcam_tables=["hopz"]).__enter__()


@pytest.mark.parametrize("name", ["router_p4info.txt", "p4info.txt", "router_p4rt.txt"])
def test_a_p4info_is_found_under_its_other_names(tmp_path, name):
    shutil.copy(COMPILED / "router.json", tmp_path)
    shutil.copy(COMPILED / "router.p4info.txtpb", tmp_path / name)
    with Testbed(program=tmp_path / "router.json") as net:
        assert net.rules("s1") == []


@pytest.mark.slow
@needs_p4c
def test_source_compiles_with_includes_and_macros_whatever_its_folder_is_called(tmp_path):
    (folder := tmp_path / "my $(touch x) 'folder'" / "lib one").mkdir(parents=True)
    text = (ROOT / "tests/p4/router.p4").read_text().replace("= ask();", "= DEFAULT;")
    (folder / "body.p4").write_text(text)
    (folder.parent / "near.p4").write_text("#include <body.p4>\n")
    (source := folder.parent / "my program.p4").write_text('#include "near.p4"\n')
    with Testbed(
        topo="single:2", program=source, includes=[folder], defines=["DEFAULT=route(0, 2)"]
    ) as net:
        assert net.ping("h1", "h2") is None  # it arrives, and its answer goes back out of port 2
    with pytest.raises(TcamlabError, match=r"p4c: .*lib one/body.p4.*DEFAULT"):
        Testbed(program=source, includes=[folder]).__enter__()


def test_another_cpu_port_needs_another_controller():
    with pytest.raises(TcamlabError, match="add --controller none"):
        Testbed(cpu_port=510).__enter__()


@pytest.mark.mininet
def test_a_refused_controller_and_its_user_are_told_why(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import grpc\nfrom finsy.proto import p4r, p4r_grpc\n"
        "bid = p4r.StreamMessageRequest(arbitration={'device_id': 0, 'election_id': {'low': 1}})\n"
        "stub = p4r_grpc.P4RuntimeStub(grpc.insecure_channel('127.0.0.1:50051'))\n"
        "try: list(stub.StreamChannel(iter([bid])))\n"
        "except grpc.RpcError as error: print('refused:', error.details())\n"
    )
    document = {"hosts": {"h1": {}}, "switches": {"s1": {}}, "links": [["h1", "s1-p1"]]}
    (tmp_path / "topology.json").write_text(json.dumps(document))
    flags = "--topo", "topology.json", "--exec", f"sh {sys.executable} mine.py"
    done = isolated(*TCAMLAB, "run", *flags, cwd=tmp_path)
    assert "This project names no program" in done.stdout
    assert "election id 1: tcamlab's own controller has this switch" in done.stdout
    assert "a controller was refused: tcamlab's own" in done.stderr
    assert "--controller none" in done.stderr


@pytest.mark.mininet
def test_a_broken_command_stops_the_run_before_it_starts(tmp_path):
    path = project(tmp_path)
    (tmp_path / "s2.txt").write_text("\ntable_add routes rout 10.0.0.0/8 => 0 1\n")
    assert_refused(tcamlab("run", "--topo", path), "s2.txt, line 2", "unknown action")
