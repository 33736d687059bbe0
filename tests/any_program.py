"""Generated entries and packets for any program, to compare two switches that run it.

    sudo .venv/bin/python -m tests.any_program [--shadow] PROGRAM.json...

It compares the engine with BMv2, or with `--shadow`, the engine with itself behind a tiny TCAM.
Entries are made for keys that the packets really look up, round after round, so that they reach
the last table of a long pipeline. Clocks and queue depths, which no two runs share, read as 0. So
does an invalid header, in which BMv2 would leave some earlier packet's values.
"""

import asyncio
import json
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from random import Random

from finsy.proto import p4i, p4r

from tcamlab.agent.engine import Engine
from tcamlab.core.clock.live_loop import run_live
from tcamlab.core.clock.virtual_loop import run_virtual
from tcamlab.core.errors import WriteError
from tcamlab.core.p4runtime import codec
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.p4runtime.schema import MatchKind
from tcamlab.core.rules import INDIRECT, Action, Change, Op, Rule
from tcamlab.testbed.backends.factory import new_network
from tcamlab.testbed.backends.mode import VIRTUAL, RunMode
from tcamlab.testbed.formats.programs import load_program
from tcamlab.testbed.network.options import NetworkOptions

PORTS = (1, 2, 3)
_UNREPEATABLE = ("_timestamp", "_qdepth", "_timedelta")


def repeatable(pipeline):
    def scrub(node):
        if isinstance(node, dict):
            if node.get("type") == "field" and node["value"][1].endswith(_UNREPEATABLE):
                return {"type": "hexstr", "value": "0x00"}
            if node.get("op") == "assign":
                return {**node, "parameters": [node["parameters"][0], scrub(node["parameters"][1])]}
            return {key: scrub(value) for key, value in node.items()}
        return list(map(scrub, node)) if isinstance(node, list) else node

    document = json.loads(pipeline.json_text)
    document["actions"], [parser] = scrub(document["actions"]), document["parsers"]
    [start] = (state for state in parser["parse_states"] if state["name"] == parser["init_state"])
    start["parser_ops"][:0] = [
        {"op": "primitive", "parameters": [{"op": op, "parameters": [header]}]}
        for each in document["headers"]
        if not each["metadata"] and (header := {"type": "header", "value": each["name"]})
        for op in ("add_header", "remove_header")
    ]
    return Pipeline(pipeline.p4info, json.dumps(document).encode())


def frames_for(pipeline, rng, count):
    """Random bytes, with the values that the parser looks for written where it looks."""
    program = pipeline.program
    kinds = {each["name"]: each["fields"] for each in program["header_types"]}
    fields = {each["name"]: kinds[each["header_type"]] for each in program["headers"]}
    for stack in program.get("header_stacks", ()):
        fields[stack["name"]] = kinds[stack["header_type"]]
    states = {state["name"]: state for state in program["parsers"][0]["parse_states"]}

    def frame():
        bits, at, places = rng.getrandbits(8 * size), 0, {}
        bits &= rng.choice((-1, int.from_bytes(b"\x03" * size)))  # small numbers, as tables have
        state = states[program["parsers"][0]["init_state"]]
        for _ in range(20):
            for op in state["parser_ops"]:
                header = op["parameters"][0]["value"] if op["op"].startswith("extract") else None
                for name, width, *_ in fields.get(str(header), ()):
                    places[header, name] = at, (width := 0 if width == "*" else width)
                    at += width
            way = rng.choice(state["transitions"] * 2 + state["transitions"][:-1] * 3)
            value = int(way["value"], 16) if str(way["value"]).startswith("0x") else None
            for part in reversed(state["transition_key"]) if value is not None else ():
                start, width = places.get(tuple(part["value"]), (0, 0))
                if part["type"] == "lookahead":
                    start, width = at + part["value"][0], part["value"][1]
                if width and (shift := 8 * size - start - width) >= 0:
                    ones = (1 << width) - 1
                    bits = bits & ~(ones << shift) | (value & ones) << shift
                value >>= (width + 7) // 8 * 8
            state = states.get(way["next_state"]) or {"parser_ops": [], "transitions": [way]}
            state.setdefault("transition_key", [])
        return bits.to_bytes(size)

    size = 160
    return [frame() for _ in range(count)]


def _call(schema, table, rng):
    usable = [a for a, scope in table.scopes.items() if scope != p4i.ActionRef.DEFAULT_ONLY]
    actions = [schema.actions_by_id[each] for each in usable]
    declared = rng.choice(actions + [each for each in actions if each.params] * 3)
    small = (
        rng.choice(PORTS) if rng.random() < 0.9 or p.width == 9 else rng.getrandbits(p.width)
        for p in declared.params
    )
    return Action(
        declared.name,
        tuple(v % (1 << p.width) for v, p in zip(small, declared.params, strict=True)),
    )


def _match(table, key, rng):
    values = {}
    for field in table.fields.values():
        value, ones = key >> field.shift & field.ones, field.ones
        prefix = ones ^ ones >> rng.randint(0, field.width)
        values[field.name] = {
            MatchKind.EXACT: (value, ones),
            MatchKind.LPM: (value, prefix),
            MatchKind.TERNARY: (value, rng.choice((0, 0, prefix, rng.getrandbits(field.width)))),
            MatchKind.OPTIONAL: (value, rng.choice((0, ones))),
            MatchKind.RANGE: (rng.randint(0, value), rng.randint(value, ones)),
        }[field.kind]
    return table.match(values)


def updates_for(pipeline, frames, rng, rounds=8):
    schema, engine, missed = pipeline.schema, Engine(pipeline.json_text, rng), []
    updates, priorities = [], iter(rng.sample(range(1, 10_000), 9_000))

    def lookup(name, key):
        entry = engine.tables[name].lookup(key)
        missed.extend([(name, key)] if entry is None or rng.random() < 0.05 else [])
        return entry

    for name, table in schema.tables.items():
        if table.fields and not table.is_const:
            engine.intercept(name, partial(lookup, name))
    for _ in range(rounds):
        for frame in frames:
            engine.process(1, frame, 0)
        for name, key in rng.sample(missed, min(len(missed), 40)):
            table, ours = schema.tables[name], engine.tables[name]
            match, priority = _match(table, key, rng), next(priorities) * table.prioritised
            if (match, priority) not in ours.entries and len(ours.entries) < (table.size or 99):
                ours.insert(match, priority, action := _call(schema, table, rng), 0)
                if table.is_indirect:
                    action = _indirect(schema, table, [action, _call(schema, table, rng)], updates)
                updates.append(p4r.Update())
                rule = Rule(name, match, priority, action)
                codec.encode_change(schema, Change(Op.INSERT, rule), updates[-1])
        missed.clear()
    for number in (*PORTS, 299, 300, 500, 511):
        replicas = [{"egress_port": port, "instance": port} for port in rng.sample(PORTS, 2)]
        for kind, key in (
            ("multicast_group", "multicast_group_id"),
            ("clone_session", "session_id"),
        ):
            entry = {f"{kind}_entry": {key: number, "replicas": replicas}}
            updates.append(
                p4r.Update(type="INSERT", entity={"packet_replication_engine_entry": entry})
            )
    return updates


def _indirect(schema, table, actions, updates):
    chosen = p4r.TableAction()
    if schema.action_profiles[table.implementation].with_selector:
        for weight, (name, args) in enumerate(actions, 1):
            each = chosen.action_profile_action_set.action_profile_actions.add(weight=weight)
            codec.encode_call(schema.actions[name], args, each.action)
    else:
        updates.append(p4r.Update(type="INSERT"))
        member = updates[-1].entity.action_profile_member
        member.action_profile_id = table.implementation
        member.member_id = chosen.action_profile_member_id = len(updates)
        codec.encode_call(schema.actions[actions[0].name], actions[0].args, member.action)
    return Action(INDIRECT, tuple(chosen.SerializeToString()))


async def outputs(network, pipeline, cases, pause_s):
    """For each case of updates and frames, sent a few of each at a time: what came out where."""
    found = []
    async with network:
        client = await network.client("s1", pipeline)
        for port in PORTS:
            network.nic(f"h{port}").listen(lambda f, _, port=port: found[-1].append((port, f)))
        client.on_packet = lambda packet: found[-1].append((0, packet.SerializeToString()))
        for batches, frames in cases:
            await client.set_pipeline(pipeline)
            found.append([])
            for updates in batches:
                request = client.write_request()
                request.updates.extend(updates)
                with suppress(WriteError):  # the difference shows in the packets
                    await client.device.write(request)
                for number, frame in enumerate(frames):
                    network.nic("h1").send(frame)
                    await asyncio.sleep(pause_s if number % 8 == 7 else 0)
                before = None
                while before != (before := len(found[-1])):
                    await asyncio.sleep(20 * pause_s)
        return [sorted(each) for each in found], (await network.stats())["s1"]


def compare(pipeline, seeds, *, shadow=False, frames=None):
    """The seeds on which the two differ, the packets compared, and the second one's statistics."""
    pipeline, cases = repeatable(pipeline), []
    for rng in map(Random, seeds):
        sent = frames(rng) if frames else frames_for(pipeline, rng, 40)
        updates = updates_for(pipeline, sent, rng)
        cases.append(([updates[n::8] for n in range(8)] if shadow else [updates], sent))
    plain = {"topo": "single:3", "profile": "ideal", "controller": None}

    async def on(mode, **options):
        network = new_network(mode, NetworkOptions(**plain | options))
        return await outputs(network, pipeline, cases, 0.05 if shadow else 0.005)

    if shadow:
        theirs, _ = run_virtual(on(VIRTUAL))
        ours, stats = run_virtual(on(VIRTUAL, profile="bcm-1.3", shadow=True, tcam_size=4))
    else:
        theirs, _ = run_live(on(RunMode.resolve("live", "bmv2")))
        ours, stats = run_live(on(RunMode.resolve("live", "embedded")))
    differing = [seed for seed, a, b in zip(seeds, ours, theirs, strict=True) if a != b]
    return differing, sum(map(len, theirs)), stats


if __name__ == "__main__":
    failed = False
    for path in (each for each in sys.argv[1:] if each != "--shadow"):
        wrong, packets, stats = compare(
            load_program(Path(path)), range(30), shadow="--shadow" in sys.argv
        )
        print(f"{path}: {packets} packets; seeds that differ: {wrong}", stats.get("shadow", ""))
        failed |= bool(wrong) or not packets
    sys.exit(failed)
