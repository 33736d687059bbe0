"""A finsy controller with a fault that Mininet hides. Try `tcamlab check scripts/hasty.toml`.

It routes h1 to h3 by s2, and later by s4. It sends both switches' writes at once, so s1 is turned
before s4 has its rule. With `--careful` it waits for s4.
"""

import asyncio
import json
import os
import sys
from contextlib import AsyncExitStack
from importlib.resources import files
from pathlib import Path

import finsy as fy

NETWORK = json.loads(Path(os.environ["TCAMLAB_NETWORK"]).read_text())
COMPILED = files("tcamlab.compiled")
TRAILS_S = 0.3
"""Some switches acknowledge a rule this long before they use it."""


def entry(action: fy.P4TableAction, **match: str) -> fy.P4TableEntry:
    return fy.P4TableEntry("tcam", match=fy.Match(**match), action=action, priority=10)


def route(switch: str, toward: str) -> fy.P4TableEntry:
    """The rule that sends h3's packets from a switch to its neighbour."""
    ports = {(a, b): m for a, m, b, _ in NETWORK["links"]}
    ports |= {(b, a): n for a, _, b, n in NETWORK["links"]}
    ports |= {(host["switch"], name): host["port"] for name, host in NETWORK["hosts"].items()}
    forward = fy.Action("forward", port=ports[switch, toward])
    return entry(forward, ipv4_dst=NETWORK["hosts"]["h3"]["ip"])


async def main() -> None:
    options = fy.SwitchOptions(
        p4info=COMPILED / "switch.p4info.txtpb", p4blob=COMPILED / "switch.json"
    )
    async with AsyncExitStack() as stack:
        s = {
            name: await stack.enter_async_context(
                fy.Switch(name, each["address"], options(device_id=each["device_id"]))
            )
            for name, each in NETWORK["switches"].items()
        }
        for switch, toward in (("s3", "h3"), ("s2", "s3"), ("s1", "s2")):
            await s[switch].insert([route(switch, toward)])
        await asyncio.sleep(2)

        blocked = [entry(fy.Action("drop"), ipv4_src=f"192.0.2.{n}") for n in range(120)]
        prepare = s["s4"].insert([*blocked, route("s4", "s3")])
        turn = s["s1"].modify([route("s1", "s4")])
        if "--careful" in sys.argv:
            await prepare
            await asyncio.sleep(TRAILS_S)
            await turn
        else:
            await asyncio.gather(prepare, turn)
        await asyncio.Event().wait()


fy.run(main())
