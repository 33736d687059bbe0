"""The manual: its walkthrough runs, and its links lead somewhere."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tcamlab.testbed import run
from tests.support import ROOT

WALKTHROUGH = (ROOT / "docs/walkthrough.md").read_text()


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize(
    "command",
    [
        pytest.param(line, marks=[pytest.mark.mininet] * line.startswith("sudo"))
        for block in blocks(WALKTHROUGH, "sh")
        for line in block.splitlines()
    ],
)
def test_the_walkthrough(command, tmp_path):
    (tmp_path / "failure.toml").write_text(*blocks(WALKTHROUGH, "toml"))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        command.removeprefix("sudo .venv/bin/"),
        shell=True,
        cwd=tmp_path,
        env={**os.environ, "PATH": path},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "──" in done.stdout  # every step prints a table


def test_the_examples_of_the_api(tcamlab_network, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks((ROOT / "docs/api.md").read_text(), "python"):
        exec(block, names)
    names["test_a_ring_survives_a_cut"](tcamlab_network)
    assert names["outcome"].report.exists()


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    pages = sorted(ROOT.glob("docs/*.md"))
    for page in (ROOT / "README.md", *pages):
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    assert [p.name for p in pages if f"docs/{p.name}" not in (ROOT / "README.md").read_text()] == []


def test_the_wheel_would_hold_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {
        ".".join(["tcamlab", *path.parent.relative_to(ROOT).parts])
        for top in ("core", "agent", "controller", "testbed")
        for path in (ROOT / top).rglob("*.*")
        if path.suffix in (".py", ".toml", ".html")
    }
    assert sorted(listed) == sorted([*found, "tcamlab.compiled"])


def test_the_example_scenario_and_policy_run(tmp_path):
    scenario, policy = tmp_path / "example.toml", tmp_path / "thrifty.py"
    scenario.write_text(*blocks((ROOT / "docs/scenarios.md").read_text(), "toml"))
    policy.write_text(*blocks((ROOT / "docs/timeouts.md").read_text(), "python"))
    rows = run(scenario, out=tmp_path / "run", timeouts=policy).rows
    assert [(row["variant"], row["unreachable"]) for row in rows] == [("plain", 0), ("fabric", 0)]
    assert all(row["lost_fraction"] < 0.1 for row in rows)
