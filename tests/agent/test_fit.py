"""What a switch says of a program that its profile cannot hold, or does not model."""

import pytest

from tcamlab.agent.hardware import fit
from tcamlab.core import program
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.model.profile import load_profile
from tcamlab.core.p4runtime.pipeline import Pipeline
from tests.support import own_program, profile_file

PIPELINE = own_program("pipeline")  # each of its tables is declared with 1,024 entries
ACL, ROUTES, HOPS = (f"OurIngress.{name}" for name in ("acl", "routes", "hops"))


@pytest.fixture
def profile(tmp_path):
    return lambda text: load_profile(profile_file(tmp_path, text))


@pytest.fixture
def tcam(profile):
    """A profile whose entries are 8 bits wide: 4 for a key of acl or routes, and 1 for hops."""
    return lambda size: profile(f"insert.min_ms = 1\n[tcam]\nentry_bits = 8\nentries = {size}")


def test_a_table_is_refused_only_if_not_one_rule_fits(tcam):
    for size in (4, 5):
        fit.check(tcam(size), PIPELINE, [ACL, HOPS])
    fit.check(tcam(1), PIPELINE, [HOPS])
    with pytest.raises(RpcError) as refusal:
        fit.check(tcam(1), PIPELINE, [HOPS, ACL])
    assert refusal.value.code is Code.RESOURCE_EXHAUSTED
    assert refusal.value.message == (
        "profile mine cannot hold OurIngress.acl: its key of 32 bits takes 4 entries, "
        "3 more than the TCAM has"
    )


def test_tables_that_are_declared_too_large_together_get_a_warning(tcam):
    def warnings(size):
        return fit.warnings(tcam(size), PIPELINE, [ACL, HOPS], ())

    assert warnings(5121) == warnings(5120) == []
    assert "they take 1 entries more" in warnings(5119)[0]
    assert warnings(2000) == [
        "profile mine cannot hold these tables at their declared sizes: they take 3,120 entries "
        "more than the TCAM's 2,000 (OurIngress.acl 4,096, OurIngress.hops 1,024)"
    ]


def test_a_cached_table_and_our_own_program_fit_any_tcam(tcam):
    assert fit.warnings(tcam(1024), PIPELINE, [ACL, HOPS], [ACL]) == []
    ours = Pipeline.from_config(program.pipeline().config())  # as a client sends it
    assert fit.warnings(tcam(100), ours, ["tcam", "detours"], ()) == []


@pytest.mark.parametrize("key", ["insert", "exact", "lpm"])
def test_one_table_that_costs_something_is_enough(profile, key):
    assert fit.warnings(profile(f"{key}.min_ms = 1"), PIPELINE, [ACL], ()) == []


def test_a_profile_with_no_cost_for_any_table_names_the_keys_that_it_lacks(profile):
    assert fit.warnings(profile("modify.min_ms = 1"), PIPELINE, [ACL], ()) == [
        "no table is modelled, so writes cost nothing: profile mine has no [exact] or [insert] or "
        f"[lpm] for {ACL}, {ROUTES}, {HOPS}; add that, or use --tcam-table"
    ]
    assert fit.warnings(load_profile("ideal"), PIPELINE, [ACL], ()) == []


def test_a_program_with_no_table_gets_a_warning_unless_the_profile_is_ideal():
    config = PIPELINE.config()
    del config.p4info.tables[:]
    empty = Pipeline.from_config(config)
    assert fit.warnings(load_profile("intel"), empty, (), ()) == [
        "no table is modelled: the program has none that takes entries"
    ]
    assert fit.warnings(load_profile("ideal"), empty, (), ()) == []


def test_early_acknowledgements_are_said_to_have_no_effect_under_a_software_layer():
    assert fit.warnings(load_profile("hp-5406zl"), PIPELINE, [ACL], ()) == []
    assert fit.warnings(load_profile("intel"), PIPELINE, [ACL], [ACL]) == []
    [warning] = fit.warnings(load_profile("hp-5406zl"), PIPELINE, [ACL], [ACL])
    assert warning.startswith("data_plane.* has no effect with --shadow")
