"""BMv2's commands for tables and action profiles, as P4Runtime updates."""

import pytest

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.formats.commands import Interpreter
from tests.formats.translated import (
    FEATURES,
    ROUTER,
    SELECTOR,
    Commands,
    arguments_of,
    entry_of,
    id_of,
    op_of,
)

TOP = 2**31 - 1


@pytest.mark.parametrize(
    ("word", "value"),
    [
        ("0", 0),
        ("010", 10),
        ("0x1F", 31),
        ("0b101", 5),
        ("1.2.3.4", 0x01020304),
        ("::1:2", 0x10002),
        ("aa:BB:cc:00:01:02", 0xAABBCC000102),
        ("a:b:c:0:1:2", 0x0A0B0C000102),
        (str(2**48 - 1), 2**48 - 1),
    ],
)
def test_a_value_is_a_number_or_an_address(word, value):
    [update] = Commands(ROUTER)(f"table_set_default routes route {word} 511")
    assert entry_of(update) == ("modify", "default", [value, 511])


@pytest.mark.parametrize(
    ("command", "key", "priority"),
    [
        ("hosts mark 255 => 1", {1: (255,)}, 0),
        ("hosts mark a=7 => 1", {1: (7,)}, 0),
        ("routes mark 10.1.2.3 => 1", {1: (0x0A010203, 32)}, 0),
        ("routes mark 10.1.2.3/32 => 1", {1: (0x0A010203, 32)}, 0),
        ("routes mark 10.1.2.3/16 => 1", {1: (0x0A010000, 16)}, 0),
        ("routes mark 0.0.0.0/0 => 1", {}, 0),
        ("acl mark 1 2 3 => 1 0", {1: (1,), 2: (2, 2), 3: (3, 0xFFFFFFFF)}, TOP),
        ("acl mark 1&&&255 2->9 7&&&5 => 1 10", {1: (1,), 2: (2, 9), 3: (5, 5)}, TOP - 10),
        ("acl mark 1&&&0 0->65535 1.0.0.0/8 => 1 1", {3: (1 << 24, 255 << 24)}, TOP - 1),
        (f"acl mark address=3&&&3 hdr.data.a=4 => 1 {TOP}", {1: (4,), 3: (3, 3)}, 1),
    ],
)
def test_table_add_takes_each_kind_of_key_and_the_lower_priority_wins(command, key, priority):
    [update] = Commands()(f"table_add {command}")
    assert entry_of(update) == ("insert", key, [1])
    entry = update.entity.table_entry
    assert (entry.table_id, entry.priority) == (id_of(FEATURES, command.split()[0]), priority)


def test_an_action_with_no_arguments_needs_no_arrow():
    [update] = Commands(ROUTER)("table_add routes ask 10.0.0.0/8")
    assert entry_of(update) == ("insert", {1: (10 << 24, 8)}, [])
    assert update.entity.table_entry.action.action.action_id == id_of(ROUTER, "ask")


def test_each_table_counts_its_handles_from_0_and_other_commands_give_none():
    run, handles = Commands(), []
    for line in (
        "table_add hosts mark 1 => 1",
        "table_add hosts mark 2 => 1",
        "table_add routes mark 1/32 => 1",
        "table_modify hosts mark 0 5",
        "table_add hosts mark 3 => 1",
    ):
        run(line)
        handles.append(run.handle)
    assert handles == [0, 1, 0, None, 2]


def test_a_modify_and_a_timeout_keep_what_the_other_has_set():
    run = Commands()
    run("table_add acl mark a=1 => 1 5", "table_add acl mark a=2 => 2 5")
    for line, arguments, timeout_ns in (
        ("table_modify acl mark 1 => 8", [8], 0),
        ("table_set_timeout acl 1 1500", [8], 1_500_000_000),
        ("table_modify acl mark 1 9", [9], 1_500_000_000),
    ):
        [update] = run(line)
        assert entry_of(update) == ("modify", {1: (2,)}, arguments)
        assert update.entity.table_entry.idle_timeout_ns == timeout_ns


@pytest.mark.parametrize(
    "delete",
    ["table_delete acl 0", "table_delete_match acl a=1 5", "table_delete_match acl a=1 => 5"],
)
def test_a_deleted_entry_gives_up_its_handle_and_its_key(delete):
    [update] = (run := Commands())("table_add acl mark a=1 => 1 5", delete)
    assert entry_of(update) == ("delete", {1: (1,)}, [])
    assert update.entity.table_entry.priority == TOP - 5
    with pytest.raises(TcamlabError, match=r"no command has given OurIngress\.acl an entry with"):
        run("table_delete acl 0")
    assert len(run("table_add acl mark a=1 => 2 5")) == 1


def test_an_entry_that_no_command_made_can_be_deleted_by_its_key():
    assert [entry_of(each) for each in Commands()("table_delete_match hosts 9")] == [
        ("delete", {1: (9,)}, [])
    ]


def test_table_clear_deletes_that_tables_entries_alone():
    run = Commands()
    run("table_add acl mark a=1 => 1 5", "table_add routes mark 1/32 => 1")
    run("table_add hosts mark 1 => 1", "table_add hosts mark 2 => 1")
    assert [entry_of(each) for each in run("table_clear hosts")] == [
        ("delete", {1: (n,)}, []) for n in (1, 2)
    ]
    assert run("table_clear hosts") == []


def test_a_default_is_reset_by_naming_no_action_and_a_const_one_may_be_restated():
    [update] = (run := Commands())("table_reset_default hosts")
    assert entry_of(update) == ("modify", "default", [])
    assert not update.entity.table_entry.HasField("action")
    assert run("table_set_default routes NoAction") == []
    assert len(run("table_set_default hosts only_default")) == 1


def test_a_copy_of_the_handles_goes_on_from_them_and_leaves_them_alone():
    (first := Commands())("table_add hosts mark 1 => 1")
    second = Commands(handles=first.interpreter.handles.copy())
    second("table_delete hosts 0")
    assert len(first("table_delete hosts 0")) == 1


def test_members_and_groups_count_from_0_in_commands_and_from_1_in_p4runtime():
    run, ways = Commands(SELECTOR), id_of(SELECTOR, "ways")
    run("act_prof_create_member members mark 4")
    for handle in range(4):
        [update] = run(f"act_prof_create_member ways mark {50 + handle}")
        member = update.entity.action_profile_member
        assert (op_of(update), member.action_profile_id, run.handle) == ("insert", ways, handle)
        assert (member.member_id, arguments_of(member.action)) == (handle + 1, [50 + handle])
    updates = [*run("act_prof_create_group ways"), *run("act_prof_create_group ways")]
    assert run.handle == 1
    for member in (3, 0):
        updates += run(f"act_prof_add_member_to_group ways {member} 1")
    groups = [(op_of(each), each.entity.action_profile_group) for each in updates]
    assert {group.action_profile_id for _, group in groups} == {ways}
    assert [(op, g.group_id, [(m.member_id, m.weight) for m in g.members]) for op, g in groups] == [
        ("insert", 1, []),
        ("insert", 2, []),
        ("modify", 2, [(4, 1)]),
        ("modify", 2, [(4, 1), (1, 1)]),
    ]


@pytest.mark.parametrize(
    ("line", "key", "member", "group", "priority"),
    [
        ("table_indirect_add spread 7 => 3", (7,), 4, 0, 0),
        ("table_indirect_add_with_group spread 7 => 5", (7,), 0, 6, 0),
        ("table_indirect_add choose 6&&&7 => 0 9", (6, 7), 1, 0, TOP - 9),
    ],
)
def test_an_indirect_entry_names_its_member_or_its_group(line, key, member, group, priority):
    [update] = Commands(SELECTOR)(line)
    assert entry_of(update)[:2] == ("insert", {1: key})
    action = (entry := update.entity.table_entry).action
    assert (action.action_profile_member_id, action.action_profile_group_id) == (member, group)
    assert entry.priority == priority


@pytest.mark.parametrize(
    ("pipeline", "line", "cause"),
    [
        (FEATURES, "table_add hosts mark -1 => 1", "^-1 does not fit in 8 bits"),
        (FEATURES, "table_add hosts mark ² => 1", "is not a number"),
        (FEATURES, f"table_add hosts mark {'9' * 5000} => 1", "is not a number"),
        (FEATURES, "table_add hosts police 1 =>", "unknown action of OurIngress.hosts 'police'"),
        (FEATURES, "table_add hosts mark => 1", "takes 1 keys"),
        (FEATURES, "table_add hosts mark z=1 => 1", "unknown key of OurIngress.hosts 'z'"),
        (
            FEATURES,
            "table_add hosts mark 1 => 1 5",
            "mark takes 1 arguments, and this table no pri",
        ),
        (FEATURES, "table_add acl mark 1 1 => 1 5", "takes 3 keys"),
        (FEATURES, "table_add acl mark a=1 => 1 5 6", "mark takes 1 arguments, then a priority"),
        (FEATURES, f"table_add acl mark a=1 => 1 {TOP + 1}", "does not fit in 31 bits"),
        (FEATURES, "table_add acl mark a=1&&&1 => 1 5", "its mask is all ones or 0"),
        (FEATURES, "table_add acl mark b=1&&&1 => 1 5", "takes LOW->HIGH, not 1&&&1"),
        (FEATURES, "table_add acl mark address=1->2 => 1 5", "takes VALUE&&&MASK, not 1->2"),
        (FEATURES, "table_add routes mark 1&&&1 => 1", "takes VALUE/LENGTH, not 1&&&1"),
        (FEATURES, "table_set_default hosts mark 1 2", "takes 1 arguments, and no more"),
        (FEATURES, "table_set_default routes mark 1", "const"),
        (FEATURES, "table_delete_match acl", "takes 3 keys"),
        (FEATURES, f"table_delete hosts {2**32 - 1}", "no command has given"),
        (FEATURES, f"table_set_timeout acl 0 {2**32}", "does not fit in 32 bits"),
        (FEATURES, "table_delete hosts", "^usage: table_delete TABLE HANDLE$"),
        (FEATURES, "table_modify", r"^usage: table_modify TABLE ACTION HANDLE ARGUMENTS\.\.\.$"),
        (FEATURES, "set_queue_depth", r"^usage: set_queue_depth PACKETS \[PORT] \[PRIORITY]$"),
        (SELECTOR, "act_prof_create_group way", "unknown action profile 'way'"),
        (SELECTOR, "act_prof_add_member_to_group ways 0 0", "no command has made a group 0"),
        (SELECTOR, "table_indirect_add spread 1 =>", "'' is not a number"),
        (SELECTOR, f"table_indirect_add spread 1 => {2**31}", "does not fit in 31 bits"),
    ],
    ids=lambda each: each[:40] if isinstance(each, str) else "",
)
def test_a_broken_command_is_refused_with_its_cause(pipeline, line, cause):
    with pytest.raises(TcamlabError, match=cause):
        Commands(pipeline)(line)


def test_a_file_passes_over_remarks_and_queries_and_warns_of_a_repeated_entry(tmp_path, caplog):
    (path := tmp_path / "s1.txt").write_text(
        "# table_add hosts mark 9 => 9\n"
        "table_add hosts mark 1=>10 // the first\n"
        "table_dump hosts\n"
        "\n"
        "  table_add hosts mark 1 => 10\n"
        "table_add\thosts mark 2 => 20 # the second\n"
        "mc_dump\n"
    )
    assert [(where, entry_of(update)) for where, update in Interpreter(FEATURES).read(path)] == [
        (f"{path}, line 2", ("insert", {1: (1,)}, [10])),
        (f"{path}, line 6", ("insert", {1: (2,)}, [20])),
    ]
    [warning] = caplog.messages
    assert warning.startswith(f"warning: {path}, line 5: OurIngress.hosts has an entry with this")


@pytest.mark.parametrize("argument", [1, 3])
def test_the_same_key_with_another_action_is_an_error(tmp_path, argument):
    (path := tmp_path / "s1.txt").write_text(
        f"table_add hosts mark 1 => 2\ntable_add hosts mark 1 => {argument}\n"
    )
    with pytest.raises(TcamlabError, match=r"line 2: .*already, with handle 0"):
        Interpreter(FEATURES).read(path)
