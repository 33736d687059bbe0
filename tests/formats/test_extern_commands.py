"""BMv2's commands for multicast, mirrors, meters, counters and the rest, as P4Runtime updates."""

import pytest
from finsy.proto import p4i, p4r

from tcamlab.core.errors import TcamlabError
from tcamlab.core.p4runtime import extras
from tcamlab.core.p4runtime.pipeline import Pipeline
from tests.formats.translated import (
    FEATURES,
    SELECTOR,
    Commands,
    extra_of,
    id_of,
    key_of,
    op_of,
    replication_of,
)
from tests.support import own_program


def assert_steps(*steps):
    """Each step is a command, and then the updates that it must give."""
    run = Commands()
    for line, *expected in steps:
        assert [replication_of(each) for each in run(line)] == expected, line


def test_a_group_is_written_again_whenever_one_of_its_nodes_changes():
    assert_steps(
        ("mc_mgrp_create 1", ("insert", "group 1", [])),
        ("mc_mgrp_create 300", ("insert", "group 300", [])),
        ("mc_node_create 65535 1 511 |",),
        ("mc_node_create 7 3",),
        ("mc_node_create 7 3 4",),
        ("mc_node_associate 300 1", ("modify", "group 300", [(3, 7)])),
        ("mc_node_associate 300 2", ("modify", "group 300", [(3, 7), (4, 7)])),
        ("mc_node_associate 1 0", ("modify", "group 1", [(1, 65535), (511, 65535)])),
        ("mc_node_update 1 5 6", ("modify", "group 300", [(5, 7), (6, 7), (3, 7), (4, 7)])),
        ("mc_node_dissociate 300 2", ("modify", "group 300", [(5, 7), (6, 7)])),
        ("mc_node_associate 300 2", ("modify", "group 300", [(5, 7), (6, 7), (3, 7), (4, 7)])),
        ("mc_node_dissociate 300 1", ("modify", "group 300", [(3, 7), (4, 7)])),
        ("mc_node_destroy 0", ("modify", "group 1", [])),
        ("mc_mgrp_destroy 300", ("delete", "group 300", [])),
        ("mc_node_update 2 9",),
        ("mc_mgrp_create 300", ("insert", "group 300", [])),
    )


def test_a_mirror_is_added_changed_and_deleted():
    assert_steps(
        ("mirroring_add 5 2", ("insert", "session 5", [(2, 0)])),
        ("mirroring_add 5 3", ("modify", "session 5", [(3, 0)])),
        ("mirroring_delete 5", ("delete", "session 5", [])),
        ("mirroring_add 5 4", ("insert", "session 5", [(4, 0)])),
    )


def test_a_mirror_to_a_group_follows_that_group_alone():
    both = [("modify", name, [(2, 9)]) for name in ("group 300", "session 5")]
    assert_steps(
        ("mirroring_add_mc 4 299", ("insert", "session 4", [])),
        ("mirroring_add_mc 7 301", ("insert", "session 7", [])),
        ("mc_mgrp_create 300", ("insert", "group 300", [])),
        ("mirroring_add_mc 5 300", ("insert", "session 5", [])),
        ("mc_node_create 9 2",),
        ("mc_node_associate 300 0", *both),
        ("mirroring_add_mc 6 300", ("insert", "session 6", [(2, 9)])),
        ("mirroring_add 5 1", ("modify", "session 5", [(1, 0)])),
        ("mc_mgrp_destroy 300", ("delete", "group 300", []), ("modify", "session 6", [])),
    )


def rates_of(entry):
    config = entry.config
    return config.cir, config.cburst, config.pir, config.pburst


@pytest.mark.parametrize(
    ("command", "index"),
    [("meter_array_set_rates policer", None), ("meter_set_rates policer 3", 3)],
)
def test_a_meters_rates_are_given_for_each_microsecond(command, index):
    [update] = Commands()(f"{command} 0.001:10 2.5:20")
    entry = update.entity.meter_entry
    assert (op_of(update), entry.meter_id) == ("modify", id_of(FEATURES, "policer"))
    assert (entry.index.index if entry.HasField("index") else None) == index
    assert rates_of(entry) == (1000, 10, 2_500_000, 20)


@pytest.mark.parametrize(
    ("rates", "rounded", "exact"),
    [
        ("0:1 0.000007:2", (0, 1, 7, 2), None),
        ("0.0000504:1 0.0000996:2", (50, 1, 100, 2), None),
        ("0.0000008:1 0.00001:2", (1, 1, 10, 2), (0.8, 10)),
        ("0.00001:1 0.0000394:2", (10, 1, 39, 2), (10, 39.4)),
    ],
)
def test_a_rate_is_rounded_only_if_that_changes_it_by_a_hundredth_or_less(rates, rounded, exact):
    [update] = Commands()(f"meter_array_set_rates policer {rates}")
    extra = extras.unwrap(update.entity)
    assert (extra and (extra.cir, extra.pir)) == exact
    assert rates_of((extra.rounded() if extra else update).entity.meter_entry) == rounded


def test_a_direct_meters_or_counters_index_is_an_entrys_handle():
    run = Commands()
    run("table_add acl mark a=1 => 1 5", "table_add acl mark a=2 => 1 5")
    run("table_add hosts mark 3 => 1")
    [meter] = (
        each.entity.direct_meter_entry for each in run("meter_set_rates acl_meter 1 1:2 3:4")
    )
    assert (key_of(meter.table_entry), rates_of(meter)) == ({1: (2,)}, (10**6, 2, 3 * 10**6, 4))
    counters = [each.entity.direct_counter_entry for each in run("counter_reset acl_counter")]
    assert [(key_of(each.table_entry), each.HasField("data")) for each in counters] == [
        ({1: (1,)}, True),
        ({1: (2,)}, True),
    ]


def test_a_counter_is_written_at_one_index_or_zeroed_at_all():
    seen, most = id_of(FEATURES, "seen"), 2**63 - 1
    for line, entry in (
        (
            "counter_write seen 0 5 500",
            {"index": {}, "data": {"packet_count": 5, "byte_count": 500}},
        ),
        (
            f"counter_write seen 3 {most} {most}",
            {"index": {"index": 3}, "data": {"packet_count": most, "byte_count": most}},
        ),
        ("counter_reset seen", {"data": {}}),
    ):
        entity = {"counter_entry": {"counter_id": seen, **entry}}
        assert Commands()(line) == [p4r.Update(type="MODIFY", entity=entity)]


@pytest.mark.parametrize(
    ("program", "line", "index", "data"),
    [
        ("selector", "register_write cells 99 0xffffffff", 99, b"\xff" * 4),
        ("selector", "register_reset cells", None, b"\0"),
        ("declared", "register_write cells 1 253", 1, b"\xfd"),
    ],
)
def test_a_register_is_written_at_one_index_or_zeroed_at_all(program, line, index, data):
    [update] = Commands(pipeline := own_program(program))(line)
    entry = update.entity.register_entry
    assert (op_of(update), entry.register_id) == ("modify", id_of(pipeline, "cells"))
    assert (entry.index.index if entry.HasField("index") else None) == index
    assert entry.data.bitstring == data


def members_of(update):
    return [key_of(each) for each in update.entity.value_set_entry.members]


def test_a_value_set_is_written_whole_after_each_change():
    run = Commands(SELECTOR)
    for line, values in (
        ("pvs_add special 0x800", [0x800]),
        ("pvs_add special 7", [0x800, 7]),
        ("pvs_add special 7", [0x800, 7]),
        ("pvs_remove special 9", [0x800, 7]),
        ("pvs_remove special 0x800", [7]),
        ("pvs_clear special", []),
    ):
        [update] = run(line)
        assert members_of(update) == [{1: (each,)} for each in values], line
        assert update.entity.value_set_entry.value_set_id == id_of(SELECTOR, "special")


def test_a_value_is_split_among_a_value_sets_fields_with_the_first_highest():
    p4info = p4i.P4Info.FromString(SELECTOR.p4info.SerializeToString())
    p4info.value_sets[0].match.add(id=2, name="low", bitwidth=4, match_type="EXACT")
    [update] = Commands(Pipeline(p4info, SELECTOR.device_config))("pvs_add special 0x12345")
    assert members_of(update) == [{1: (0x1234,), 2: (5,)}]


@pytest.mark.parametrize(
    ("line", "limits"),
    [
        ("set_queue_rate 100", {"packets_per_s": 100}),
        ("set_queue_rate 0 2 7", {"packets_per_s": 0, "port": 2, "priority": 7}),
        ("set_queue_depth 10 0", {"depth": 10, "port": 0}),
    ],
)
def test_a_queues_limit_is_for_all_ports_and_priorities_unless_they_are_given(line, limits):
    assert [extra_of(each) for each in Commands()(line)] == [limits]


@pytest.mark.parametrize(("width", "flags"), [(16, "true false"), (32, "0 1")])
def test_a_crc_has_its_five_parameters_in_bmv2s_order(width, flags):
    [update] = Commands(SELECTOR)(f"set_crc{width}_parameters calc 0x1021 {2**width - 1} 3 {flags}")
    assert extra_of(update) == {
        "calculation": "calc",
        "width": width,
        "polynomial": 0x1021,
        "initial": 2**width - 1,
        "final": 3,
        "reflect_in": width == 16,
        "reflect_out": width == 32,
    }


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("mc_mgrp_create 1; mc_mgrp_create 1", "multicast group 1 exists"),
        ("mc_mgrp_create 0", "count from 1"),
        ("mc_mgrp_destroy 2", "no command has made a multicast group 2"),
        ("mc_mgrp_create 1; mc_node_associate 1 0", "no command has made a node with handle 0"),
        (f"mc_node_update {2**32 - 1} 1", "no command has made a node"),
        ("mc_node_create 65536 1", "does not fit in 16 bits"),
        ("mc_node_create 0 512", "does not fit in 9 bits"),
        ("mc_node_create 0 1 | 2", "link aggregation groups are not supported"),
        ("mirroring_delete 5", "no command has made a mirroring session 5"),
        ("meter_array_set_rates policer 1 2:1", "a meter's rate is like 0.001:100, not '1'"),
        ("meter_array_set_rates policer fast:1 2:1", "a meter's rate is like"),
        ("meter_array_set_rates policer -0.0000001:1 2:1", "a meter's rate is like"),
        ("meter_array_set_rates policer 1:1 1e9:1", "a meter's rate is like"),
        ("meter_array_set_rates policer 1:1 inf:1", "a meter's rate is like"),
        (f"meter_array_set_rates policer 1:1 1:{2**63}", "does not fit in 63 bits"),
        ("meter_array_set_rates police 1:1 1:1", "unknown meter 'police'"),
        ("counter_write seen 4 1 1", "seen has 4 cells, so no cell 4"),
        ("counter_write seen 5 1 1", "seen has 4 cells, so no cell 5"),
        (f"counter_write seen {2**63} 1 1", "does not fit in 63 bits"),
        (f"counter_write seen 0 {2**63} 1", "does not fit in 63 bits"),
        (f"counter_write seen 0 1 {2**63}", "does not fit in 63 bits"),
        ("counter_write acl_counter 0 1 1", "no command has given .* handle 0"),
        ("set_queue_depth 0", "depth should be greater than or equal to 1"),
        ("set_crc16_parameters calc 1 2 3 true", "a CRC takes POLYNOMIAL"),
        ("set_crc16_parameters calc 1 2 3 true true 4", "a CRC takes POLYNOMIAL"),
        ("set_crc16_parameters calc 0x10000 2 3 true true", "does not fit in 16 bits"),
        ("set_crc32_parameters calc 1 2 3 true perhaps", "reflect_out should be a valid boolean"),
    ],
)
def test_a_broken_command_is_refused_with_its_cause(lines, cause):
    with pytest.raises(TcamlabError, match=cause):
        Commands()(*lines.split("; "))


def test_a_register_takes_no_more_than_its_width():
    with pytest.raises(TcamlabError, match="does not fit in 32 bits"):
        Commands(SELECTOR)(f"register_write cells 0 {2**32}")
