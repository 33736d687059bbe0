"""The parts of gNMI 0.10 that a switch serves."""

import asyncio
import json
from contextlib import asynccontextmanager
from random import Random

import grpc
import pytest
from finsy.proto import gnmi, gnmi_grpc

from tcamlab.agent.agent import Agent
from tcamlab.agent.service.server import serving
from tcamlab.agent.targets.embedded import EmbeddedTarget
from tcamlab.core.errors import Code
from tcamlab.core.model.profile import load_profile
from tcamlab.core.p4runtime.grpc_wire import interface_path

pytestmark = pytest.mark.live
STATUS = interface_path("*", "oper-status")


@asynccontextmanager
async def switch():
    agent = Agent(1, EmbeddedTarget(print, 255, Random(0)), load_profile("ideal"), Random(0))
    agent.set_port(1, True)
    counters = {"eth1": {"in-pkts": 7}}
    async with (
        serving(agent, "127.0.0.1:0", {1: "eth1"}, counters=lambda: counters) as address,
        grpc.aio.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel,
    ):
        yield agent, gnmi_grpc.gNMIStub(channel)
    await agent.close()


async def subscribe(stub, mode="STREAM", **part):
    call = stub.Subscribe()
    wanted = {"subscription": [{"path": STATUS, **part.pop("part", {})}], "mode": mode, **part}
    await call.write(gnmi.SubscribeRequest(subscribe=wanted))
    return call


async def heard(call, count):
    replies = [await asyncio.wait_for(call.read(), 10) for _ in range(count)]
    return ["sync" if r.sync_response else r.update.update[0].val.string_val for r in replies]


async def test_get_joins_the_prefix_returns_its_target_and_honours_the_encoding():
    async with switch() as (_, stub):
        elems = interface_path("eth1", "counters/in-pkts").elem
        request = gnmi.GetRequest(
            prefix={"elem": elems[:2], "target": "s1"}, path=[{"elem": elems[2:]}], encoding="PROTO"
        )
        [found] = (await stub.Get(request)).notification
        assert (found.prefix.target, found.update[0].val.uint_val) == ("s1", 7)
        request.encoding = gnmi.JSON_IETF
        [found] = (await stub.Get(request)).notification
        assert json.loads(found.update[0].val.json_ietf_val) == "7"


@pytest.mark.parametrize(
    ("asked", "code"),
    [
        ({"path": [STATUS], "encoding": "ASCII"}, Code.UNIMPLEMENTED),
        ({"path": [interface_path("*", "colour")]}, Code.UNIMPLEMENTED),
        ({"path": [interface_path("eth9", "id")]}, Code.NOT_FOUND),
    ],
)
async def test_get_refuses(asked, code):
    async with switch() as (_, stub):
        with pytest.raises(grpc.aio.AioRpcError) as failure:
            await stub.Get(gnmi.GetRequest(**asked))
        assert failure.value.code() is code


async def test_a_stream_gives_the_state_then_its_changes():
    async with switch() as (agent, stub):
        whole, changes = await subscribe(stub), await subscribe(stub, updates_only=True)
        assert (await heard(whole, 2), await heard(changes, 1)) == (["UP", "sync"], ["sync"])
        agent.set_port(1, False)
        assert await heard(whole, 1) == await heard(changes, 1) == ["DOWN"]


@pytest.mark.parametrize(
    "part",
    [
        {"mode": "SAMPLE", "sample_interval": 20_000_000},
        {"mode": "SAMPLE", "sample_interval": 20},  # in milliseconds, as for Stratum
        {"mode": "ON_CHANGE", "heartbeat_interval": 20_000_000},
    ],
)
async def test_samples_and_heartbeats_repeat_what_has_not_changed(part):
    async with switch() as (_, stub):
        assert await heard(await subscribe(stub, part=part), 4) == ["UP", "sync", "UP", "UP"]


async def test_once_ends_and_poll_answers_when_asked():
    async with switch() as (_, stub):
        once, polled = await subscribe(stub, "ONCE"), await subscribe(stub, "POLL")
        assert await heard(once, 2) == await heard(polled, 2) == ["UP", "sync"]
        assert await once.read() is grpc.aio.EOF
        await polled.write(gnmi.SubscribeRequest(poll={}))
        assert await heard(polled, 2) == ["UP", "sync"]
