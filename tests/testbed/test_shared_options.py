"""A scenario takes every setting that a network and our controller take, and passes it on."""

import shutil

import pytest

from tcamlab.controller import ControllerOptions
from tcamlab.testbed import Scenario, TcamlabError, run
from tcamlab.testbed.network.options import NetworkOptions
from tcamlab.testbed.runner.lab import Lab
from tests.support import ROOT


def test_a_scenario_lacks_only_what_belongs_to_one_run():
    known = NetworkOptions.model_fields.keys() | ControllerOptions.model_fields.keys()
    assert known - Scenario.model_fields.keys() == {"controller", "seed", "pcap", "trace"}


def test_a_scenarios_settings_reach_its_network_and_its_controller():
    options = Scenario(priority_queues=4, spare_ports=3, queue_size=7, mazu="rr").options(Lab())
    assert (options.priority_queues, options.spare_ports) == (4, 3)
    assert options.controller.model_dump(exclude_unset=True).items() >= {
        ("queue_size", 7),
        ("mazu", ("rr",)),
    }


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("priority_queues = 0", "priority_queues should be greater than or equal to 1"),
        ("queue_size = 0", "queue_size should be greater than or equal to 1"),
        ('includes = "lib"', "includes should be a valid tuple"),
        ('define = ["A"]', "define.*defines"),
    ],
)
def test_a_bad_value_is_refused_as_the_file_is_read(tmp_path, line, reason):
    (path := tmp_path / "bad.toml").write_text(f"format = 1\n{line}\n")
    with pytest.raises(TcamlabError, match=reason):
        Scenario.read(path)


def test_include_folders_are_looked_for_beside_the_scenario(tmp_path):
    (tmp_path / "lib").mkdir()
    (path := tmp_path / "mine.toml").write_text('format = 1\nincludes = ["lib", "elsewhere"]\n')
    assert Scenario.read(path).includes == (str(tmp_path / "lib"), "elsewhere")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("p4c-bm2-ss"), reason="p4c is not on PATH")
def test_a_scenario_compiles_its_program_with_its_includes_and_macros(tmp_path):
    (tmp_path / "lib").mkdir()
    text = (ROOT / "tests/p4/router.p4").read_text().replace("= ask();", "= route(0, PORT);")
    (tmp_path / "lib/body.p4").write_text(text)
    (tmp_path / "main.p4").write_text("#include <body.p4>\n")
    (path := tmp_path / "mine.toml").write_text(
        'format = 1\ntopo = "single:3"\nprogram = "main.p4"\nincludes = ["lib"]\nduration_s = 1\n'
        '[[traffic]]\nsources = ["h1"]\ntargets = ["h2"]\n'
        '[variants.right]\ndefines = ["PORT=2"]\n[variants.wrong]\ndefines = ["PORT=3"]\n'
    )
    assert [row["lost_fraction"] for row in run(path, out=tmp_path / "run").rows] == [0, 1]
