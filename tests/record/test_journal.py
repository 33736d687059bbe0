"""What a switch puts in the record, field by field, as docs/check.md lists them."""

import asyncio
from contextlib import asynccontextmanager, suppress

import pytest
from finsy.proto import p4r

from tcamlab.core import program
from tcamlab.core.errors import WriteError
from tcamlab.core.rules import Action, Change, Op
from tcamlab.core.rules.expiry import expiring
from tests.record.written import events_in, key_of
from tests.support import (
    bench,
    deletes,
    failing,
    inserts,
    now,
    nth_frame,
    nth_rule,
    own_program,
    profile_file,
    until,
)

COSTS = """
[tcam]
displaces = "lower"
poll_ms_per_entry = 1.2345
[insert]
base_ms = 2
per_rule_ms = 0.125
[delete]
min_ms = 3
[write]
request_ms = 10
other_ms = 4
"""


@asynccontextmanager
async def recorded(folder, profile=COSTS, **options):
    """A switch whose time has run for a while. Once it stops, `events` gives its own of a kind."""

    def events(*kinds):
        found = events_in(folder / "trace" / "events-network.jsonl")
        return [e for e in found if e["event"] in kinds and "switch" in e]

    async with bench(profile_file(folder, profile), trace=folder / "trace", **options) as switch:
        await asyncio.sleep(7)
        switch.events, switch.t = events, now()
        yield switch


async def test_a_program_has_its_profile_its_tables_and_its_config(tmp_path):
    async with recorded(tmp_path, "description = 'ours'\n[insert]\nmin_ms = 2") as switch:
        pass
    [event] = switch.events("program")
    assert (event["switch"], event["shadow"]) == ("s1", False)
    assert event["profile"] == {"name": "mine", "insert": {"min_ms": 2}}
    assert event["tables"] == {"tcam": "tcam", "detours": "tcam"}
    kept = p4r.ForwardingPipelineConfig.FromString(
        (tmp_path / "trace" / event["file"]).read_bytes()
    )
    assert kept.p4info == program.pipeline().p4info


async def test_a_write_is_followed_by_its_updates_each_with_its_wait_and_its_cost(tmp_path):
    low, high = nth_rule(1, priority=3), nth_rule(2, priority=8, port=3)
    async with recorded(tmp_path) as switch:
        await switch.client.write([*inserts([low, high]), *deletes([low])])
    t, (write, *updates) = switch.t, switch.events("write", "update")
    head = {"t": pytest.approx(t), "switch": "s1", "acknowledged": pytest.approx(t + 0.017125)}
    assert write == {"event": "write", **head, "updates": 3}

    def update(op, rule, wait_ms, cost_ms, displaced):
        what = {"op": op, "table": "tcam", **key_of(rule), "priority": rule.priority}
        action = {"action": rule.action.name, "arguments": list(rule.action.args)}
        landed = pytest.approx(t + (wait_ms + cost_ms) / 1000)
        how = {"wait_ms": wait_ms, "cost_ms": cost_ms, "displaced": displaced, "landed": landed}
        return {"event": "update", **head, **what, **action, **how}

    assert updates[:2] == [update("insert", low, 10, 2, 0), update("insert", high, 12, 2.125, 1)]
    without_action = {key: updates[2][key] for key in ("action", "arguments")}
    assert updates[2] == update("delete", low, 14.125, 3, 0) | without_action


async def test_an_update_that_fails_has_its_error_in_place_of_its_costs(tmp_path):
    async with recorded(tmp_path) as switch:
        request = switch.client.write_request(inserts([nth_rule(1), nth_rule(1)]))
        request.updates.add(type=p4r.Update.MODIFY).entity.table_entry.table_id = 9
        request.updates.add().entity.counter_entry.counter_id = 9
        with suppress(WriteError):
            await switch.client.device.write(request)
    good, twice, no_table, no_type = switch.events("update")
    assert "error" not in good
    assert (twice["error"], twice["value"]) == ("ALREADY_EXISTS: the entry exists", good["value"])
    assert (no_table["op"], no_table["entity"]) == ("modify", "table_entry")
    assert (no_type["op"], no_type["entity"]) == ("none", "counter_entry")
    for each in (twice, no_table, no_type):
        assert not each.keys() & {"wait_ms", "cost_ms", "displaced", "landed", "update"}
        assert each["error"].partition(":")[0].isupper()


async def test_an_update_that_the_target_refuses_after_its_cost_is_an_error_too(tmp_path):
    async with recorded(tmp_path) as switch:
        failing(switch.network.targets["s1"], lambda change: change.op is Op.INSERT)
        with pytest.raises(WriteError):
            await switch.client.write(inserts([nth_rule(1)]))
    [event] = switch.events("update")
    assert (event["error"], "landed" in event) == ("INTERNAL: the target has a fault", False)


async def test_another_entity_is_kept_whole(tmp_path):
    async with recorded(tmp_path) as switch:
        request = switch.client.write_request()
        update = request.updates.add(type=p4r.Update.INSERT)
        group = update.entity.packet_replication_engine_entry.multicast_group_entry
        group.multicast_group_id = 5
        group.replicas.add(egress_port=2)
        await switch.client.device.write(request)
    [event] = switch.events("update")
    assert (event["op"], event["entity"]) == ("insert", "packet_replication_engine_entry")
    assert p4r.Update.FromString(bytes.fromhex(event["update"])) == update
    assert (event["wait_ms"], event["cost_ms"]) == (10, 4)


async def test_a_default_entry_has_no_key_and_a_range_rides_beside_the_mask(tmp_path):
    pipeline, mark = own_program("features"), Action("OurIngress.mark", (7,))
    rule = pipeline.schema.rule("OurIngress.acl", {"hdr.data.b": (5, 9)}, mark, 1)
    default = rule._replace(priority=0, is_default=True)
    async with recorded(tmp_path, pipeline=pipeline) as switch:
        await switch.client.write([Change(Op.INSERT, rule), Change(Op.MODIFY, default)])
    ranged, default = switch.events("update")
    assert (ranged["ranges"], ranged["mask"]) == ([[32, 0xFFFF, 5, 9]], "0")
    assert (default["default"], default["action"], default["arguments"]) == (True, mark.name, [7])
    assert not default.keys() & {"value", "mask", "ranges"}


async def test_only_a_rule_that_the_switch_itself_removes_is_an_expiry(tmp_path):
    rule = expiring(nth_rule(1, priority=3), 2)
    async with recorded(tmp_path) as switch:
        await switch.client.write(inserts([rule, nth_rule(2, idle_timeout_s=2)]))
        await until(lambda: len(switch.idle) == 2)
    head = {"event": "expiry", "t": pytest.approx(switch.t + 2, abs=0.2), "switch": "s1"}
    what = {"table": "tcam", **key_of(rule), "priority": 3, "action": "forward", "arguments": [2]}
    assert switch.events("expiry") == [head | what]


async def test_a_poll_has_its_entries_and_the_time_that_it_takes(tmp_path):
    async with recorded(tmp_path) as switch:
        await switch.client.write(inserts(map(nth_rule, range(3))))
        await asyncio.sleep(0.1234567)
        t = now()
        await switch.client.read(usage=True)
    [event] = switch.events("poll")
    assert (event["switch"], event["entries"], event["cost_ms"]) == ("s1", 3, 3.7035)
    assert event["start"] == pytest.approx(t, abs=1e-6)


async def test_a_punt_has_its_arrival_and_a_drop_its_cause_and_both_any_class(tmp_path):
    limits = "packets_per_s = 10\nqueue = 1\n"
    arp = bytes(12) + b"\x08\x06" + bytes(28)
    async with recorded(tmp_path, f"[punt]\n{limits}[punt.classes.arp]\n{limits}") as switch:
        for frame in (nth_frame(1), arp) * 3:
            switch.send(frame)
        await until(lambda: len(switch.punts) == 4)
    t = pytest.approx(switch.t, abs=1e-4)
    for lane in ({}, {"class": "arp"}):
        events = [e for e in switch.events("punt", "drop") if e.get("class") == lane.get("class")]
        punt = {"event": "punt", "switch": "s1", "arrived": t, **lane}
        assert sorted(events, key=lambda each: (each["event"], each["t"])) == [
            {"event": "drop", "t": t, "switch": "s1", "cause": "punt_queue", **lane},
            {**punt, "t": t},
            {**punt, "t": pytest.approx(switch.t + 0.1, abs=1e-4)},
        ]
