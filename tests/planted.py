"""Controllers with one planted fault each, for `ring:4` and a flow from h1 to h3.

    python -m tests.planted KIND [mended]

As a command, it prints how many milliseconds its work took.
"""

import asyncio
import json
import os
import sys
from contextlib import suppress
from pathlib import Path

from tcamlab.core import program
from tcamlab.core.clock.live_loop import run_live
from tcamlab.core.errors import WriteError
from tcamlab.core.p4runtime.client import Client
from tcamlab.core.p4runtime.grpc_device import GrpcDevice
from tcamlab.core.rules import Change, Op

PROFILES = {
    "black-hole": "bcm-1.3",
    "loop": "bcm-1.3",
    "displacement": "bcm-1.3",
    "slow-modify": "bcm-1.0",
    "small-writes": "tofino",
    "polling": "bcm-1.0",
    "table-full": "hp-5406zl",
    "punt-drops": "bcm-1.3",
}
"""One on which each shows."""


def filler(count, priority=lambda n: 10, op=Op.INSERT, action=program.DROP):
    rules = (program.rule(action, priority=priority(n), ipv4_src=n + 1) for n in range(count))
    return [Change(op, rule) for rule in rules]


class Planted:
    def __init__(self, devices, network, mended):
        self.s = {name: Client(*each) for name, each in devices.items()}
        self.mended, self.host = mended, network["hosts"]["h3"]
        self.ports = {(a, b): m for a, m, b, _ in network["links"]}
        self.ports |= {(b, a): n for a, _, b, n in network["links"]}
        self.ports["s3", "h3"] = self.host["port"]

    def route(self, switch, toward, op=Op.INSERT, ahead=()):
        action = program.forward(self.ports[switch, toward])
        rule = program.rule(action, priority=10, ipv4_dst=self.host["ip"])
        return self.s[switch].write([*ahead, Change(op, rule)])

    async def prepare(self, kind):
        for client in self.s.values():
            await client.become_primary()
            await client.set_pipeline(program.pipeline())
        for step in (("s3", "h3"), ("s2", "s3"), ("s1", "s2")):
            if kind != "punt-drops" or self.mended:
                await self.route(*step)
        if kind in ("slow-modify", "polling"):
            await self.s["s4"].write(filler(150, lambda n: 20))

    async def work(self, kind):
        time = asyncio.get_running_loop().time
        start = time()
        await getattr(self, kind.replace("-", "_"))()
        return 1000 * (time() - start)

    async def in_turn(self, *writes):
        for write in writes if self.mended else [asyncio.gather(*writes)]:
            await write

    async def black_hole(self):
        far = self.route("s4", "s3", ahead=filler(120))
        await self.in_turn(far, self.route("s1", "s4", Op.MODIFY))

    async def loop(self):
        await self.route("s4", "s3")
        near = self.route("s1", "s4", Op.MODIFY, ahead=filler(40))
        await self.in_turn(near, self.route("s2", "s1", Op.MODIFY))

    async def displacement(self):
        await self.s["s4"].write(filler(120, lambda n: 500 - n if self.mended else 100 + n))

    async def slow_modify(self):
        new = filler(20, lambda n: 19), filler(20, lambda n: 20, Op.DELETE)
        beside = [change for pair in zip(*new, strict=True) for change in pair]
        in_place = filler(20, lambda n: 20, Op.MODIFY, program.PUNT)
        await self.s["s4"].write(beside if self.mended else in_place)

    async def small_writes(self):
        for batch in [filler(200)] if self.mended else zip(filler(200)):
            await self.s["s4"].write(batch)

    async def polling(self):
        for number, change in enumerate(filler(60)):
            await self.s["s4"].write([change])
            if number % 20 == 10 and not self.mended:
                await self.s["s4"].read(usage=True)

    async def table_full(self):
        with suppress(WriteError):
            await self.s["s4"].write(filler(1400 if self.mended else 1600))

    async def punt_drops(self):
        """Its fault is to install nothing."""


async def main(kind, mended=None):
    network = json.loads(Path(os.environ["TCAMLAB_NETWORK"]).read_text())
    switches = network["switches"].items()
    devices = {name: (GrpcDevice(each["address"]), each["device_id"]) for name, each in switches}
    planted = Planted(devices, network, bool(mended))
    await planted.prepare(kind)
    await asyncio.sleep(1)
    print(await planted.work(kind))
    await asyncio.Event().wait()


if __name__ == "__main__":
    run_live(main(*sys.argv[1:]))
