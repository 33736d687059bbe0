"""Generated rule sets and packets, for comparing the engine with BMv2.

`sudo .venv/bin/python -m tests.differential` records BMv2's answers to a small set again, which
is needed after a change to p4/switch.p4 or to the generator.
"""

import asyncio
import json
from random import Random

from tcamlab.agent.targets import bmv2
from tcamlab.core import program
from tcamlab.core.clock.live_loop import run_live
from tcamlab.core.ports import CPU_PORT
from tcamlab.core.rules import Change, Op
from tcamlab.testbed.backends.live.network import LiveNetwork
from tcamlab.testbed.network.options import NetworkOptions
from tests.support import ROOT, deletes, inserts

RECORDING = ROOT / "tests/data/bmv2-answers.json"
RECORDED_SEEDS = range(60)
PORTS = (1, 2, 3)
MARKER_TYPE = 0x9999

# Few values for each field, so that rules overlap and packets hit them.
VALUES = {
    "ingress_port": (9, PORTS),
    "eth_src": (48, (0x020000000A01, 0x020000000A02)),
    "eth_dst": (48, (0x020000000B01, 0x020000000B02)),
    "ether_type": (16, (0x0800, 0x0800, 0x0800, 0x86DD, 0x1234)),
    "ipv4_src": (32, (0xC0000201, 0xC0000202, 0xC6336401, 0)),
    "ipv4_dst": (32, (0xC0000209, 0xC00002FF, 0xCB007101, 0)),
    "ip_proto": (8, (6, 17, 1, 0)),
    "l4_src": (16, (0, 80, 65535)),
    "l4_dst": (16, (0, 53, 443)),
    "label": (32, (0, 5, 0xFFFFFFFF)),
    "versions": (32, (0, 1, 0x80000001)),
}


def generate(seed):
    """Returns rules, default entries, the port that frames enter by, and the frames."""
    rng = Random(seed)
    rules = [_rule(rng, priority) for priority in rng.sample(range(1, 1000), rng.randint(0, 14))]
    defaults = [
        program.default(_action(rng) if rng.random() < 0.3 else program.PUNT),
        program.settings(_pick(rng, "versions"), rng.choice((*PORTS, CPU_PORT))),
    ]
    return rules, defaults, rng.choice(PORTS), [_frame(rng) for _ in range(8)]


def _pick(rng, field):
    return rng.choice(VALUES[field][1])


def _action(rng):
    port = rng.choice((*PORTS, *PORTS, CPU_PORT, 7))
    return rng.choice(
        [
            *[program.forward(port)] * 3,
            program.encap(port, _pick(rng, "label")),
            program.decap(port),
            program.to_proxy(port),
            program.DROP,
            program.PUNT,
        ]
    )


def _rule(rng, priority):
    match = {}
    for field in rng.sample(list(VALUES), rng.choice((0, 1, 1, 2, 2, 3, 4))):
        width = VALUES[field][0]
        ones = (1 << width) - 1
        prefix = ones ^ ones >> rng.randint(1, width)
        match[field] = _pick(rng, field), rng.choice((ones, prefix, rng.getrandbits(width)))
    return program.rule(_action(rng), priority=priority, **match)


def _frame(rng, may_be_proxied=True):
    def field(name):
        return _pick(rng, name).to_bytes(VALUES[name][0] // 8)

    link = field("eth_dst") + field("eth_src")
    if may_be_proxied and rng.random() < 0.1:
        return link + b"\x88\xb6" + rng.choice(PORTS).to_bytes(2) + _frame(rng, False)
    if rng.random() < 0.25:
        link += b"\x88\xb5" + field("label") + field("versions")
    for tag in rng.choice(([], [], [0x8100], [0x88A8, 0x8100], [0x8100] * 3)):
        link += tag.to_bytes(2) + rng.randbytes(2)
    link += field("ether_type")
    words = rng.choice((5, 5, 5, 5, 6, 15, 4, 0))
    fragment = rng.choice((0, 0, 0, 0x4000, 0x2000, 0x2001))
    ip = bytes([0x40 | words]) + rng.randbytes(5) + fragment.to_bytes(2) + b"\x40"
    ip += field("ip_proto") + rng.randbytes(2) + field("ipv4_src") + field("ipv4_dst")
    ip += rng.randbytes(4 * max(0, words - 5)) + field("l4_src") + field("l4_dst")
    ip += rng.randbytes(rng.randint(0, 12))
    # Linux drops a frame that ends within two bytes of a VLAN tag.
    return link + (ip[: rng.randint(2, len(ip))] if rng.random() < 0.2 else ip)


async def answers(network, seeds):
    """For each seed: what came out of each port, in hex, and each rule's counters."""
    client = await network.client("s1")
    out, marked = {}, asyncio.Queue()

    def heard(port, frame, detail=b""):
        if frame[12:14] == MARKER_TYPE.to_bytes(2):
            marked.put_nowait(port)
        else:
            out.setdefault(str(port), []).append((detail + frame).hex())

    for port in PORTS:
        network.nic(f"h{port}").listen(lambda frame, _, port=port: heard(port, frame))
    client.on_packet = lambda p: heard(CPU_PORT, p.payload, client.ingress_port(p).to_bytes(2))
    # A marker to every port follows the frames through the switch, so we know when all are out.
    exits = (*PORTS, CPU_PORT)
    await client.write(
        inserts(
            program.rule(program.forward(port), priority=5000, ether_type=MARKER_TYPE, eth_dst=port)
            for port in exits
        )
    )
    found = []
    for seed in seeds:
        rules, defaults, port, sent = generate(seed)
        await client.write([*inserts(rules), *(Change(Op.MODIFY, rule) for rule in defaults)])
        out = {}
        markers = [each.to_bytes(6) + bytes(6) + MARKER_TYPE.to_bytes(2) for each in exits]
        for frame in (*sent, *markers):
            network.nic(f"h{port}").send(frame)
        async with asyncio.timeout(10):
            for _ in exits:
                await marked.get()
        counters = [list(entry.counts) for entry in await client.read(rules, usage=True)]
        found.append({"out": out, "counters": counters})
        await client.write(deletes(rules))
    return found


def options():
    return NetworkOptions(topo="single:3", profile="ideal", controller=None)


async def live_answers(target, seeds):
    async with LiveNetwork(options(), target=target) as network:
        return await answers(network, seeds)


if __name__ == "__main__":
    lines = [json.dumps(each) for each in run_live(live_answers("bmv2", RECORDED_SEEDS))]
    body = ",\n".join(lines)
    RECORDING.write_text(f'{{"bmv2": "{bmv2.version()}", "answers": [\n{body}\n]}}\n')
