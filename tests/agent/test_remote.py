"""An agent in front of another switch, behind TLS, and under finsy."""

import asyncio
import re
from contextlib import AsyncExitStack, suppress

import finsy as fy
import pytest
import trustme

from tcamlab.agent.proxy import Proxy
from tcamlab.agent.service.server import serving
from tcamlab.core import program
from tcamlab.core.errors import Code, RpcError, TcamlabError
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.p4runtime.grpc_device import GrpcDevice
from tcamlab.core.p4runtime.tls import Tls
from tcamlab.core.rules import Change, Op
from tests.support import ROOT, assert_refused, deletes, inserts, nth_rule, served, tcamlab, until

pytestmark = pytest.mark.live


async def primary(device):
    client = Client(device, 1)
    await client.become_primary()
    return client


async def test_it_takes_over_the_program_and_entries_of_a_running_switch(target):
    async with served(target) as behind:
        owner = await primary(behind)
        await owner.set_pipeline(program.pipeline(), cookie=5)
        await owner.write(
            [*inserts(map(nth_rule, range(3))), Change(Op.MODIFY, program.default(program.DROP))]
        )
        with pytest.raises(TcamlabError, match="cannot take over"):
            await served(target, upstream=behind.address).__aenter__()
        owner.close()
        async with AsyncExitStack() as stack:

            async def take_over():  # refused until the switch has noticed that its primary left
                with suppress(TcamlabError):
                    front = served(target, "bcm-1.3", upstream=behind.address)
                    return await stack.enter_async_context(front)

            front = await until(take_over)
            client = await primary(front)
            assert await client.load_schema() == 5
            assert program.default(program.DROP) in [
                e.rule for e in await client.read(defaults=True)
            ]
            await client.write([*deletes([nth_rule(0)]), *inserts([nth_rule(7)])])
            assert (await front.stats())["entries"] == 3
            assert {e.rule.key for e in await owner.read()} == {nth_rule(n).key for n in (1, 2, 7)}


def identity(folder, name, issuer, trusted):
    cert, paths = (
        issuer.issue_cert("127.0.0.1"),
        Tls(*(folder / f"{name}.{x}" for x in Tls._fields)),
    )
    for blob, path in zip(
        (cert.cert_chain_pems[0], cert.private_key_pem, trusted.cert_pem), paths, strict=True
    ):
        blob.write_to_path(path)
    return paths


async def test_with_tls_only_a_client_that_the_authority_signed_gets_in(tmp_path):
    ours, other = trustme.CA(), trustme.CA()
    async with served("embedded", tls=identity(tmp_path, "server", ours, ours)) as plain:
        stranger = GrpcDevice(plain.address, identity(tmp_path, "stranger", other, ours))
        friend = GrpcDevice(plain.address, identity(tmp_path, "friend", ours, ours))
        for device in (plain, stranger):
            with pytest.raises(RpcError, match="UNAVAILABLE"):
                await device.stats()
        assert (await friend.stats())["profile"] == "ideal"
        await asyncio.gather(stranger.close(), friend.close())


def test_listening_beyond_loopback_is_refused_unless_asked_for(tmp_path):
    assert_refused(tcamlab("switch", "--listen", "0.0.0.0:0"), "not on loopback", "--allow-remote")
    assert_refused(tcamlab("switch", "--tls-cert", "x"), "go together")
    (junk := tmp_path / "junk").write_text("junk")
    flags = [f"--tls-{name}={junk}" for name in Tls._fields]
    assert_refused(tcamlab("switch", "--listen", "127.0.0.1:0", *flags), "must be a PEM")


async def test_finsy_drives_a_full_session(target):
    compiled = ROOT / "p4/compiled"
    options = fy.SwitchOptions(
        p4info=compiled / "switch.p4info.txtpb", p4blob=compiled / "switch.json"
    )
    entry = fy.P4TableEntry(
        "tcam",
        match=fy.Match(ipv4_dst="10.0.0.0/8"),
        action=fy.Action("forward", port=2),
        priority=3,
        idle_timeout_ns=20_000_000,
    )
    async with (
        served(target, "bcm-1.3") as device,
        fy.Switch("s1", device.address, options) as switch,
    ):
        idle, packets = switch.read_idle_timeouts(), switch.read_packets()
        await switch.insert([entry])
        assert [each.priority async for each in switch.read(fy.P4TableEntry("tcam"))] == [3]
        with pytest.raises(fy.P4ClientError, match="ALREADY_EXISTS"):
            await switch.insert([entry])
        assert (await anext(idle)).table_entry[0].priority == 3
        heard = asyncio.ensure_future(anext(packets))
        await switch.write([fy.P4PacketOut(b"round trip", egress_port=255, padding=0)])
        assert (await heard).payload == b"round trip"
        await switch.delete_all()
        assert [each async for each in switch.read(fy.P4TableEntry("tcam"))] == []


async def test_a_call_that_is_cut_off_says_why_and_not_that_nobody_answered():
    async with served("embedded", "bcm-1.0") as device:
        other = GrpcDevice(device.address)
        client, lost = await primary(other), []
        client.on_lost = lost.append
        await client.set_pipeline(program.pipeline())
        rising = inserts(nth_rule(n, priority=n + 1) for n in range(600))
        write = asyncio.create_task(client.write(rising))
        while not (await device.stats())["writes_waiting"]:
            await asyncio.sleep(0.01)
    cut_off = rf"{device.address} is unavailable: \w"
    with pytest.raises(RpcError, match=cut_off):
        await write
    assert re.match(cut_off, (await until(lambda: lost))[0].message)
    await other.close()
    late = GrpcDevice(device.address)
    for call in (late.stats(), primary(late)):
        with pytest.raises(RpcError, match="no P4Runtime server answers"):
            await call
    await late.close()


async def test_a_switch_that_says_it_is_unavailable_is_quoted_whatever_its_words():
    class Cut(Proxy):
        error = RpcError(Code.UNAVAILABLE, "failed to connect to the chip")

        async def write(self, request):
            raise self.error

        def open_stream(self, listener):
            listener.on_end(self.error)
            return super().open_stream(listener)

    async with serving(Cut(), "127.0.0.1:0", {}) as address:
        device = GrpcDevice(address)
        for call in (device.write(Client(device, 1).write_request()), primary(device)):
            with pytest.raises(RpcError, match="is unavailable: failed to connect to the chip"):
                await call
        await device.close()
