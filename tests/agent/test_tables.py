"""The checks that need to see a switch's entries, and what uses an action profile's members."""

import pytest
from finsy.proto import p4r

from tcamlab.agent.hardware.references import Reference
from tcamlab.agent.hardware.tables import Tables, undoing
from tcamlab.core.errors import Code, RpcError
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.rules import INDIRECT, NO_ACTION, Action, Change, Match, Op, Rule
from tests.support import own_program

FEATURES, SELECTOR = own_program("features"), own_program("selector")
HOSTS = "OurIngress.hosts"  # of size 4
SPREAD = SELECTOR.schema.tables["OurIngress.spread"]
CHOOSE = SELECTOR.schema.tables["OurIngress.choose"]
MEMBER, GROUP = (Reference(SPREAD.implementation, kind, 7) for kind in ("member", "group"))
ONE_SHOT = Reference(SPREAD.implementation, "set")


def mark(number):
    return Action("OurIngress.mark", (number,))


def host(number, action=None):
    return FEATURES.schema.rule(HOSTS, {"hdr.data.a": number}, action or mark(1))


def default(action):
    return Rule(HOSTS, Match(), 0, action, is_default=True)


def using(reference, key=1):
    if reference == ONE_SHOT:
        action = p4r.TableAction(action_profile_action_set={})
    else:
        action = p4r.TableAction(**{f"action_profile_{reference.kind}_id": reference.number})
    indirect = Action(INDIRECT, tuple(action.SerializeToString()))
    return SELECTOR.schema.rule(SPREAD.name, {"hdr.data.key": key}, indirect)


def write(tables, op, rule):
    try:
        tables.apply(tables.resolve(Change(op, rule)))
    except RpcError as error:
        return error.code
    return Code.OK


def test_an_insert_needs_a_new_key_and_the_others_an_old_one():
    tables = Tables(FEATURES)
    assert write(tables, Op.INSERT, host(1)) is Code.OK
    assert write(tables, Op.INSERT, host(1, mark(2))) is Code.ALREADY_EXISTS
    assert write(tables, Op.INSERT, default(mark(2))) is Code.ALREADY_EXISTS
    assert write(tables, Op.MODIFY, host(2)) is Code.NOT_FOUND
    assert write(tables, Op.DELETE, host(2)) is Code.NOT_FOUND
    assert list(tables.entries(HOSTS)) == [host(1)]


def test_a_table_holds_what_its_p4info_declares():
    tables = Tables(FEATURES)
    codes = [write(tables, Op.INSERT, host(n)) for n in range(5)]
    assert codes == [Code.OK] * 4 + [Code.RESOURCE_EXHAUSTED]
    assert write(tables, Op.MODIFY, host(0, mark(2))) is Code.OK
    assert write(tables, Op.DELETE, host(0)) is write(tables, Op.INSERT, host(4)) is Code.OK


def test_a_table_of_one_entry_is_full_after_it():
    config = FEATURES.config()
    for table in config.p4info.tables:
        table.size = 1
    tables = Tables(Pipeline.from_config(config))
    assert [write(tables, Op.INSERT, host(n)) for n in (1, 2)] == [Code.OK, Code.RESOURCE_EXHAUSTED]


def test_an_unbounded_table_and_a_copy_hold_more():
    for tables in (Tables(FEATURES, [HOSTS]), Tables(FEATURES).empty_copy()):
        assert [write(tables, Op.INSERT, host(n)) for n in range(9)] == [Code.OK] * 9


def test_a_modify_with_no_action_keeps_an_entrys_and_resets_a_defaults():
    tables, declared = Tables(FEATURES), default(Action("OurIngress.only_default"))
    assert tables.default(HOSTS) == declared
    write(tables, Op.INSERT, host(1, mark(5)))
    write(tables, Op.MODIFY, default(mark(6)))
    assert tables.find(declared) == default(mark(6))
    write(tables, Op.MODIFY, host(1, NO_ACTION)._replace(metadata=b"new"))
    write(tables, Op.MODIFY, default(NO_ACTION))
    assert list(tables.entries(HOSTS)) == [host(1, mark(5))._replace(metadata=b"new")]
    assert tables.default(HOSTS) == declared


def test_a_delete_by_key_resolves_to_the_entry_that_goes():
    tables = Tables(FEATURES)
    write(tables, Op.INSERT, host(1))
    assert tables.resolve(Change(Op.DELETE, host(1, mark(9)))) == Change(Op.DELETE, host(1))


@pytest.mark.parametrize(
    ("change", "opposite"),
    [
        (Change(Op.INSERT, host(2)), Op.DELETE),
        (Change(Op.MODIFY, host(1, mark(2))), Op.MODIFY),
        (Change(Op.DELETE, host(1)), Op.INSERT),
        (Change(Op.MODIFY, default(mark(2))), Op.MODIFY),
    ],
)
def test_any_change_can_be_undone(change, opposite):
    tables = Tables(FEATURES)
    write(tables, Op.INSERT, host(1))
    tables.apply(undo := undoing(change, tables.apply(change)))
    assert undo.op is opposite
    assert list(tables.entries(HOSTS)) == [host(1)]
    assert tables.default(HOSTS) == Tables(FEATURES).default(HOSTS)


@pytest.mark.parametrize(("wanted", "other"), [(MEMBER, GROUP), (GROUP, MEMBER)])
def test_an_entry_may_name_only_a_member_or_group_that_exists(wanted, other):
    tables = Tables(SELECTOR)
    elsewhere = wanted._replace(profile_id=CHOOSE.implementation)
    tables.references.existing |= {other, elsewhere, wanted._replace(number=8)}
    with pytest.raises(RpcError, match=f"NOT_FOUND: there is no {wanted.kind} 7"):
        tables.resolve(Change(Op.INSERT, using(wanted)))
    assert write(tables.empty_copy(), Op.INSERT, using(wanted)) is Code.OK
    tables.references.existing.add(wanted)
    assert write(tables, Op.INSERT, using(wanted)) is Code.OK


def test_a_selector_with_members_of_its_own_takes_no_one_shot_entry():
    tables = Tables(SELECTOR)
    tables.references.existing |= {MEMBER._replace(profile_id=n) for n in (1, 1 << 31)}
    assert write(tables, Op.INSERT, using(ONE_SHOT, 1)) is Code.OK
    tables.references.existing.add(MEMBER)
    assert write(tables, Op.INSERT, using(ONE_SHOT, 2)) is Code.INVALID_ARGUMENT


def test_the_entries_that_use_a_member_or_group_are_counted():
    tables = Tables(SELECTOR)
    tables.references.existing |= {MEMBER, GROUP}
    for op, rule, users in [
        (Op.INSERT, using(MEMBER, 1), [1, 0]),
        (Op.INSERT, using(MEMBER, 2), [2, 0]),
        (Op.MODIFY, using(GROUP, 1), [1, 1]),
        (Op.MODIFY, using(GROUP, 1)._replace(action=NO_ACTION), [1, 1]),
        (Op.DELETE, using(MEMBER, 2), [0, 1]),
        (Op.DELETE, using(GROUP, 1), [0, 0]),
    ]:
        assert write(tables, op, rule) is Code.OK
        assert [tables.references.users[each] for each in (MEMBER, GROUP)] == users


def test_an_entry_with_a_direct_action_uses_nothing():
    tables = Tables(SELECTOR)
    assert write(tables, Op.INSERT, using(MEMBER)._replace(action=mark(1))) is Code.OK
    assert not tables.references.users
