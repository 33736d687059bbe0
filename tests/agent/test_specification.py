"""Sections 8 to 17 of P4Runtime 1.5, field by field, on both targets."""

import json
import time

import grpc
import pytest
from finsy.proto import p4r, p4r_grpc

from tcamlab.core.errors import Code, ReadError
from tcamlab.core.p4runtime.pipeline import Pipeline
from tests.agent.test_conformance import Get, Set, many, status
from tests.agent.text_session import FEATURES, entry, host, session, span
from tests.support import own_program, until

pytestmark = pytest.mark.live
DECLARED = own_program("declared")
RATES = "cir: 1 cburst: 1 pir: 1 pburst: 2"
ACL = "table_entry { table_id: $acl priority: 1 }"
FIRST = r'match { field_id: 1 ternary { value: "\1" mask: "\377" } } priority: 3'
GROUP = "packet_replication_engine_entry { multicast_group_entry { %s } }"
SESSION = "packet_replication_engine_entry { clone_session_entry { %s } }"


async def read_errors(s, *texts):
    request = p4r.ReadRequest(device_id=1, entities=map(s.entity, texts))
    with pytest.raises(ReadError) as failure:
        await s.device.read(request)
    assert failure.value.code is Code.UNKNOWN
    return [each and each.code for each in failure.value.results], failure.value.entities


async def test_9_3_1_a_direct_counter_changes_alone(target):
    written = entry("acl", f'priority: 1 metadata: "m" meter_config {{ {RATES} }}', 3)
    async with session(target) as s:
        await s.must("INSERT", written)
        await s.must("MODIFY", entry("acl", "is_default_action: true", 9))
        await s.must("MODIFY", f"direct_counter_entry {{ {ACL} data {{ packet_count: 5 }} }}")
        default = entry("acl", "is_default_action: true")
        await s.write("MODIFY", f"direct_counter_entry {{ {default} data {{ }} }}")
        assert await s.read(entry("acl", "meter_config { }")) == [s.entity(written)]
        [found] = await s.read(f"direct_counter_entry {{ {ACL} }}")
        assert found.direct_counter_entry.data.packet_count == 5
        await s.must("DELETE", ACL)
        assert await s.result(3) == 9


async def test_9_1_7_a_modify_resets_the_meter_and_keeps_the_counter(target):
    async with session(target) as s:
        await s.must("INSERT", entry("acl", f"priority: 1 meter_config {{ {RATES} }}", 3))
        await s.result(3)
        await s.must("MODIFY", entry("acl", "priority: 1", 4))
        [found] = await s.read(entry("acl", "meter_config { } counter_data { }"))
        assert not found.table_entry.HasField("meter_config")
        assert found.table_entry.counter_data.packet_count == 1


async def test_14_a_new_pipeline_has_no_groups_and_a_bad_one_changes_nothing(target):
    group = GROUP % 'multicast_group_id: 3 metadata: "mine" replicas { egress_port: 255 }'
    async with session(target) as s:
        for _ in range(2):
            await s.must("INSERT", group, SESSION % "session_id: 4")
            assert await s.read(GROUP % "") == [s.entity(group)]
            await s.client.set_pipeline(FEATURES)
        program = json.loads(FEATURES.json_text)
        program["actions"][-1]["primitives"].append({"op": "teleport", "parameters": []})
        broken = Pipeline(FEATURES.p4info, json.dumps(program).encode())
        assert await status(s.client.verify_pipeline(broken)) is Code.INVALID_ARGUMENT
        assert await status(s.client.set_pipeline(broken)) is Code.INVALID_ARGUMENT
        assert await s.result(4, 1) == 11


async def test_9_1_4_const_entries_are_read_and_their_counters_and_meters_written(target):
    async with session(target, pipeline=DECLARED) as s:
        assert [await s.result(1, a) for a in (1, 2, 9, 1)] == [4, 5, 6, 4]
        found = [e.table_entry for e in await s.read(entry("fixed", "counter_data { }"))]
        described = [(e.priority, e.is_const, e.counter_data.packet_count) for e in found]
        assert described == [(3, True, 2), (2, True, 1), (1, True, 1)]
        await s.must(
            "MODIFY", entry("fixed", f"{FIRST} counter_data {{ }} meter_config {{ {RATES} }}")
        )
        [first] = await s.read(entry("fixed", f"{FIRST} counter_data {{ }} meter_config {{ }}"))
        assert (
            first.table_entry.counter_data.packet_count,
            first.table_entry.meter_config.pburst,
        ) == (0, 2)
        await s.must("MODIFY", f"direct_meter_entry {{ {entry('fixed', FIRST)} }}")
        refused = [
            await s.write(op, entry("fixed", FIRST, 4)) for op in ("INSERT", "MODIFY", "DELETE")
        ]
        assert refused == [[Code.PERMISSION_DENIED]] * 3
        assert await s.result(1, 1) == 4


@pytest.mark.parametrize("shadow", [False, True])
async def test_9_1_5_preinitialised_entries_are_like_any_others(target, shadow):
    p4info = type(FEATURES.p4info).FromString(FEATURES.p4info.SerializeToString())
    [fixed] = (table for table in p4info.tables if table.preamble.alias == "fixed")
    fixed.is_const_table, fixed.has_initial_entries = False, True
    one, two = (rf'match {{ field_id: 1 exact {{ value: "\{n}" }} }}' for n in (1, 2))
    pipeline = Pipeline(p4info, FEATURES.device_config)
    async with session("embedded" if shadow else target, pipeline=pipeline, shadow=shadow) as s:
        assert await s.read(entry("fixed", "")) == [
            s.entity(entry("fixed", *each)) for each in ((one, 11), (two, 22))
        ]
        assert await s.write("INSERT", entry("fixed", one, 5)) == [Code.ALREADY_EXISTS]
        await s.must("MODIFY", entry("fixed", one, 5))
        await s.must("DELETE", entry("fixed", two))
        assert [await s.result(4, a) for a in (1, 2)] == [5, 0]


async def test_8_3_and_8_4_6_signed_values_and_translated_types(target):
    cell = f"register_entry {{ register_id: {DECLARED.p4info.registers[0].preamble.id} %s }}"
    async with session(target, pipeline=DECLARED) as s:
        [default] = await s.read(entry("open", "is_default_action: true"))
        assert default.table_entry.action.action.params[0].value == b"\xff"
        await s.must("MODIFY", cell % r'index { index: 0 } data { bitstring: "\377\376" }')
        assert (await s.result(3), await s.result(2), len(s.punts[0].payload)) == (254, 255, 10)
        assert int.from_bytes(s.punts[0].metadata[0].value) == 7
        cells = [each.register_entry.data.bitstring for each in await s.read(cell % "")]
        assert cells == [b"\xfe", b"\xfd"]
        too_large, no_number = r'data { bitstring: "\0\200" }', "data { bool: true }"
        assert await s.write("MODIFY", cell % too_large, cell % no_number) == [
            Code.OUT_OF_RANGE,
            Code.INVALID_ARGUMENT,
        ]


async def test_13_3_each_request_of_a_read_has_its_own_status(target):
    absent = entry("acl", span(r"\1", r"\2"))
    bad = {
        "table_entry { table_id: 5 }": Code.NOT_FOUND,
        "": Code.INVALID_ARGUMENT,
        entry("hosts", "time_since_last_hit { }"): Code.INVALID_ARGUMENT,
        entry("hosts", "action { action { action_id: 5 } }"): Code.INVALID_ARGUMENT,
        entry("hosts", "is_default_action: true priority: 1"): Code.INVALID_ARGUMENT,
        entry("acl", "meter_counter_data { }"): Code.UNIMPLEMENTED,
        f"direct_counter_entry {{ {absent} }}": Code.NOT_FOUND,
        f"direct_meter_entry {{ {absent} }}": Code.NOT_FOUND,
        "counter_entry { index { index: 1 } }": Code.INVALID_ARGUMENT,
        "counter_entry { counter_id: $seen index { index: -1 } }": Code.INVALID_ARGUMENT,
        "meter_entry { meter_id: $policer index { index: 4 } }": Code.OUT_OF_RANGE,
        "meter_entry { counter_data { } }": Code.UNIMPLEMENTED,
        "extern_entry { extern_type_id: 200 }": Code.UNIMPLEMENTED,
    }
    async with session(target) as s:
        await s.must("INSERT", host(r"\1", 1))
        codes, found = await read_errors(s, *bad, entry("hosts", ""))
        assert dict(zip([*bad, "good"], codes, strict=True)) == {**bad, "good": None}
        assert found == [s.entity(host(r"\1", 1))]


async def test_9_1_6_filters_combine(target):
    ranged = span(r"\5", r"\t")
    written = [entry("acl", f'{ranged} priority: {n} metadata: "{n % 2}"', 1) for n in (1, 2, 3)]
    async with session(target) as s:
        await s.must("INSERT", *written, entry("acl", "priority: 1", 1))
        for wanted, count in {
            ranged: 3,
            f'{ranged} metadata: "1"': 2,
            f'{ranged} priority: 2 metadata: "1"': 0,
            f"{ranged} priority: 2 action {{ action {{ action_id: $police }} }}": 0,
            "priority: 1": 2,
            "controller_metadata: 9": 0,
            "is_default_action: true action { action { action_id: $mark } }": 0,
        }.items():
            assert len(await s.read(entry("acl", wanted))) == count, wanted


async def test_13_replies_fit_a_clients_usual_limit(target):
    async with session(target) as s:
        request = many(s, 600)
        for update in request.updates:
            update.entity.table_entry.metadata = bytes(10_000)
        await s.device.write(request)
        options = [("grpc.enable_http_proxy", 0)]
        async with grpc.aio.insecure_channel(s.device.address, options) as channel:
            asked = p4r.ReadRequest(device_id=1, entities=[s.entity(entry("acl", ""))])
            replies = p4r_grpc.P4RuntimeStub(channel).Read(asked)
            assert sum([len(reply.entities) async for reply in replies]) == 600


async def test_9_fields_that_are_wrong_or_not_supported(target):
    meter = "meter_entry { meter_id: $policer index { index: 0 } %s }"
    unmetered = host(r"\1")
    modifies = {
        entry("acl", "priority: 1 is_const: true", 1): Code.INVALID_ARGUMENT,
        entry("acl", "priority: 1 time_since_last_hit { }", 1): Code.INVALID_ARGUMENT,
        entry("acl", "priority: 1 meter_counter_data { }", 1): Code.UNIMPLEMENTED,
        entry("acl", "priority: 1 counter_data { byte_count: -1 }", 1): Code.INVALID_ARGUMENT,
        entry("acl", "is_default_action: true idle_timeout_ns: 1", 1): Code.INVALID_ARGUMENT,
        entry("acl", "priority: 1 action { action_profile_member_id: 1 }"): Code.INVALID_ARGUMENT,
        meter % f"config {{ {RATES} eburst: 1 }}": Code.INVALID_ARGUMENT,
        meter % "config { cir: 2 pir: 1 }": Code.INVALID_ARGUMENT,
        meter % "counter_data { }": Code.UNIMPLEMENTED,
        "meter_entry { }": Code.INVALID_ARGUMENT,
        "direct_meter_entry { table_entry { table_id: $acl priority: 2 } }": Code.NOT_FOUND,
        "direct_counter_entry { table_entry { table_id: $acl priority: 2 } }": Code.NOT_FOUND,
        f"direct_meter_entry {{ {unmetered} }}": Code.INVALID_ARGUMENT,
        "extern_entry { extern_type_id: 200 }": Code.UNIMPLEMENTED,
    }
    twice = "replicas { egress_port: 1 } replicas { egress_port: 1 }"
    inserts = {
        f"direct_meter_entry {{ {ACL} }}": Code.INVALID_ARGUMENT,
        f"direct_counter_entry {{ {ACL} }}": Code.INVALID_ARGUMENT,
        meter % "": Code.INVALID_ARGUMENT,
        GROUP % "": Code.INVALID_ARGUMENT,
        GROUP % f"multicast_group_id: 1 {twice}": Code.INVALID_ARGUMENT,
        GROUP % "multicast_group_id: 1 replicas { instance: 70000 }": Code.INVALID_ARGUMENT,
        GROUP % "multicast_group_id: 1 replicas { backup_replicas { } }": Code.UNIMPLEMENTED,
        SESSION % "": Code.INVALID_ARGUMENT,
        SESSION % "session_id: 1 class_of_service: 1": Code.UNIMPLEMENTED,
    }
    async with session(target) as s:
        await s.must("INSERT", entry("acl", "priority: 1", 1))
        for op, cases in (("MODIFY", modifies), ("INSERT", inserts)):
            assert dict(zip(cases, await s.write(op, *cases), strict=True)) == cases
        await s.must("DELETE", entry("acl", "priority: 1 action { action { action_id: 5 } }"))


async def test_12_14_15_and_17_the_calls_own_statuses(target):
    async with session(target) as s:
        atomic, device = s.client.write_request(), s.device
        atomic.atomicity = atomic.ROLLBACK_ON_ERROR
        commit, bare = (s.client._pipeline_request(FEATURES, Set.COMMIT) for _ in range(2))
        bare.ClearField("config")
        reconcile = s.client._pipeline_request(FEATURES, Set.RECONCILE_AND_COMMIT)
        calls = [
            (device.write(atomic), Code.UNIMPLEMENTED),
            (device.set_pipeline(commit), Code.INVALID_ARGUMENT),
            (device.set_pipeline(bare), Code.NOT_FOUND),
            (device.set_pipeline(reconcile), Code.UNIMPLEMENTED),
            (device.get_pipeline(Get(device_id=2)), Code.NOT_FOUND),
            (device.get_pipeline(Get(device_id=1, response_type=9)), Code.INVALID_ARGUMENT),
            (device.read(p4r.ReadRequest(device_id=2)), Code.NOT_FOUND),
            (
                device._call(device._p4.Capabilities(p4r.CapabilitiesRequest(device_id=2))),
                Code.NOT_FOUND,
            ),
        ]
        assert [await status(call) for call, _ in calls] == [code for _, code in calls]


async def test_16_notices_are_dated_and_bad_messages_answered(target):
    async with session(target) as s:
        heard = []
        s.client.on_message = heard.append
        await s.must(
            "INSERT", entry("acl", 'priority: 1 metadata: "m" idle_timeout_ns: 300000000', 1)
        )
        twice = [{"metadata_id": 1, "value": b"\1"}] * 2
        for message in (
            {"packet": {"metadata": twice}},
            {"digest_ack": {"digest_id": 5}},
            {"other": {}},
        ):
            s.client.send(p4r.StreamMessageRequest(**message))
        await until(lambda: any(each.HasField("idle_timeout_notification") for each in heard))
        await until(lambda: sum(each.HasField("error") for each in heard) >= 3)
        errors = [
            (m.error.canonical_code, m.error.WhichOneof("details"))
            for m in heard
            if m.HasField("error")
        ]
        assert errors == [(3, "packet_out"), (3, "digest_list_ack"), (12, "other")]
        notice = next(m.idle_timeout_notification for m in heard if not m.HasField("error"))
        assert (notice.table_entry[0].metadata, notice.table_entry[0].priority) == (b"m", 1)
        assert notice.timestamp == pytest.approx(time.time_ns(), abs=60e9)
