"""What P4Runtime asks of a server, over real gRPC, on both targets."""

import asyncio

import grpc
import pytest
from finsy.proto import U128, p4r, p4r_grpc

from tcamlab.core.errors import Code, RpcError
from tests.agent.text_session import (
    FEATURES,
    entry,
    host,
    route,
    session,
    span,
    ternary,
)
from tests.support import own_program, served, until

pytestmark = pytest.mark.live
Set, Get = p4r.SetForwardingPipelineConfigRequest, p4r.GetForwardingPipelineConfigRequest


async def test_every_match_kind_matches_and_reads_back(target):
    async with session(target) as s:
        written = [
            host(r"\5", 1),
            route(r"\n\0\0\0", 8, 2),
            route(r"\n\1\0\0", 16, 3),
            entry(
                "acl",
                span(r"\5", r"\t") + ' priority: 1 metadata: "mine" idle_timeout_ns: 9000000000',
                4,
            ),
            entry(
                "acl",
                r'match { field_id: 1 optional { value: "\7" } }'
                + ternary(r"\1", r"\3")
                + " priority: 2",
                5,
            ),
        ]
        await s.must("INSERT", *written)
        assert [await s.result(1, a) for a in (5, 6)] == [1, 0xDD]
        assert [await s.result(2, address=a) for a in (0x0A020000, 0x0A010001, 1)] == [2, 3, 0]
        assert [await s.result(3, 7, b, a) for b, a in ((9, 0), (10, 0), (9, 5))] == [4, 0, 5]
        everything = await s.read("table_entry { }")
        assert everything[:5] == [s.entity(text) for text in written]
        assert len(everything) == 5 + len(await s.read(entry("fixed", ""))) == 7
        assert await s.result(4, 2) == 22


async def test_each_bad_update_gets_its_status_and_changes_nothing(target):
    bad_inserts = {
        host(r"\1", 2): Code.ALREADY_EXISTS,
        host(r"\0\0\1", 2): Code.ALREADY_EXISTS,
        host(r"\1\0", 2): Code.OUT_OF_RANGE,
        host(r"\2", 2, "priority: 1"): Code.INVALID_ARGUMENT,
        host(r"\2"): Code.INVALID_ARGUMENT,
        host(r"\2", more="action { action { action_id: 5 } }"): Code.INVALID_ARGUMENT,
        host(r"\2", more="action { action { action_id: $mark } }"): Code.INVALID_ARGUMENT,
        host(r"\2", more="action { action { action_id: $only_default } }"): Code.PERMISSION_DENIED,
        entry("hosts", "", 1): Code.INVALID_ARGUMENT,
        entry("hosts", "is_default_action: true", 1): Code.INVALID_ARGUMENT,
        entry("hosts", r'match { field_id: 9 exact { value: "\1" } }', 1): Code.INVALID_ARGUMENT,
        route(r"\n\0\0\1", 8, 1): Code.INVALID_ARGUMENT,
        route(r"\0", 0, 1): Code.INVALID_ARGUMENT,
        entry("acl", ternary(r"\3", r"\1") + " priority: 1", 1): Code.INVALID_ARGUMENT,
        entry("acl", ternary(r"\0", r"\0") + " priority: 1", 1): Code.INVALID_ARGUMENT,
        entry("acl", span(r"\0", r"\377\377") + " priority: 1", 1): Code.INVALID_ARGUMENT,
        entry("acl", "priority: 0", 1): Code.INVALID_ARGUMENT,
        entry("acl", "priority: -4", 1): Code.INVALID_ARGUMENT,
        entry("fixed", r'match { field_id: 1 exact { value: "\7" } }', 1): Code.PERMISSION_DENIED,
        "": Code.INVALID_ARGUMENT,
    }
    async with session(target) as s:
        await s.must("INSERT", host(r"\1", 1))
        before = await s.read("table_entry { }")
        assert (
            dict(zip(bad_inserts, await s.write("INSERT", *bad_inserts), strict=True))
            == bad_inserts
        )
        const_default = entry("routes", "is_default_action: true", 1)
        assert await s.write("MODIFY", host(r"\2", 1), const_default) == [
            Code.NOT_FOUND,
            Code.PERMISSION_DENIED,
        ]
        assert await s.write("DELETE", host(r"\2")) == [Code.NOT_FOUND]
        assert await s.read("table_entry { }") == before
        more = [host(rf"\{n}", 1) for n in range(2, 6)]
        assert await s.write("INSERT", *more) == [Code.OK] * 3 + [Code.RESOURCE_EXHAUSTED]


async def test_modify_keeps_the_action_and_resets_the_default(target):
    async with session(target) as s:
        await s.must("INSERT", host(r"\1", 9))
        await s.must("MODIFY", host(r"\1"), entry("hosts", "is_default_action: true", 8))
        assert [await s.result(1, a) for a in (1, 2)] == [9, 8]
        assert await s.read(entry("hosts", "is_default_action: true")) == [
            s.entity(entry("hosts", "is_default_action: true", 8))
        ]
        await s.must("MODIFY", entry("hosts", "is_default_action: true"))
        assert await s.result(1, 2) == 0xDD


async def test_counters_and_meters(target):
    acl = "table_entry { table_id: $acl priority: 1 }"
    config = "config { cir: 1 cburst: 1 pir: 1 pburst: 2 }"
    async with session(target) as s:
        other = entry("acl", span(r"\5", r"\t") + " priority: 2", 2)
        await s.must("INSERT", entry("acl", "priority: 1", 1), other)
        await s.must(
            "MODIFY",
            "counter_entry { counter_id: $seen index { index: 2 } data { packet_count: 10 } }",
            f"meter_entry {{ meter_id: $policer index {{ index: 1 }} {config} }}",
            f"direct_meter_entry {{ {acl} {config} }}",
        )
        for kind in (3, 3, 5):
            await s.result(kind, 2)
        assert [e.counter_entry.data.packet_count for e in await s.read("counter_entry { }")] == [
            0,
            0,
            11,
            0,
        ]
        [direct] = await s.read(f"direct_counter_entry {{ {acl} }}")
        assert direct.direct_counter_entry.data.packet_count == 2
        [plain], [full] = (
            await s.read(acl),
            await s.read(
                entry(
                    "acl", "priority: 1 counter_data { } meter_config { } time_since_last_hit { }"
                )
            ),
        )
        assert not plain.table_entry.HasField("counter_data")
        assert (
            full.table_entry.counter_data.packet_count,
            full.table_entry.meter_config.pburst,
        ) == (2, 2)
        assert full.table_entry.HasField("time_since_last_hit")
        assert [await s.result(6, 1) for _ in range(6)][-1] == 2  # red
        [meter] = await s.read("meter_entry { meter_id: $policer index { index: 1 } }")
        assert meter.meter_entry.config.pburst == 2
        assert await s.write(
            "INSERT", "counter_entry { counter_id: $seen index { index: 0 } }"
        ) == [Code.INVALID_ARGUMENT]
        assert await s.write(
            "MODIFY", "counter_entry { counter_id: $seen index { index: 4 } data { } }"
        ) == [Code.OUT_OF_RANGE]


async def test_multicast_groups_and_clone_sessions(target):
    replicas = "replicas { egress_port: 255 instance: 1 } replicas { egress_port: 255 instance: 2 }"
    group = f"multicast_group_entry {{ multicast_group_id: 3 {replicas} }}"
    group = f"packet_replication_engine_entry {{ {group} }}"
    clone = (
        f"packet_replication_engine_entry {{ clone_session_entry {{ session_id: 4 {replicas} }} }}"
    )
    async with session(target) as s:
        await s.must("INSERT", group, clone)
        assert await s.result(7, b=3, copies=2) == [(0, 1), (0, 2)]
        assert await s.result(8, b=4, copies=3) == [(0, 0), (0, 1), (0, 2)]
        [found] = await s.read("packet_replication_engine_entry { multicast_group_entry { } }")
        assert len(found.packet_replication_engine_entry.multicast_group_entry.replicas) == 2
        assert await s.write("INSERT", group, clone) == [Code.ALREADY_EXISTS] * 2
        await s.must("DELETE", group, clone)
        assert await s.write("DELETE", group, clone) == [Code.NOT_FOUND] * 2


async def test_ternary_tables_are_the_tcam_and_others_only_by_name(target):
    for named, expected in (((), 1), (("routes",), 2)):
        async with session(target, "intel", tcam_tables=named) as s:
            await s.must(
                "INSERT", host(r"\1", 1), route(r"\n\0\0\0", 8, 1), entry("acl", "priority: 1", 1)
            )
            assert (await s.device.stats())["entries"] == expected


async def test_idle_entries_are_reported_again_and_kept(target):
    async with session(target) as s:
        notices = []
        s.client.on_idle = notices.append
        await s.must("INSERT", entry("acl", "priority: 1 idle_timeout_ns: 20000000", 1))
        await until(lambda: len(notices) >= 2)
        assert len(await s.read(entry("acl", ""))) == 1


async def test_pipelines(target):
    async with session(target) as s:
        await s.must("INSERT", host(r"\1", 1))
        await s.client.verify_pipeline(own_program("router"))
        assert len(await s.read(entry("hosts", ""))) == 1
        for kind, has in {
            Get.ALL: (1, 1),
            Get.COOKIE_ONLY: (0, 0),
            Get.P4INFO_AND_COOKIE: (1, 0),
            Get.DEVICE_CONFIG_AND_COOKIE: (0, 1),
        }.items():
            config = (await s.device.get_pipeline(Get(device_id=1, response_type=kind))).config
            assert (
                config.cookie.cookie,
                config.HasField("p4info"),
                bool(config.p4_device_config),
            ) == (77, *has)
        request = s.client._pipeline_request(FEATURES, Set.VERIFY_AND_SAVE)
        assert await status(s.device.set_pipeline(request)) is Code.UNIMPLEMENTED
        request.action, text = Set.VERIFY_AND_COMMIT, FEATURES.device_config
        request.config.p4_device_config = b"{ broken"
        assert await status(s.device.set_pipeline(request)) is Code.INVALID_ARGUMENT
        assert len(await s.read(entry("hosts", ""))) == 1
        # As older clients wrap it: field 3 of p4.tmp.P4DeviceConfig.
        size = bytes([len(text) & 127 | 128, len(text) >> 7 & 127 | 128, len(text) >> 14])
        request.config.p4_device_config = b"\x08\x01\x1a" + size + text
        await s.device.set_pipeline(request)
        assert (await s.read(entry("hosts", "")), await s.result(4, 1)) == ([], 11)


async def status(call):
    try:
        await call
    except RpcError as error:
        return error.code
    return Code.OK


class Bidder:
    def __init__(self, device, election_id=None, device_id=1):
        self.heard, self.stream = [], device.open_stream(self)
        bid = p4r.MasterArbitrationUpdate(device_id=device_id)
        if election_id is not None:
            bid.election_id.CopyFrom(U128.encode(election_id))
        self.stream.send(p4r.StreamMessageRequest(arbitration=bid))

    def on_message(self, message):
        self.heard.append(next(c for c in Code if c.value[0] == message.arbitration.status.code))

    def on_end(self, error):
        self.heard.append(("end", error.code))

    async def hears(self, *codes):
        await until(lambda: len(self.heard) >= len(codes))
        assert tuple(self.heard) == codes


async def test_arbitration_and_the_order_of_checks(target):
    async with served(target) as device:

        def write(device_id, election_id):
            request = p4r.WriteRequest(device_id=device_id, election_id=U128.encode(election_id))
            return status(device.write(request))

        await Bidder(device).hears(Code.NOT_FOUND)
        await (first := Bidder(device, 5)).hears(Code.OK)
        await (backup := Bidder(device, 3)).hears(Code.ALREADY_EXISTS)
        await Bidder(device, 5).hears(("end", Code.INVALID_ARGUMENT))
        await Bidder(device, 9, device_id=2).hears(("end", Code.NOT_FOUND))
        assert [await write(2, 3), await write(1, 3), await write(1, 5)] == [
            Code.NOT_FOUND,
            Code.PERMISSION_DENIED,
            Code.FAILED_PRECONDITION,
        ]
        first.stream.close()
        await backup.hears(Code.ALREADY_EXISTS, Code.NOT_FOUND)
        assert await write(1, 3) is Code.PERMISSION_DENIED


def many(s, count):
    request = s.client.write_request()
    for priority in range(1, count + 1):
        request.updates.add(
            type="INSERT", entity=s.entity(entry("acl", f"priority: {priority}", 1))
        )
    return request


async def test_a_write_is_whole_for_readers_and_new_primaries_and_if_its_client_goes(target):
    async with session(target, "intel") as s:
        write = asyncio.create_task(s.device.write(many(s, 200)))
        while not (await s.device.stats())["entries"]:
            await asyncio.sleep(0.002)
        write.cancel()
        read = asyncio.create_task(s.read(entry("acl", "counter_data { }")))
        await Bidder(s.device, 9).hears(Code.OK)
        assert (await s.device.stats())["writes_waiting"] == 0
        assert len(await read) == 200  # with counters, so the target has every one too


async def test_errors_of_a_large_batch_fit_the_metadata_that_clients_allow(target):
    async with session(target) as s:
        request = many(s, 1000)
        for update in request.updates:
            update.entity.table_entry.action.action.action_id = 2**32 - 1
        limits = [
            (f"grpc.{name}_metadata_size", 8192 + 100 * 1000) for name in ("max", "absolute_max")
        ]
        async with grpc.aio.insecure_channel(
            s.device.address, [*limits, ("grpc.enable_http_proxy", 0)]
        ) as channel:
            with pytest.raises(
                grpc.aio.AioRpcError, match="1000 of 1000 updates failed"
            ) as failure:
                await p4r_grpc.P4RuntimeStub(channel).Write(request)
        assert failure.value.code() is Code.UNKNOWN
