"""A controller that makes gRPC calls, good and bad, and writes what came of each to a file.

Usage: grpc_calls.py FILE COMPILED_FOLDER CLOSED_PORT. It runs with finsy's messages or with the
p4runtime package's, and on Python 3.8. The switch's Writes must take about 3 ms a rule.
"""

import asyncio
import json
import os
import queue
import sys
import threading
import time
from pathlib import Path

import grpc
from google.protobuf import text_format

try:
    from finsy.proto import gnmi, gnmi_grpc, rpc_status
    from finsy.proto import p4r as p4
    from finsy.proto import p4r_grpc as p4_grpc
except ImportError:
    from google.rpc import status_pb2 as rpc_status
    from p4.v1 import p4runtime_pb2 as p4
    from p4.v1 import p4runtime_pb2_grpc as p4_grpc

    gnmi = None

ADDRESS = json.loads(Path(os.environ["TCAMLAB_NETWORK"]).read_text())["switches"]["s1"]["address"]
OUT, COMPILED, CLOSED = Path(sys.argv[1]), Path(sys.argv[2]), f"127.0.0.1:{sys.argv[3]}"
CONFIG = p4.ForwardingPipelineConfig(p4_device_config=(COMPILED / "switch.json").read_bytes())
text_format.Parse((COMPILED / "switch.p4info.txtpb").read_text(), CONFIG.p4info)
[TCAM] = (each for each in CONFIG.p4info.tables if each.preamble.alias == "tcam")
[DROP] = (each for each in CONFIG.p4info.actions if each.preamble.alias == "drop")
[SOURCE] = (each for each in TCAM.match_fields if each.name == "ipv4_src")
PRIMARY = {"device_id": 1, "election_id": p4.Uint128(low=7)}
LOAD = p4.SetForwardingPipelineConfigRequest(action="VERIFY_AND_COMMIT", config=CONFIG, **PRIMARY)
BID = p4.StreamMessageRequest(arbitration=p4.MasterArbitrationUpdate(**PRIMARY))
BAD_BID = p4.StreamMessageRequest(arbitration=p4.MasterArbitrationUpdate(device_id=99))
GET = p4.GetForwardingPipelineConfigRequest(device_id=1)
ASK = p4.CapabilitiesRequest()
SMALL = [("grpc.max_receive_message_length", 100), ("grpc.max_send_message_length", 100)]
results = {}


def write(first, count=1):
    request = p4.WriteRequest(**PRIMARY)
    for number in range(first, first + count):
        entry = request.updates.add(type="INSERT").entity.table_entry
        entry.table_id, entry.priority = TCAM.preamble.id, 1
        entry.action.action.action_id = DROP.preamble.id
        match = entry.match.add(field_id=SOURCE.id).ternary
        match.value, match.mask = (1 << 24 | number).to_bytes(4, "big"), b"\xff" * 4
    return request


def read(device_id=1):
    return p4.ReadRequest(device_id=device_id, entities=[p4.Entity(table_entry=p4.TableEntry())])


def described(outcome):
    """An exception's type and what gRPC says in it, without words of the transport's own."""
    if not isinstance(outcome, BaseException):
        return str(outcome)
    found = [f"{type(outcome).__module__}.{type(outcome).__name__}"]
    if isinstance(outcome, grpc.RpcError):
        code = outcome.code().name
        is_local = code in ("UNAVAILABLE", "RESOURCE_EXHAUSTED", "CANCELLED")
        found += [code, "" if is_local else outcome.details()]
        for key, value in (each for each in outcome.trailing_metadata() or () if "-bin" in each[0]):
            details = rpc_status.Status.FromString(value).details
            found += [key, [p4.Error.FromString(each.value).canonical_code for each in details]]
    return found


def note(name, action):
    try:
        results[name] = described(action())
    except Exception as error:
        results[name] = described(error)


async def note_async(name, action):
    try:
        results[f"aio: {name}"] = described(await action())
    except (Exception, asyncio.CancelledError) as error:
        results[f"aio: {name}"] = described(error)


class Counting(grpc.UnaryUnaryClientInterceptor, grpc.UnaryStreamClientInterceptor):
    def intercept_unary_unary(self, continuation, details, request):
        results.setdefault("intercepted", []).append(details.method)
        return continuation(details, request)

    intercept_unary_stream = intercept_unary_unary


class CountingAsync(grpc.aio.UnaryUnaryClientInterceptor):
    async def intercept_unary_unary(self, continuation, details, request):
        results.setdefault("intercepted", []).append(details.method.decode())
        return await continuation(details, request)


def blocking():
    channel = grpc.insecure_channel(ADDRESS)
    stub, requests = p4_grpc.P4RuntimeStub(channel), queue.Queue()
    note("ready", lambda: grpc.channel_ready_future(channel).result(30))
    note("capabilities", lambda: stub.Capabilities(ASK))
    note("not primary", lambda: stub.SetForwardingPipelineConfig(LOAD))
    stream = stub.StreamChannel(iter(requests.get, None))
    requests.put(BID)
    note("bid", lambda: next(stream))
    note("no program", lambda: stub.Write(write(0)))
    note("load", lambda: stub.SetForwardingPipelineConfig(LOAD))
    note("write", lambda: stub.Write(write(0)))
    note("with_call", lambda: stub.Write.with_call(write(1))[1].code())
    note("partly refused", lambda: stub.Write(write(1, 2)))
    note("too many errors", lambda: stub.Write(p4.WriteRequest(updates=[{}] * 2000, **PRIMARY)))
    note("read", lambda: [len(each.entities) for each in stub.Read(read())])
    note("bad read", lambda: list(stub.Read(read(99))))
    note("future", lambda: stub.Write.future(write(3)).result())
    note("failed future", lambda: stub.Write.future(write(3)).result())
    note("its exception", lambda: stub.Write.future(write(3)).exception())
    called = queue.Queue()
    stub.Write.future(write(4)).add_done_callback(called.put)
    note("callback", lambda: called.get().code())
    note("deadline", lambda: stub.Write(write(1000, 300), timeout=0.3))
    note("past deadline", lambda: stub.Capabilities(ASK, timeout=-1))
    slow = stub.Write.future(write(2000, 300))
    note("impatient", lambda: slow.result(0.3))
    note("cancel", lambda: [slow.running(), slow.cancel(), slow.cancelled(), slow.code()])
    note("cancelled", slow.result)
    stub.Write(write(5))
    note("late writes still land", lambda: sum(len(each.entities) for each in stub.Read(read())))
    requests.put(p4.StreamMessageRequest())
    note("stream error", lambda: next(stream).error.canonical_code)
    backup = p4.StreamMessageRequest(arbitration={"device_id": 1, "election_id": {"low": 2}})
    note("a bid, and no more", lambda: list(stub.StreamChannel(iter([backup]))))
    note("bad bid", lambda: list(stub.StreamChannel(iter([BAD_BID]))))
    note("stream's deadline", lambda: next(stub.StreamChannel(iter(called.get, 0), timeout=0.1)))
    note("failing requests", lambda: list(stub.StreamChannel(1 / 0 for _ in "x")))
    idle = stub.StreamChannel(iter(called.get, 0))
    threading.Timer(0.1, idle.cancel).start()
    note("cancelled stream", lambda: next(idle))
    note("no such method", lambda: channel.unary_unary("/p4.v1.P4Runtime/Guess")(b""))
    note("no message", lambda: stub.Write("text"))
    watched = p4_grpc.P4RuntimeStub(grpc.intercept_channel(channel, Counting()))
    note("intercepted error", lambda: watched.Write(write(0)))
    note("intercepted read", lambda: len(list(watched.Read(read()))))
    small = p4_grpc.P4RuntimeStub(grpc.insecure_channel(ADDRESS, SMALL))
    note("answer too large", lambda: small.GetForwardingPipelineConfig(GET))
    note("request too large", lambda: small.Write(write(10, 10)))
    nowhere = grpc.insecure_channel(CLOSED)
    absent = p4_grpc.P4RuntimeStub(nowhere)
    note("refused", lambda: absent.Capabilities(ASK))
    note("refused stream", lambda: next(absent.StreamChannel(iter([BID]))))
    note("waits for ready", lambda: absent.Capabilities(ASK, timeout=0.2, wait_for_ready=True))
    note("never ready", lambda: grpc.channel_ready_future(nowhere).result(0.2))
    requests.put(None)
    note("end of stream", lambda: [list(stream), stream.code()])
    unfinished = stub.StreamChannel(iter(called.get, 0))
    channel.close()
    note("cut by close", lambda: next(unfinished))
    note("closed", lambda: stub.Capabilities(ASK))


async def collect(call):
    return [each async for each in call]


async def with_asyncio():
    channel = grpc.aio.insecure_channel(ADDRESS, interceptors=[CountingAsync()])
    plain = grpc.aio.insecure_channel(ADDRESS)
    watched, stub = p4_grpc.P4RuntimeStub(channel), p4_grpc.P4RuntimeStub(plain)
    note("aio: idle", plain.get_state)
    await note_async("ready", plain.channel_ready)
    note("aio: state", plain.get_state)
    stream = stub.StreamChannel()
    await stream.write(BID)
    await note_async("bid", stream.read)
    await note_async("write", lambda: stub.Write(write(20)))
    await note_async("partly refused", lambda: stub.Write(write(20, 2)))
    await note_async("intercepted error", lambda: watched.Write(write(20)))
    await note_async("code", lambda: stub.Write(write(20)).code())
    await note_async("together", lambda: asyncio.gather(*(stub.Write(write(n)) for n in (30, 31))))
    await note_async("bad read", lambda: collect(stub.Read(read(99))))
    await note_async("deadline", lambda: stub.Write(write(3000, 300), timeout=0.3))
    await note_async("wait_for", lambda: asyncio.wait_for(stub.Write(write(4000, 300)), 0.3))
    slow, ended = stub.Write(write(5000, 100), timeout=60), asyncio.Event()
    slow.add_done_callback(lambda _: ended.set())
    await asyncio.sleep(0.3)
    note("aio: cancel", lambda: [slow.done(), slow.time_remaining() > 30, slow.cancel()])
    await ended.wait()
    await note_async("cancelled", lambda: slow)
    await note_async("its code", slow.code)
    await stub.Write(write(40))
    results["aio: read"] = sum(len(each.entities) for each in await collect(stub.Read(read())))
    await note_async("bad bid", lambda: collect(stub.StreamChannel(iter([BAD_BID]))))
    await note_async("stream's deadline", lambda: stub.StreamChannel(timeout=0.1).read())
    await note_async("no such method", lambda: plain.unary_unary("/no.Such/Method")(b""))
    absent = p4_grpc.P4RuntimeStub(grpc.aio.insecure_channel(CLOSED))
    await note_async("refused", lambda: absent.Capabilities(ASK))
    await note_async("waits", lambda: absent.Capabilities(ASK, timeout=0.2, wait_for_ready=True))
    if gnmi:
        await with_gnmi(gnmi_grpc.gNMIStub(plain))
    await stream.done_writing()
    await note_async("end of stream", stream.read)
    await note_async("write after the end", lambda: stream.write(BID))
    unfinished = stub.StreamChannel()
    await plain.close()
    await note_async("cut by close", unfinished.read)
    await note_async("closed", lambda: stub.Capabilities(ASK))


async def with_gnmi(stub):
    names = "interfaces", "interface", "state", "oper-status"
    path = gnmi.Path(elem=[gnmi.PathElem(name=name) for name in names])
    await note_async("gnmi", lambda: stub.Capabilities(gnmi.CapabilityRequest()))
    await note_async("gnmi set", lambda: stub.Set(gnmi.SetRequest()))
    [found] = (await stub.Get(gnmi.GetRequest(path=[path]))).notification
    results["aio: gnmi get"] = [str(found.update), abs(found.timestamp / 1e9 - time.time()) < 30]
    once = gnmi.SubscriptionList(mode="ONCE", subscription=[{"path": path}])
    answers = await collect(stub.Subscribe(iter([gnmi.SubscribeRequest(subscribe=once)])))
    results["aio: gnmi once"] = [each.WhichOneof("response") for each in answers]


blocking()
asyncio.run(with_asyncio())
OUT.with_suffix(".part").write_text(json.dumps(results))
OUT.with_suffix(".part").rename(OUT)
os._exit(0)
