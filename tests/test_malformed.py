"""Seeded nonsense for each reader: it is taken or refused, and a refusal changes nothing."""

import gzip
import json
import struct
import warnings
from contextlib import suppress
from random import Random
from xml.etree import ElementTree

import pytest
from finsy.proto import p4r
from google.protobuf.message import DecodeError

from tcamlab.core.errors import RpcError, TcamlabError, WriteError
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.testbed import Scenario
from tcamlab.testbed.cli.results import chosen_values
from tcamlab.testbed.formats.commands import Interpreter
from tcamlab.testbed.formats.topologies import load_topology
from tcamlab.testbed.results.plots import Plot, to_svg
from tcamlab.testbed.traffic.classbench import parse_rules
from tcamlab.testbed.traffic.replay.trace import Trace
from tests import any_program
from tests.support import ROOT, bench, nth_frame, own_program, tcamlab

pytestmark = pytest.mark.timeout(120)
VALUES = "=> 0 1 -1 0x 1/99 1&&&2 5->2 1.2.3.4 ::1 1e9:1 nan:1 é ²"
PROGRAMS = ["features", "selector", "declared", "primitives"]
NUMBERS = [0, 1, 2, -1, 255, 511, 2**15, 2**31 - 1, -(2**31), 2**32 - 1, 2**63 - 1]


def mangled(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(data) + 1)
        data[at : at + rng.choice([0, 1, 1, 4])] = rng.choice(
            [b"", b"\0", b"\xff" * 4, rng.randbytes(1)]
        )
    return bytes(data)


def scramble(message, ids, rng, depth=0):
    """Set some fields, at any depth, to values that are nearly right."""
    for field in rng.sample(
        list(message.DESCRIPTOR.fields), min(rng.randint(1, 3), len(message.DESCRIPTOR.fields))
    ):
        with suppress(ValueError, TypeError, AttributeError):
            if field.message_type and depth < 6:
                inner = getattr(message, field.name)
                scramble(inner.add() if hasattr(inner, "add") else inner, ids, rng, depth + 1)
            elif field.type == field.TYPE_BYTES:
                setattr(message, field.name, rng.randbytes(rng.choice([0, 1, 1, 2, 9])))
            else:
                setattr(
                    message, field.name, rng.choice(ids if field.name.endswith("_id") else NUMBERS)
                )


@pytest.mark.parametrize("name", PROGRAMS)
async def test_p4runtime_requests(name, caplog):
    rng, pipeline = Random(name), own_program(name)
    valid = any_program.updates_for(pipeline, any_program.frames_for(pipeline, rng, 10), rng, 2)
    parts = (
        part for _, each in pipeline.p4info.ListFields() if hasattr(each, "add") for part in each
    )
    ids = [0, 1, 1, 2, *(each.preamble.id for each in parts)]
    everything = p4r.ReadRequest(device_id=1, entities=[{"table_entry": {}}])
    async with bench(pipeline=pipeline) as switch:
        device, refusals = switch.client.device, []
        for _ in range(1000):
            update = p4r.Update(type=rng.randint(1, 3))
            with suppress(DecodeError):
                update.MergeFromString(rng.choice([b"", rng.choice(valid).SerializeToString()]))
                update = (
                    p4r.Update.FromString(mangled(update.SerializeToString(), rng))
                    if rng.random() < 0.2
                    else update
                )
            scramble(rng.choice([update.entity, update.entity.table_entry]), ids, rng)
            request, before = switch.client.write_request(), await device.read(everything)
            request.updates.append(update)
            try:
                await device.write(request)
            except WriteError as error:
                refusals.append(error.message)
                assert await device.read(everything) == before
            with suppress(RpcError):
                await device.read(p4r.ReadRequest(device_id=1, entities=[update.entity]))
        assert len(refusals) > 500
        assert not any("stopped" in each for each in refusals)
    assert "a background task failed" not in caplog.text


def places(node):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        if key != "source_info":
            yield node, key
            yield from places(value) if isinstance(value, dict | list) else ()


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
async def test_bmv2_json(name):
    rng, pipeline, refused = Random(name), own_program(name), 0
    frames = any_program.frames_for(pipeline, rng, 5)
    async with bench(pipeline=pipeline) as switch:
        for _ in range(120):
            program = json.loads(pipeline.json_text)
            node, key = rng.choice(list(places(program)))
            node[key] = rng.choice(
                [None, [], {}, "", "x'); import os #", "0x" + "f" * 40, 10**12, *NUMBERS]
            )
            engine = switch.network.targets["s1"].engine
            try:
                await switch.client.set_pipeline(
                    Pipeline(pipeline.p4info, json.dumps(program).encode())
                )
            except RpcError:
                refused += 1
                assert switch.network.targets["s1"].engine is engine
            for frame in frames:
                switch.network.targets["s1"].receive(1, frame, 0)
    assert refused > 40


def test_command_files(tmp_path):
    rng, refused = Random(1), 0
    pipelines = [own_program(name) for name in PROGRAMS]
    for _ in range(2000):
        pipeline = rng.choice(pipelines)
        names = [*pipeline.schema.tables, *pipeline.schema.actions, "cells", "seen", "policer"]
        words = [
            *names,
            *VALUES.split(),
            "9" * 5000,
        ]
        line = " ".join(
            [rng.choice(Interpreter.commands()), *rng.choices(words, k=rng.randint(0, 5))]
        )
        (path := tmp_path / "commands").write_text(f"mc_mgrp_create 1\n{line}\n")
        try:
            Interpreter(pipeline).read(path)
        except TcamlabError as error:
            refused += str(error).startswith(f"{path}, line 2: ")
    assert refused > 1800


def pcap(*frames):
    records = (struct.pack("<IIII", 1, n, len(f), len(f)) + f for n, f in enumerate(frames))
    return struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65535, 1) + b"".join(records)


def pcapng(frame):
    def block(kind, body):
        return struct.pack("<II", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)

    section = block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))
    interface = block(1, struct.pack("<HHIHHB3x4x", 1, 0, 0, 9, 1, 6))
    return (
        section + interface + block(6, struct.pack("<5I", 0, 0, 1, 44, 44) + frame + bytes(2)) * 3
    )


def traced(path, data):
    path.write_bytes(data)
    with Trace() as trace:
        trace.read([str(path)], "5-tuple")
    return trace


def test_captures(tmp_path):
    rng, refused, frame = Random(1), 0, nth_frame(1)
    for _ in range(1500):
        data = rng.choice([pcap(frame, frame), pcapng(frame)])
        data = rng.choice([mangled(data, rng), mangled(gzip.compress(data, mtime=0), rng)])
        try:
            traced(tmp_path / "c", data)
        except TcamlabError as error:
            refused += str(tmp_path) in str(error)
    assert refused > 500


@pytest.mark.parametrize(
    "between",
    [
        "8847 00001040 00002140",
        "8100 0005 8847 00002140",
        "8847 00002140 00000000 020000000001 020000000002 0800",
        "8864 1100 0001 0030 0021",
        "88e7 00000001 020000000001 020000000002 0800",
        "0030 aaaa03 000000 0800",
    ],
)
def test_ip_is_found_under_other_headers(tmp_path, between):
    frame = nth_frame(1)
    trace = traced(tmp_path / "c", pcap(frame, frame[:12] + bytes.fromhex(between) + frame[14:]))
    assert (trace.packets, trace.flows, trace.warnings) == (2, 1, [])


def test_a_trace_that_is_mostly_skipped_gets_a_warning(tmp_path):
    [warning] = traced(tmp_path / "c", pcap(nth_frame(1), bytes(60), bytes(60))).warnings
    assert warning.startswith("2 of 3 packets were skipped")


def test_what_is_too_large_is_refused_with_its_limit(tmp_path):
    with pytest.raises(TcamlabError, match="200 times its size"):
        traced(tmp_path / "c", gzip.compress(pcap(*[bytes(60_000)] * 500), 6))
    (path := tmp_path / "n.gml").write_text("graph [" + "node [ id 1 ]" * 100_000 + "]")
    with pytest.raises(TcamlabError, match="100,000 nodes, and the limit is 5,000"):
        load_topology(str(path))
    with pytest.raises(TcamlabError, match="limit of 1,000,000"):
        parse_rules("@0.0.0.0/0 0.0.0.0/0 1 : 65534 1 : 65534 0x06/0xFF\n" * 2000, "rules", 3)
    with pytest.raises(ValueError, match="limit is 100,000,000"):
        Scenario(duration_s=86_400, traffic=[{"packets_per_s": 1e6}])
    with pytest.raises(ValueError, match="no flow would start"):
        Scenario(duration_s=1, traffic=[{"start_s": 5}])


def test_a_graph_may_be_in_the_encoding_that_it_declares():
    labels = load_topology(str(ROOT / "tests/data/topologies/latin1.graphml")).labels
    assert any(not each.isascii() for each in labels.values())


@pytest.mark.parametrize("kind", ["cdf", "bars"])
def test_any_name_gives_a_valid_plot(kind):
    names = ["日本", "a\x01b", "_base"]
    series = {name: [(name, 1)] if kind == "bars" else [(1,)] for name in names}
    with warnings.catch_warnings(action="error"):
        text = "".join(ElementTree.fromstring(to_svg(Plot("p", "t", kind, series))).itertext())
    assert all(each in text for each in ("日本", "_base"))


def test_listings_print_what_can_be_typed():
    assert ",000" not in tcamlab("experiment").stdout
    with pytest.raises(TcamlabError, match="write 1000"):
        chosen_values(["flows_per_s=1,000"])
