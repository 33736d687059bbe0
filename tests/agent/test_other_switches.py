"""Our clients, against stock BMv2 and a stand-in that uses what freedom the specifications give."""

import asyncio
import json
import signal
import subprocess
import time
from contextlib import asynccontextmanager
from random import Random

import grpc
import pytest
from finsy.proto import gnmi, gnmi_grpc, p4r_grpc

from tcamlab.agent.agent import Agent
from tcamlab.agent.service import server
from tcamlab.agent.service.server import _P4RuntimeService
from tcamlab.agent.targets import bmv2
from tcamlab.agent.targets.embedded import EmbeddedTarget
from tcamlab.controller import ControllerOptions
from tcamlab.controller.controller import Controller
from tcamlab.controller.switch.connection import Switch
from tcamlab.core import program
from tcamlab.core.clock.live_loop import run_live
from tcamlab.core.errors import Code
from tcamlab.core.model.profile import load_profile
from tcamlab.core.p4runtime import grpc_device
from tcamlab.core.p4runtime.client import Client, find_device
from tcamlab.core.p4runtime.grpc_device import GrpcDevice
from tcamlab.core.p4runtime.grpc_wire import interface_path
from tcamlab.core.ports import CPU_PORT
from tests.agent.test_conformance import Bidder, status
from tests.support import TCAMLAB, inserts, nth_frame, nth_rule, served, tcamlab, until

pytestmark = pytest.mark.live


class Reordering(Agent):
    async def read(self, request):
        found = await super().read(request)
        for field in (f for entity in found for f in entity.table_entry.match):
            field.ternary.value = b"\0" + field.ternary.value
        return found[::-1]


class FreeGnmi(gnmi_grpc.gNMIServicer):
    """No ids, only JSON, everything in the prefix, and each subscription ends at once."""

    is_up = True

    async def Get(self, request, context):
        await context.abort(Code.NOT_FOUND, "no such leaf")

    async def Subscribe(self, requests, context):
        if (await context.read()).subscribe.encoding != gnmi.JSON_IETF:
            await context.abort(Code.UNIMPLEMENTED, "no such encoding")
        *above, state, _ = interface_path("Ethernet7", "oper-status").elem
        value = {"openconfig-interfaces:oper-status": "UP" if self.is_up else "DOWN"}
        update = {"path": {"elem": [state]}, "val": {"json_ietf_val": json.dumps(value).encode()}}
        await context.write(
            gnmi.SubscribeResponse(update={"prefix": {"elem": above}, "update": [update]})
        )
        await context.write(gnmi.SubscribeResponse(sync_response=True))


@asynccontextmanager
async def stand_in():
    target, ports = EmbeddedTarget(lambda *_: None, 255, Random(0)), FreeGnmi()
    agent, server = Reordering(1, target, load_profile("ideal"), Random(0)), grpc.aio.server()
    p4r_grpc.add_P4RuntimeServicer_to_server(_P4RuntimeService(agent, False), server)
    gnmi_grpc.add_gNMIServicer_to_server(ports, server)
    device = GrpcDevice(f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}")
    await server.start()
    try:
        yield device, target, ports
    finally:
        await device.close()
        await server.stop(None)
        await agent.close()


async def test_the_controller_takes_a_switch_with_a_backup_and_follows_its_ports():
    async with stand_in() as (device, _, ports):
        await (primary := Bidder(device, 2)).hears(Code.OK)
        await (backup := Bidder(device, 1)).hears(Code.ALREADY_EXISTS)
        primary.stream.close()
        await backup.hears(Code.ALREADY_EXISTS, Code.NOT_FOUND)
        switches = [Switch("s1", device, 1, load_profile("ideal"))]
        async with Controller(switches, ControllerOptions(), []) as controller:
            assert controller.view.ports("s1") == [7]
            ports.is_up = False
            await until(lambda: not controller.view.ports("s1"))


async def test_upstream_gives_each_entry_its_own_counter():
    async with stand_in() as (behind, target, _), served("auto", upstream=behind.address) as front:
        client, rules = Client(front, 1), [nth_rule(n) for n in range(3)]
        await client.become_primary()
        await client.set_pipeline(program.pipeline())
        await client.write(inserts(rules))
        for number in (0, 0, 1):
            target.receive(1, nth_frame(number), 0)
        assert [each.counts.packets for each in await client.read(rules, usage=True)] == [2, 1, 0]


@pytest.mark.bmv2
async def test_the_documented_commands_find_a_stock_bmv2(tmp_path):
    async with bmv2.running_bmv2({}, 255) as address:
        device = GrpcDevice(address)
        assert await find_device(device, (1, 0)) == 0
        flags = ["--max-entries", 200, "--out", tmp_path / "p.toml"]
        done = await asyncio.to_thread(tcamlab, "probe", address, *flags)
        assert done.returncode == 0, done.stderr
        assert await find_device(device, (1, 0)) == 0
        await device.close()
        async with served("auto", upstream=address) as front:
            assert await Client(front, 1).load_schema() is not None
        with subprocess.Popen([*TCAMLAB, "controller", address], stdout=subprocess.PIPE) as process:
            line = await asyncio.to_thread(process.stdout.readline)
            process.terminate()
        assert line == b"controlling 1 switches\n"


async def test_a_frozen_switch_is_noticed(monkeypatch):
    monkeypatch.setattr(grpc_device, "_ASK_EVERY_S", 0.1)
    monkeypatch.setattr(grpc_device, "_PATIENCE_S", 1)
    command = [*TCAMLAB, "switch", "--listen", "127.0.0.1:0", "--target", "embedded"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            device, lost = GrpcDevice(process.stdout.readline().split()[-1]), []
            client = Client(device, 1)
            client.on_lost = lost.append
            await client.become_primary()
            process.send_signal(signal.SIGSTOP)
            assert await status(client.set_pipeline(program.pipeline())) is Code.UNAVAILABLE
            assert "stopped answering" in (await until(lambda: lost))[0].message
            await device.close()
        finally:
            process.kill()


async def test_a_stall_of_the_whole_machine_is_not_taken_for_a_frozen_switch(monkeypatch):
    monkeypatch.setattr(grpc_device, "_ASK_EVERY_S", 0.05)
    monkeypatch.setattr(grpc_device, "_PATIENCE_S", 4)
    command = [*TCAMLAB, "switch", "--listen", "127.0.0.1:0", "--target", "embedded"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            device = GrpcDevice(process.stdout.readline().split()[-1])
            await device.ready()
            process.send_signal(signal.SIGSTOP)
            call = asyncio.create_task(device.stats())
            await asyncio.sleep(0.2)  # the switch stalls a little before we do
            time.sleep(4.1)  # the stall itself, which is longer than the patience
            process.send_signal(signal.SIGCONT)
            assert (await call)["profile"]
            await device.close()
        finally:
            process.kill()


def test_a_switch_waits_for_a_frozen_primary_in_model_time(monkeypatch):
    monkeypatch.setattr(server, "_PING_EVERY_S", 0.1)
    monkeypatch.setattr(server, "_PING_PATIENCE_S", 0.2)

    async def is_primary_after_freezing():
        async with served("embedded") as device:
            await (client := Client(device, 1)).become_primary()
            time.sleep(2)  # the freeze itself
            return await status(client.set_pipeline(program.pipeline())) is Code.OK

    assert run_live(is_primary_after_freezing(), dilation=500)


async def test_a_frozen_primary_is_noticed():
    async with served("embedded") as device:
        with subprocess.Popen(
            [*TCAMLAB, "controller", device.address], stdout=subprocess.PIPE
        ) as process:
            try:
                await asyncio.to_thread(process.stdout.readline)
                await (backup := Bidder(device)).hears(Code.ALREADY_EXISTS)
                process.send_signal(signal.SIGSTOP)
                await until(lambda: backup.heard[-1] is Code.NOT_FOUND, timeout=60)
            finally:
                process.kill()


async def test_a_stream_carries_more_than_its_window_each_way_and_in_order():
    async with served("embedded") as device:
        client, heard = Client(device, 1), []
        client.on_packet = lambda packet: heard.append(packet.payload)
        await client.become_primary()
        await client.set_pipeline(program.pipeline())
        sent = [Random(n).randbytes(20 + n * 613 % 40_000) for n in range(300)]
        assert all(client.packet_out(CPU_PORT, frame) for frame in sent)
        await until(lambda: len(heard) == len(sent))
        assert heard == sent
