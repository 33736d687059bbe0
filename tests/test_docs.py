"""The manual: its walkthrough runs, and its links lead somewhere."""

import asyncio
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from benchmarks.figures import ours, papers
from benchmarks.figures.pages import BLOCK, PAGES, Runs, block
from tcamlab.testbed import run
from tests.support import ROOT, running

WALKTHROUGH = (ROOT / "docs/walkthrough.md").read_text()


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        pytest.param(line, marks=[pytest.mark.mininet] if line.startswith("sudo") else [])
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
    for source in blocks((ROOT / "docs/api.md").read_text(), "python"):
        exec(source, names)
    names["test_a_ring_survives_a_cut"](tcamlab_network)
    assert names["outcome"].report.exists()


def anchors(page):
    titles = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", page.read_text(), flags=re.S), re.M)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    pages = sorted(ROOT.glob("docs/*.md"))
    for page in (*ROOT.glob("*.md"), *pages):
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {file}#{anchor}"
    assert [p.name for p in pages if f"docs/{p.name}" not in (ROOT / "README.md").read_text()] == []


FIGURES = dict(found for page in PAGES for found in BLOCK.findall(page.read_text()))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["punts", "shadow_install", "line_setup", "microte"])
def test_a_sample_of_the_figures_is_up_to_date(name, tmp_path):
    assert block(getattr(papers, name), Runs(tmp_path)) == FIGURES[name], "run `make figures`"


def test_every_block_of_figures_is_filled_and_has_its_maker():
    assert all(text and (hasattr(papers, n) or hasattr(ours, n)) for n, text in FIGURES.items())


async def test_the_example_of_steering(tmp_path):
    names = {}
    exec(blocks((ROOT / "docs/apps.md").read_text(), "python")[-1], names)
    async with running("leafspine:2,2", names["WebAside"]()) as network:
        await asyncio.sleep(1)
        tables = network.controller.view.tables
        assert len(tables["s1"].of("WebAside")) == len(tables["s2"].of("WebAside")) == 2
        assert network.control.app_errors() == {}


def test_the_wheel_would_hold_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {
        ".".join(["tcamlab", *path.parent.relative_to(ROOT).parts])
        for top in ("core", "agent", "controller", "testbed", "lockstep")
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
