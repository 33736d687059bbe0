"""The keys of a profile: what each allows, what leaving it out means, and derived profiles."""

import math
from random import Random
from statistics import fmean, stdev

import pytest

from tcamlab.core.errors import TcamlabError
from tcamlab.core.model.profile import DataPlane, Profile, Variation, load_profile
from tests.support import profile_file


def with_key(key, value):
    for name in reversed(key.split(".")):
        value = {name: value}
    return Profile.check({"name": "mine", **value}, "mine")


def flat(values, prefix=""):
    for name, value in values.items():
        if isinstance(value, dict):
            yield from flat(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def test_a_key_that_is_left_out_costs_nothing_and_limits_nothing(tmp_path):
    profile = load_profile(profile_file(tmp_path, "[punt.classes.arp]"))
    assert {key: value for key, value in flat(profile.model_dump()) if value} == {
        "name": "mine",
        "tcam.displaces": "none",
        "tcam.slice_entries": 1,
        "write.packet_outs": "pass",
        "data_plane.order": "kept",
        "punt.burst": 1,
        "punt.classes.arp.burst": 1,
        "software.entries": 250_000,
    }
    assert profile.constants() == []


@pytest.mark.parametrize(
    ("key", "allowed", "refused"),
    [
        ("insert.min_ms", [0, 60_000], [-0.1, 60_000.1]),
        ("insert.base_ms", [-60_000, 60_000], [-60_000.1, 60_000.1]),
        ("tcam.entries", [1], [0, 2.0]),
        ("punt.packets_per_s", [0.01], [0]),
        ("punt.classes.mine.ether_type", [0x600, 0xFFFF], [0x5FF, 0x10000]),
        ("variation.hiccup_chance", [0, 1], [-0.1, 1.1]),
        ("variation.spread", [0, 3], [-0.1, 3.1]),
    ],
)
def test_a_constant_is_a_number_within_its_range(key, allowed, refused):
    for value in allowed:
        assert dict(flat(with_key(key, value).model_dump()))[key] == value
    for value in (*refused, str(allowed[0]), True):
        with pytest.raises(TcamlabError, match=f"{key} should be"):
            with_key(key, value)


def test_the_names_arp_and_lldp_imply_an_ether_type_unless_one_is_given():
    classes = {"ARP": {}, "lldp": {}, "arp": {"ether_type": 0x8035}}
    found = with_key("punt.classes", classes).punt.by_ether_type()
    assert found == {0x0806: "ARP", 0x88CC: "lldp", 0x8035: "arp"}


@pytest.mark.parametrize("names", [("arp", "ARP"), ("ARP", "arp")])
def test_two_classes_cannot_share_an_ether_type(names):
    with pytest.raises(TcamlabError, match="two classes have ether_type 0x0806"):
        with_key("punt.classes", {name: {} for name in names})


def test_either_delay_makes_a_data_plane_trail():
    planes = DataPlane(order="any"), DataPlane(lag_ms=1), DataPlane(per_rule_ms=1)
    assert [each.trails for each in planes] == [False, True, True]


def test_the_spread_is_the_sigma_of_a_log_normal_factor():
    rng = Random(1)
    assert Variation().factor(rng) == 1
    logs = [math.log(Variation(spread=0.5).factor(rng)) for _ in range(2000)]
    assert (fmean(logs), stdev(logs)) == pytest.approx((0, 0.5), abs=0.04)


def test_a_profile_for_one_width_of_key_counts_rules():
    tofino = load_profile("tofino")
    assert tofino.for_key(289).tcam.entries == 21_065
    assert tofino.for_key(289).for_key(289) == tofino.for_key(289)
    assert tofino.with_entries(10).for_key(289).tcam.entries == 10
    assert load_profile("ideal").for_key(289).tcam.entries is None


def test_behind_a_software_layer_a_switch_is_large_quick_and_honest():
    seen = load_profile("hp-5406zl").behind_software()
    assert (seen.tcam.entries, seen.insert.seconds(1000)) == (250_000, 0.00005)
    assert not seen.data_plane.trails


def test_a_software_layer_pays_for_no_request_and_is_told_no_lie():
    write = load_profile("tofino").under_software().write
    assert (write.request_ms, write.other_ms) == (0, 0.0566)
    assert not load_profile("hp-5406zl").under_software().data_plane.trails


@pytest.mark.parametrize(
    ("name", "key", "factor", "value"),
    [
        ("bcm-1.0", "insert.min_ms", "2", 6.24),
        ("bcm-1.3", "insert.base_ms", "0.5", -0.75),
        ("bcm-1.0", "tcam.first_group", "1.25", 14),
        ("bcm-1.0", "tcam.entries", "0.0001", 1),
        ("tofino", "punt.classes.arp.queue", "3", 3000),
    ],
)
def test_a_name_can_scale_one_constant_and_a_count_stays_whole(name, key, factor, value):
    plain = dict(flat(load_profile(name).model_dump()))
    scaled = dict(flat(load_profile(f"{name}@{key}*{factor}").model_dump()))
    assert scaled == {**plain, key: value}


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("intel@insert.min*2", "unknown constant of intel 'insert.min'"),
        ("intel@tcam.displaces*2", "unknown constant of intel 'tcam.displaces'"),
        ("intel@variation.hiccup_chance*11", "intel with variation.hiccup_chance times 11: "),
        ("intle", r"unknown profile 'intle' \(did you mean 'intel'\?\).*, or give a TOML file"),
    ],
)
def test_a_name_that_gives_no_profile_is_refused(name, said):
    with pytest.raises(TcamlabError, match=said):
        load_profile(name)


def test_a_name_is_a_file_if_it_exists_or_looks_like_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plain").write_text("format = 1")
    assert load_profile("plain").name == "plain"
    for missing in ("folder/plain", "other.TOML"):
        with pytest.raises(TcamlabError, match=missing) as refusal:
            load_profile(missing)
        assert "unknown profile" not in str(refusal.value)


def test_a_file_names_itself_and_inherits_all_but_the_description(tmp_path):
    text = 'extends = "tofino"\nname = "lab"\n[punt.classes.arp]\nqueue.published = 5'
    profile = load_profile(profile_file(tmp_path, text))
    assert (profile.name, profile.description) == ("lab", "")
    assert [each for each in profile.constants() if ".arp." in each[0]] == [
        ("punt.classes.arp.packets_per_s", 1000, "assumed"),
        ("punt.classes.arp.queue", 5, "published"),
    ]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("format = 0", "format is 0; this release reads `format = 1`"),
        ("format = 1\n[basis]\nx = 1", "write a basis with its constant"),
        ("format = 1\n[name]\nx = 1", "name should be a valid string"),
        ("format = 1\n[alpha]\nx = 1", "unknown key 'alpha'"),
        ('format = 1\n[punt.classes."a.b"]', "punt.classes.a.b: a name cannot hold a dot"),
        ("format = 1\n[insert]\nmin_ms = {}", "insert.min_ms takes a value"),
        ("format = 1\n[insert]\nmin_ms = {fitted = 1, assumed = 2}", "insert.min_ms takes a value"),
        ("format = 1\n[punt.classes]\narp = 1", "punt.classes.arp should be a table"),
    ],
)
def test_a_file_of_the_wrong_shape_is_refused(tmp_path, text, said):
    (path := tmp_path / "mine.toml").write_text(text)
    with pytest.raises(TcamlabError, match=said):
        load_profile(str(path))
