"""Loading a user's program. A script stands in for p4c, so that these run without it."""

import os
import shutil
from pathlib import Path

import pytest
from google.protobuf import json_format, text_format

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.formats.programs import load_program
from tcamlab.testbed.topo.model import CompilerOptions
from tests.formats.translated import FEATURES, ROUTER
from tests.support import ROOT

COMPILED = ROOT / "tests/p4/compiled"
CAT, CP = shutil.which("cat"), shutil.which("cp")
WORKING = f"""
echo "$@" > $SEEN/arguments
{CAT} main.p4 > $SEEN/main
for word; do case $word in -I*) {CAT} ${{word#-I}}/found.p4 >> $SEEN/included;; esac; done
{CP} "{COMPILED}/features.json" out.json
{CP} "{COMPILED}/features.p4info.txtpb" out.p4info.txt
"""
"""It notes what it was given, and its output is features.p4's."""


@pytest.fixture
def built(tmp_path):
    """router.p4's JSON, with no P4Info beside it."""
    return Path(shutil.copy(COMPILED / "router.json", tmp_path / "mine.json"))


@pytest.fixture
def p4c(tmp_path, monkeypatch):
    """Until it is called with a script, there is no p4c on PATH."""
    (folder := tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", str(folder))
    monkeypatch.setenv("SEEN", str(tmp_path))

    def install(script=WORKING):
        (path := folder / "p4c-bm2-ss").write_text(f"#!/bin/sh\n{script}")
        path.chmod(0o755)

    return install


@pytest.fixture
def source(tmp_path):
    (path := tmp_path / "mine.p4").write_text("// a program\n")
    return path


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("mine.p4.p4info.txtpb", f"from_a_later_release: 1\n{ROUTER.p4info}".encode()),
        ("p4info", text_format.MessageToBytes(ROUTER.p4info)),
        (
            "mine_p4info.json",
            b'{"later": 1,' + json_format.MessageToJson(ROUTER.p4info)[1:].encode(),
        ),
        ("mine.p4info.bin", ROUTER.p4info.SerializeToString()),
        ("p4info.binpb", ROUTER.p4info.SerializeToString()),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_p4info_may_be_text_json_or_binary(built, name, data):
    built.with_name(name).write_bytes(data)
    pipeline = load_program(built)
    assert (pipeline.p4info, pipeline.device_config) == (ROUTER.p4info, built.read_bytes())


def test_a_named_p4info_wins_and_then_the_one_with_the_programs_name(built):
    shutil.copy(COMPILED / "features.p4info.txtpb", built.with_name("p4info.txtpb"))
    assert load_program(built, COMPILED / "router.p4info.txtpb").p4info == ROUTER.p4info
    shutil.copy(COMPILED / "router.p4info.txtpb", built.with_name("mine.p4info.txt"))
    assert load_program(built).p4info == ROUTER.p4info


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("other.txt", "", r"there is no mine\.p4info\.txtpb beside .*mine\.json: use --p4info"),
        ("mine.json", "{\n,", r"mine\.json is not valid JSON: .*line 2"),
        ("p4info.txt", "tables {", r"p4info\.txt is not a P4Info"),
        ("p4info.json", '{"tables": 1}', r"p4info\.json is not a P4Info"),
        ("p4info.bin", "not binary", r"p4info\.bin is not a P4Info"),
        ("p4info.txt", "a {" * 5000, r"p4info\.txt is not a P4Info"),
        ("p4info.txt", str(FEATURES.p4info), r"mine\.json: table .* is in the P4Info but not in"),
    ],
    ids=range(7),
)
def test_a_broken_or_missing_part_is_named(built, name, text, cause):
    built.with_name(name).write_text(text)
    with pytest.raises(TcamlabError, match=cause):
        load_program(built)


def test_a_binary_p4info_that_is_missing_is_named(built):
    with pytest.raises(TcamlabError, match=r"gone\.bin.*No such file"):
        load_program(built, built.with_name("gone.bin"))


@pytest.mark.parametrize(("newer_s", "is_used"), [(-100, True), (2, True), (3, False)])
def test_without_p4c_source_gives_way_to_a_build_that_is_not_older(
    built, source, p4c, newer_s, is_used
):
    """A checkout may write the two a moment apart."""
    shutil.copy(COMPILED / "router.p4info.txtpb", built.with_name("p4info.txt"))
    os.utime(built, (1000, 1000))
    os.utime(source, (1000, 1000 + newer_s))
    if is_used:
        assert load_program(source).p4info == ROUTER.p4info
    else:
        with pytest.raises(TcamlabError, match=r"mine\.p4 needs p4c-bm2-ss on PATH"):
            load_program(source)
    p4c()
    assert load_program(source).p4info == FEATURES.p4info


def test_source_that_is_missing_or_has_no_build_is_named(built, source, p4c):
    with pytest.raises(TcamlabError, match="needs p4c-bm2-ss"):
        load_program(source.rename(source.with_name("other.P4")))
    with pytest.raises(TcamlabError, match=r"there is no file .*mine\.p4"):
        load_program(source)


@pytest.mark.parametrize("is_p4_14", [False, True])
def test_p4c_gets_the_macros_the_folders_and_the_language(tmp_path, source, p4c, is_p4_14):
    folders = [tmp_path, tmp_path / "my lib", tmp_path / "$(other)"]
    for number, folder in enumerate(folders):
        folder.mkdir(exist_ok=True)
        (folder / "found.p4").write_text(f"{number} ")
    p4c()
    load_program(
        source, None, CompilerOptions(tuple(folders[1:]), ("A", "B=", "C=f(1, 2)"), is_p4_14)
    )
    *macros, last = (line.strip() for line in (tmp_path / "main").read_text().splitlines())
    assert macros == ["#define A 1", "#define B", "#define C f(1, 2)"]
    assert last.startswith("#include")
    assert (tmp_path / "included").read_text() == "0 1 2 "
    arguments = (tmp_path / "arguments").read_text()
    assert ("--std p4-14" in arguments, str(tmp_path) in arguments) == (is_p4_14, False)


@pytest.mark.parametrize(
    ("compiling", "cause"),
    [
        (CompilerOptions(defines=("1A",)), "-D takes NAME or NAME=VALUE, not '1A'"),
        (CompilerOptions(defines=("A=1\n2",)), "-D takes NAME or NAME=VALUE"),
        (
            CompilerOptions(includes=(Path("no such"),)),
            "there is no folder no such to include from",
        ),
    ],
)
def test_a_bad_macro_or_folder_is_refused(source, p4c, compiling, cause):
    p4c()
    with pytest.raises(TcamlabError, match=cause):
        load_program(source, None, compiling)


@pytest.mark.parametrize(
    ("script", "said"),
    [
        ('echo "a warning\n${1#-I}/a.p4(3): error: no\nerror: more" >&2', "{}/a.p4(3): error: no"),
        ('echo "\nout of memory\nsorry" >&2', "out of memory"),
        ("echo chatter", "status 3"),
    ],
)
def test_p4cs_first_error_is_given_with_the_users_own_paths(tmp_path, source, p4c, script, said):
    p4c(f"{script}\nexit 3")
    with pytest.raises(TcamlabError) as refusal:
        load_program(source)
    assert str(refusal.value) == f"p4c: {said.format(tmp_path)}"
