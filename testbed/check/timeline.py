"""A record as bars on lanes: for the report's page, and as trace-event JSON for Perfetto."""

from collections.abc import Iterator
from typing import NamedTuple, TextIO

from tcamlab.core.record import as_json
from tcamlab.testbed.check.record import LoadedProgram, Record, RecordedEvent, describe

LANES = ("waiting", "writing", "trailing", "polls", "punts", "drops", "faults")
NETWORK = "network"


class Bar(NamedTuple):
    """One event drawn on a lane of a switch's timeline. An instant has a length of 0."""

    switch: str
    lane: str
    start: float
    """Seconds from the start of the traffic."""
    seconds: float
    text: str


def bars(record: Record) -> Iterator[Bar]:
    """Yield the timeline bars of every event in a record."""
    programs: dict[str, LoadedProgram] = {}
    flows = {each["flow"]: each for each in record.each("flow")}
    for event in record.each():
        switch = event.get("switch", NETWORK)
        if event["event"] == "program":
            programs[switch] = record.loaded(event)
        for lane, start, seconds, text in _bars_of(event, programs.get(switch), flows):
            yield Bar(switch, lane, start - record.origin, seconds, text)


def _bars_of(
    event: RecordedEvent, loaded: LoadedProgram | None, flows: dict[int, RecordedEvent]
) -> Iterator[tuple[str, float, float, str]]:
    t = event["t"]
    match event["event"]:
        case "write":
            yield "waiting", t, event["acknowledged"] - t, f"a Write of {event['updates']}"
        case "update" if "error" in event:
            yield "drops", event["acknowledged"], 0, f"{describe(event, loaded)}: {event['error']}"
        case "update":
            text, moved = describe(event, loaded), event["displaced"]
            start, cost = t + event["wait_ms"] / 1000, event["cost_ms"] / 1000
            yield "writing", start, cost, f"{text}, displacing {moved}" if moved else text
            if (behind := event["landed"] - event["acknowledged"]) > 1e-4:
                yield "trailing", event["acknowledged"], behind, text
        case "expiry":
            yield "writing", t, 0, describe(event, loaded)
        case "poll":
            yield "polls", event["start"], event["cost_ms"] / 1000, f"{event['entries']} counters"
        case "punt":
            yield "punts", event["arrived"], t - event["arrived"], event.get("class", "punt")
        case "drop":
            yield "drops", t, 0, event["cause"]
        case "loss":
            flow = flows[event["flow"]]
            text = f"{flow['source']} to {flow['target']} lost {event['packets']}: {event['cause']}"
            yield "drops", t, (event["packets"] - 1) * flow["period_s"], text
        case "fault":
            yield "faults", t, 0, " ".join([event["do"], *event["nodes"]])
        case "program":
            yield "faults", t, 0, "a program is loaded"


def write_perfetto(records: dict[str, Record], file: TextIO) -> None:
    """Write named records as trace-event JSON, with a process for each switch of each.

    Bars that may overlap become asynchronous events.
    """
    file.write('{"displayTimeUnit":"ms","traceEvents":[')
    processes: dict[tuple[str, str], int] = {}
    separator = ""
    for name, record in records.items():
        first = (record.first("start") or {"t": record.origin})["t"] - record.origin
        for number, bar in enumerate(bars(record)):
            events: list[dict[str, object]] = []
            if (name, bar.switch) not in processes:
                pid = processes[name, bar.switch] = len(processes) + 1
                label = {"name": f"{name} {bar.switch}".strip()}
                events.append({"ph": "M", "name": "process_name", "pid": pid, "args": label})
                events += (
                    {"ph": "M", "name": "thread_name", "pid": pid, "tid": n, "args": {"name": lane}}
                    for n, lane in enumerate(LANES, 1)
                )
            pid, at = processes[name, bar.switch], round(1e6 * (bar.start - first), 1)
            common = {
                "name": bar.text,
                "cat": bar.lane,
                "pid": pid,
                "tid": LANES.index(bar.lane) + 1,
            }
            if not bar.seconds:
                events.append({**common, "ph": "i", "ts": at, "s": "t"})
            elif bar.lane in ("writing", "polls"):
                events.append(
                    {**common, "ph": "X", "ts": at, "dur": max(0, int(1e6 * bar.seconds) - 1)}
                )
            else:
                common |= {"name": bar.lane, "id2": {"local": number}, "args": {"what": bar.text}}
                events.append({**common, "ph": "b", "ts": at})
                events.append({**common, "ph": "e", "ts": round(at + 1e6 * bar.seconds, 1)})
            file.write(separator + ",\n".join(map(as_json, events)))
            separator = ",\n"
    file.write("]}\n")
