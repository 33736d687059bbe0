"""Action profiles, digests, value sets, CRCs, registers and cut clones, over real gRPC."""

from collections import Counter

import pytest
from finsy.proto import p4r

from tcamlab.agent.engine.hashes import HASHES, crc
from tcamlab.core.errors import Code, WriteError
from tcamlab.core.p4runtime import extras
from tests.agent.text_session import entry, session
from tests.support import own_program, until

pytestmark = pytest.mark.live
SELECTOR = own_program("selector")


async def through(s, key, flow=0, result=0, copies=1):
    s.punts.clear()
    s.client.packet_out(0, bytes([key]) + flow.to_bytes(2) + result.to_bytes(4) + b"\x2a" * 13)
    await until(lambda: len(s.punts) == copies)
    return int.from_bytes(s.punts[0].payload[3:7])


def mark(value):
    return f'action {{ action_id: $mark params {{ param_id: 1 value: "\\{value:o}" }} }}'


def member(profile, number, value):
    return f"action_profile_member {{ action_profile_id: ${profile} member_id: {number} {mark(value)} }}"  # noqa: E501


def group(number, **weights):
    members = (f"members {{ member_id: {name[1:]} weight: {w} }}" for name, w in weights.items())
    body = f"action_profile_id: $ways group_id: {number} {' '.join(members)}"
    return f"action_profile_group {{ {body} }}"


def spread(key, action):
    return entry("spread", f'match {{ field_id: 1 exact {{ value: "\\{key:o}" }} }} action {{ {action} }}')  # fmt: skip  # noqa: E501


def one_shot(*pairs):
    actions = (f"action_profile_actions {{ {mark(value)} weight: {w} }}" for value, w in pairs)
    return f"action_profile_action_set {{ {' '.join(actions)} }}"


def by_hash(choices, flows):
    return [choices[HASHES["crc16"](flow.to_bytes(2)) % len(choices)] for flow in flows]


async def test_members_and_groups_steer_packets_and_read_back(target):
    async with session(target, pipeline=SELECTOR) as s:
        written = [
            member("members", 3, 7),
            entry("choose", 'match { field_id: 1 ternary { value: "\\1" mask: "\\377" } } priority: 1 action { action_profile_member_id: 3 }'),  # noqa: E501
            *(member("ways", n, 10 * n) for n in (1, 2, 3)),
            group(1, m1=1, m2=2, m3=1),
            spread(2, "action_profile_group_id: 1"),
        ]  # fmt: skip
        await s.must("INSERT", *written)
        assert await through(s, 1) == 7
        flows = range(24)
        assert [await through(s, 2, f) for f in flows] == by_hash([10, 20, 30, 20], flows)
        assert await s.read("table_entry { }") == [s.entity(written[1]), s.entity(written[6])]
        assert await s.read("action_profile_group { }") == [s.entity(written[5])]
        assert len(await s.read("action_profile_member { action_profile_id: $ways }")) == 3

        await s.must("MODIFY", member("members", 3, 8), group(1, m3=1))
        assert [await through(s, key, 5) for key in (1, 2)] == [8, 30]
        assert await s.write("DELETE", written[0], written[4], written[5], written[2]) == [
            *[Code.FAILED_PRECONDITION] * 3,
            Code.OK,
        ]
        assert await s.write(
            "INSERT",
            spread(3, "action_profile_group_id: 9"),
            spread(3, one_shot((1, 1))),
            group(2, m1=1),
            group(2, m2=0),
        ) == [Code.NOT_FOUND, Code.INVALID_ARGUMENT, Code.NOT_FOUND, Code.INVALID_ARGUMENT]
        await s.must("DELETE", written[6], written[5], written[4])
        assert (await s.device.stats())["target_errors"] == 0


async def test_one_shot_entries_spread_by_weight(target):
    async with session(target, pipeline=SELECTOR) as s:
        await s.must("INSERT", written := spread(2, one_shot((5, 3), (6, 1))))
        flows = range(24)
        assert [await through(s, 2, f) for f in flows] == by_hash([5, 5, 5, 6], flows)
        assert await s.read("table_entry { }") == [s.entity(written)]
        await s.must("MODIFY", spread(2, one_shot((9, 1))))
        assert await through(s, 2) == 9
        assert await s.write("INSERT", member("ways", 1, 1)) == [Code.INVALID_ARGUMENT]
        await s.must("DELETE", written)
        assert await through(s, 2) == 0


async def test_digests_are_gathered_and_not_repeated_until_acknowledged(target):
    async with session(target, pipeline=SELECTOR) as s:
        lists = []
        s.client.on_digest = lambda message: lists.append(message.digest)
        if target == "embedded":  # BMv2 may still have this one on its way when they are asked for
            await through(s, 100, 1)  # nobody has asked for them yet
        config = "max_list_size: 2 max_timeout_ns: 60000000000 ack_timeout_ns: 60000000000"
        await s.must(
            "INSERT", written := f"digest_entry {{ digest_id: $seen_t config {{ {config} }} }}"
        )
        assert await s.read("digest_entry { }") == [s.entity(written)]
        for flow in (7, 7, 300, 7, 300, 8, 9):
            await through(s, 100, flow)
        await until(lambda: len(lists) == 2)
        ack = p4r.DigestListAck(digest_id=lists[0].digest_id, list_id=lists[0].list_id)
        s.client.send(p4r.StreamMessageRequest(digest_ack=ack))
        for flow in (8, 7, 300):
            await through(s, 100, flow)
        await until(lambda: len(lists) == 3)
        flows = [[int.from_bytes(d.struct.members[1].bitstring) for d in x.data] for x in lists]
        assert flows == [[7, 300], [8, 9], [7, 300]]


async def test_registers_are_read_and_written(target):
    async with session(target, pipeline=SELECTOR) as s:
        cell = f"register_entry {{ register_id: {SELECTOR.p4info.registers[0].preamble.id} %s }}"
        await s.must("MODIFY", cell % 'data { bitstring: "\\1" }')
        await s.must("MODIFY", cell % 'index { index: 4 } data { bitstring: "\\1\\0" }')
        await through(s, 103, 99, 77)
        assert [await through(s, 104, index) for index in (3, 4)] == [1, 256]
        values = [int.from_bytes(e.register_entry.data.bitstring) for e in await s.read(cell % "")]
        assert (Counter(values), values[4], values[99]) == ({1: 98, 256: 1, 77: 1}, 256, 77)


async def test_a_value_set_changes_the_parser():
    async with session("embedded", pipeline=SELECTOR) as s:
        members = 'members { match { field_id: 1 exact { value: "\\%o" } } }'
        named = (
            f"value_set_entry {{ value_set_id: {SELECTOR.p4info.value_sets[0].preamble.id} %s }}"
        )
        await s.must("MODIFY", written := named % (members % 5 + members % 6))
        assert [await through(s, 0, flow) for flow in (5, 6, 7)] == [0x2A, 0x2A, 0]
        assert await s.read(named % "") == [s.entity(written)]
        too_many = named % "".join(members % n for n in (1, 2, 3))
        assert await s.write("MODIFY", too_many) == [Code.RESOURCE_EXHAUSTED]


async def test_a_clone_is_cut_to_its_sessions_length():
    async with session("embedded", pipeline=SELECTOR) as s:
        body = "session_id: 5 replicas { egress_port: 255 } packet_length_bytes: 9"
        await s.must(
            "INSERT", f"packet_replication_engine_entry {{ clone_session_entry {{ {body} }} }}"
        )
        await through(s, 102, copies=2)
        assert sorted(len(packet.payload) for packet in s.punts) == [9, 20]


@pytest.mark.parametrize(
    ("parameters", "check"),
    [
        ((16, 0x8005, 0, 0, True, True), 0xBB3D),  # ARC
        ((16, 0x1021, 0xFFFF, 0, False, False), 0x29B1),  # CCITT-FALSE
        ((32, 0x1EDC6F41, 2**32 - 1, 2**32 - 1, True, True), 0xE3069283),  # Castagnoli
    ],
)
def test_crcs_give_their_published_check_values(parameters, check):
    assert crc(*parameters)(b"123456789") == check


async def test_a_custom_crc_is_crc32_until_it_is_set(target):
    async with session(target, pipeline=SELECTOR) as s:
        assert await through(s, 101, 1, 2) == HASHES["crc32"](data := b"\0\1\0\0\0\2")
        values = {"width": 32, "polynomial": 0x1EDC6F41, "initial": 1, "final": 2}
        values |= {"reflect_in": True, "reflect_out": False}
        request = s.client.write_request()
        request.updates.append(extras.wrap(extras.CrcParameters(calculation="calc", **values)))
        if target == "bmv2":
            with pytest.raises(WriteError, match="--target embedded can"):
                await s.device.write(request)
        else:
            await s.device.write(request)
            assert await through(s, 101, 1, 2) == crc(**values)(data)
