"""The baseline of benchmarks.controller: a learning switch, written the plain way on finsy."""

import asyncio
import sys
from importlib.resources import files
from pathlib import Path

import finsy as fy
import uvloop

from tcamlab.testbed.traffic.loadgen import PORTS


async def learn(switch: fy.Switch) -> None:
    ports: dict[int, int] = {}
    async for packet in switch.read_packets():
        frame, port = packet.payload, packet["ingress_port"]
        target, source = int.from_bytes(frame[:6]), int.from_bytes(frame[6:12])
        ports[source] = port
        out = ports.get(target)
        updates = [
            fy.P4PacketOut(frame, egress_port=other, padding=0)
            for other in PORTS
            if other != port and out in (None, other)
        ]
        if out is not None:
            entry = fy.P4TableEntry(
                "tcam",
                match=fy.Match(ingress_port=port, eth_src=source, eth_dst=target),
                action=fy.Action("forward", port=out),
                priority=1,
            )
            updates.append(+entry)
        await switch.write(updates)


async def main(address: str, devices: int) -> None:
    compiled = Path(str(files("tcamlab.compiled")))
    options = fy.SwitchOptions(
        p4info=compiled / "switch.p4info.txtpb",
        p4blob=compiled / "switch.json",
        ready_handler=learn,
    )
    switches = [fy.Switch(f"s{n}", address, options(device_id=n)) for n in range(1, devices + 1)]
    await fy.Controller(switches).run()


if __name__ == "__main__":
    with asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
        runner.run(main(sys.argv[1], int(sys.argv[2])))
