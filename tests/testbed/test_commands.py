"""BMv2's commands: in a file, and at the prompt."""

import json
import re

import pytest

from tcamlab.core.errors import TcamlabError
from tcamlab.testbed.formats.commands import Interpreter
from tests.agent.text_session import FEATURES, session
from tests.support import (
    ROOT,
    bench,
    live,
    now,
    nth_frame,
    own_program,
    profile_file,
    tcamlab,
    until,
)


async def carry_out(client, pipeline, text, folder):
    (path := folder / "commands.txt").write_text(text)
    request = client.write_request()
    request.updates.extend(update for _, update in Interpreter(pipeline).read(path))
    await client.device.write(request)


@pytest.mark.live
async def test_entries_groups_and_mirrors(target, tmp_path):
    text = """
        table_add hosts mark 1 => 10
        table_add hosts mark 2 => 20
        table_add hosts mark 3 => 30
        table_modify hosts mark 1 21
        table_delete hosts 0
        table_delete_match hosts 3
        table_set_default hosts mark 0x63
        table_set_default routes NoAction
        table_add acl mark 0&&&0 0->65535 10.0.0.9&&&255.0.0.0 => 1 20
        table_add acl mark 7&&&0xff 5->9 0&&&0 => 2 10
        table_add acl mark address=10.1.0.0/16 => 3 0
        mc_mgrp_create 3
        mc_node_create 5 255
        mc_node_create 6 255
        mc_node_create 7 255
        mirroring_add_mc 9 3
        mc_node_associate 3 0
        mc_node_associate 3 1
        mc_node_associate 3 2
        mc_node_dissociate 3 1
        counter_reset seen
        counter_write seen 2 5 500
        meter_array_set_rates policer 0.001:10 0.002:10
        table_dump hosts
    """
    async with session(target) as s:
        await carry_out(s.client, FEATURES, text, tmp_path)
        assert [await s.result(1, a) for a in (1, 2, 3)] == [99, 21, 99]
        cases = (7, 5, 0x0A000001), (7, 4, 0x0A000001), (7, 5, 0x0A010001)
        assert [await s.result(3, *each) for each in cases] == [2, 1, 3]  # the lower priority wins
        assert await s.result(7, b=3, copies=2) == [(0, 5), (0, 7)]
        assert len(await s.result(8, b=9, copies=3)) == 3
        [cell] = await s.read("counter_entry { counter_id: $seen index { index: 2 } }")
        assert cell.counter_entry.data.byte_count == 500


@pytest.mark.live
async def test_action_profiles_and_registers(target, tmp_path):
    text = """
        act_prof_create_member ways mark 5
        act_prof_create_member ways mark 6
        act_prof_create_group ways
        act_prof_add_member_to_group ways 1 0
        table_indirect_add_with_group spread 1 => 0
        table_indirect_add spread 2 => 0
        register_write cells 0 77
    """
    async with session(target, pipeline=(pipeline := own_program("selector"))) as s:
        await carry_out(s.client, pipeline, text, tmp_path)
        for key in (1, 2, 104):
            s.client.packet_out(0, bytes([key]) + bytes(19))
        await until(lambda: len(s.punts) >= 3)
        assert [packet.payload[6] for packet in s.punts] == [6, 5, 77]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("table_ad hosts mark 1 => 1", "did you mean 'table_add'"),
        ("table_add hosts", "usage: table_add TABLE ACTION"),
        ("table_add hosts mark 1 2 => 1", "takes 1 keys: hdr.data.a"),
        ("table_add hosts mark 256 => 1", "256 does not fit in 8 bits"),
        ("table_add hosts mark 1 =>", "takes 1 arguments: value"),
        ("table_add hosts mark 1/4 => 1", "takes one value"),
        ("table_add acl mark 1 1 1 => 1", "then a priority"),
        ("table_add routes mark 1.2.3.4/33 => 1", "no prefix of 33"),
        ("table_add fixed mark 9 => 1", "const"),
        ("table_add hosts mark 4 => 2", "an entry with this key already, with handle 0"),
        ("table_delete hosts 5", "no command has given .* handle 5"),
        ("mc_node_associate 1 0", "no command has made a multicast group 1"),
        ("meter_array_set_rates policer 2:1 1:1", "cir <= pir"),
        ("meter_set_rates policer 4 1:1 1:1", "has 4 cells"),
        ("set_queue_rate fast", "packets_per_s should be a valid number"),
    ],
)
def test_a_broken_command_is_named_with_its_line(tmp_path, line, cause):
    (path := tmp_path / "mine.txt").write_text(f"table_add hosts mark 4 => 1\n\n{line}\n")
    with pytest.raises(TcamlabError, match=f"mine.txt, line 3: .*{cause}"):
        Interpreter(FEATURES).read(path)


@pytest.mark.mininet
async def test_a_meter_of_less_than_a_packet_a_second(target, tmp_path):
    text = """
        table_set_default routes send 2
        table_add policed police 10.0.0.1 =>
        meter_array_set_rates policer 0.0000008:1 0.00001:1
    """
    pipeline = own_program("queues")
    async with bench(mode=live(target), pipeline=pipeline) as switch:
        start = now()
        await carry_out(switch.client, pipeline, text, tmp_path)
        await until(lambda: switch.send(nth_frame(1)) or len(switch.forwarded) >= 3, 30)
        # Rounded down, the meter would pass only one. Rounded up, it would pass the third at 2 s.
        assert switch.forwarded[2][0] - start > 2.1


@pytest.mark.mininet
def test_rules_are_added_and_deleted_by_hand_at_their_cost(target, tmp_path):
    slow = profile_file(tmp_path, "[insert]\nmin_ms = 200")
    script = """
        h1 ping -c1 h2
        s1 table_add tcam drop ipv4_dst=10.0.0.2 ether_type=0x800 => 5
        h1 ping -c1 -W0.3 h2 >/dev/null; echo status $?
        table_dump s1 tcam
        s1 table_delete tcam 0
        h1 ping -c1 h2
        s1 table_delete tcam 0
    """
    done = tcamlab(
        "run", "--topo", "linear:2", "--profile", slow, "--target", target, "--exec", script
    )
    assert done.stderr.strip() == "Error: no command has given tcam an entry with handle 0"
    assert float(re.search(r"done in ([\d.]+) ms, with handle 0", done.stdout)[1]) >= 200
    assert "status 1" in done.stdout
    assert re.search(r"ipv4_dst=10.0.0.2 +drop\(\) +1 +98 +- +0", done.stdout)


@pytest.mark.mininet
def test_the_prompt_goes_on_from_the_command_file(target, tmp_path):
    (tmp_path / "s1.txt").write_text("register_write cells 1 5\nact_prof_create_member ways mark 1")
    switch = {"program": str(ROOT / "tests/p4/compiled/selector.json"), "cli_input": "s1.txt"}
    (path := tmp_path / "topology.json").write_text(
        json.dumps({"hosts": {}, "switches": {"s1": switch}, "links": []})
    )
    script = "register_read cells 1; act_prof_create_member ways mark 2; table_num_entries spread"
    done = tcamlab("run", "--topo", path, "--target", target, "--exec", script)
    assert done.returncode == 0, done.stderr
    assert "cells[1]= 5" in done.stdout
    assert "with handle 1" in done.stdout
