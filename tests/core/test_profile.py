import pytest

from tcamlab.core.errors import TcamlabError
from tcamlab.core.model.cost import TcamModel
from tcamlab.core.model.profile import load_profile, profile_names
from tcamlab.core.rules import Op
from tests.support import nth_rule, profile_file


def test_the_built_in_profiles():
    assert profile_names() == [
        "bcm-1.0",
        "bcm-1.3",
        "hp-5406zl",
        "ideal",
        "intel",
        "pica8-p3290",
        "shadowswitch-hw",
        "software",
        "tofino",
    ]
    sizes = [load_profile(name).tcam.entries for name in profile_names()]
    assert sizes == [896, 1792, 1500, None, 4096, 2000, 4096, None, 147_456]


def test_a_users_profile_extends_a_built_in_one(tmp_path):
    text = 'extends = "intel"\n[tcam]\nentries = 10\n[modify]\nmin_ms.fitted = 7'
    profile = load_profile(profile_file(tmp_path, text))
    assert (profile.name, profile.tcam.entries, profile.tcam.slice_entries) == ("mine", 10, 300)
    assert ("modify.min_ms", 7, "fitted") in profile.constants()
    assert ("tcam.entries", 10, "assumed") in profile.constants()
    assert ("insert.min_ms", 1.17, "published") in profile.constants()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_people_save_them(tmp_path, encoding, newline):
    path = tmp_path / "MINE.TOML"
    text = 'format = 1\ndescription = "Zoë\'s"\n[insert]\nmin_ms = 2.5\n'
    path.write_bytes(text.replace("\n", newline).encode(encoding))
    profile = load_profile(str(path))
    assert (profile.description, profile.insert.min_ms) == ("Zoë's", 2.5)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("[insert]\nmin_sm = 1", "unknown key 'insert.min_sm' (did you mean 'insert.min_ms'?)"),
        ("[inserts]\nmin_ms = 1", "did you mean 'insert'"),
        ("[insert]\nmin_ms = -1", "insert.min_ms should be greater than or equal to 0, not -1"),
        ("[insert]\nmin_ms = nan", "insert.min_ms should be a finite number"),
        ('[insert]\nmin_ms = "1"', "insert.min_ms should be a valid number"),
        ("[insert]\nmin_ms.guessed = 1", "one of: published, fitted, assumed"),
        ('[tcam]\ndisplaces = "up"', "'none', 'lower' or 'higher'"),
        ("insert = 3", "insert should be a table with the keys min_ms"),
        ('extends = "intl"', "did you mean 'intel'"),
        ("[insert\n", "line 2"),
    ],
)
def test_a_broken_file_is_refused_by_key(tmp_path, text, said):
    with pytest.raises(TcamlabError, match=r"mine\.toml") as refusal:
        load_profile(profile_file(tmp_path, text))
    assert said in str(refusal.value)


@pytest.mark.parametrize(
    ("content", "said"),
    [(b"", "format is missing"), (b"format = 2", "format is 2"), (b"#\n# caf\xe9", "line 2")],
)
def test_a_file_of_no_known_format_is_refused(tmp_path, content, said):
    (tmp_path / "p.toml").write_bytes(content)
    with pytest.raises(TcamlabError, match=said):
        load_profile(str(tmp_path / "p.toml"))


def model(profile, priorities):
    return TcamModel(load_profile(profile), [nth_rule(n, p) for n, p in enumerate(priorities)])


def test_broadcom_displaces_every_lower_rule():
    tcam = model("bcm-1.0", [10] * 100 + [20] * 50)
    assert [tcam.displaced(nth_rule(0, p)) for p in (5, 10, 15, 20, 25)] == [0, 0, 100, 100, 150]
    assert tcam.cost(Op.INSERT, nth_rule(0, 15)) == pytest.approx(0.01768)


def test_intel_displaces_one_rule_for_each_slice_of_higher_ones():
    costs = [model("intel", [9] * n).displaced(nth_rule(0, 1)) for n in (299, 300, 599, 600)]
    assert costs == [0, 1, 1, 2]
    assert model("intel", [1] * 900).displaced(nth_rule(0, 9)) == 0


def test_deletes_cheapen_as_the_table_empties():
    tcam = model("bcm-1.3", [1] * 200)
    full = tcam.cost(Op.DELETE, nth_rule(0))
    for number in range(100):
        tcam.apply(Op.DELETE, nth_rule(number))
    assert tcam.cost(Op.DELETE, nth_rule(0)) < full
