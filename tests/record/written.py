"""Records written event by event, in the format of docs/check.md, so that every figure is known."""

import json
from contextlib import closing, contextmanager

from tcamlab.core import program
from tcamlab.testbed.check.explain import explain
from tcamlab.testbed.check.record import Record

ORIGIN = 64
"""When the traffic starts. Tests give their times from then, as findings do."""
RING = [["s1", 2, "s2", 2], ["s2", 3, "s3", 2], ["s3", 3, "s4", 2], ["s4", 3, "s1", 3]]
PORTS = {(a, b): m for a, m, b, _ in RING} | {(b, a): n for a, _, b, n in RING}
HOSTS = {
    f"h{n}": {"ip": f"10.0.0.{n}", "mac": f"00:00:00:00:00:0{n}", "switch": f"s{n}", "port": 1}
    for n in range(1, 5)
}


def route(switch, toward, host="h3"):
    """The rule by which a switch of the ring sends a host's packets to a neighbour, or to it."""
    port = 1 if toward in HOSTS else PORTS[switch, toward]
    return program.rule(program.forward(port), priority=10, ipv4_dst=HOSTS[host]["ip"])


def events_in(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def key_of(rule):
    return {"value": f"{rule.match.value:x}", "mask": f"{rule.match.mask:x}"}


def fields_of(rule):
    key = {"default": True} if rule.is_default else key_of(rule)
    if ranges := rule.match.ranges:
        key["ranges"] = ranges
    action = {"action": rule.action.name, "arguments": rule.action.args}
    return {"table": rule.table, **key, "priority": rule.priority, **action}


class Written:
    def __init__(self, folder):
        self.folder, self.events = folder, []
        self.add("start", -10, format=1)
        self.add("traffic", 0)

    def add(self, event, t, **fields):
        event = {"event": event, "t": t, **fields}
        for key in event.keys() & {"t", "acknowledged", "landed", "start", "arrived"}:
            event[key] = round(ORIGIN + event[key], 6)
        self.events.append(event)
        return event

    def program(self, switch, t=-5, pipeline=None, tables=None, shadow=False, **profile):
        config = (pipeline or program.pipeline()).config()
        (self.folder / "program.pb").write_bytes(config.SerializeToString())
        about = {"profile": {"name": "lab", **profile}, "tables": tables or {"tcam": "tcam"}}
        return self.add("program", t, switch=switch, file="program.pb", **about, shadow=shadow)

    def update(self, t, switch, op, rule, wait_ms=0, cost_ms=0, **more):
        """Unless told otherwise, it is acknowledged and lands as soon as its cost is paid."""
        end = t + (wait_ms + cost_ms) / 1000
        how = {"wait_ms": float(wait_ms), "cost_ms": float(cost_ms), "displaced": 0, "landed": end}
        fields = {"acknowledged": end, "op": op, **(fields_of(rule) if rule else {})}
        fields |= more if "error" in more else how | more
        return self.add("update", t, switch=switch, **fields)

    def write(self, t, op, rules, costs_ms, displaced=None, request_ms=0, switch="s1"):
        """A Write and its updates, one after the other. Returns when it is acknowledged."""
        end, wait_ms = t + (request_ms + sum(costs_ms)) / 1000, request_ms
        self.add("write", t, switch=switch, acknowledged=end, updates=len(rules))
        for rule, cost_ms, moved in zip(
            rules, costs_ms, displaced or [0] * len(rules), strict=True
        ):
            self.update(t, switch, op, rule, wait_ms, cost_ms, acknowledged=end, displaced=moved)
            wait_ms += cost_ms
        return end

    def expiry(self, t, switch, rule):
        return self.add("expiry", t, switch=switch, **fields_of(rule))

    def fault(self, t, do, *nodes, **more):
        return self.add("fault", t, do=do, nodes=nodes, **more)

    @contextmanager
    def opened(self):
        lines = (json.dumps(event) + "\n" for event in self.events)
        (self.folder / "events-network.jsonl").write_text("".join(lines))
        with closing(Record(self.folder)) as record:
            yield record

    def findings(self):
        with self.opened() as record:
            return explain(record)[0]

    def warnings(self):
        with self.opened() as record:
            return explain(record)[1]


class Ring(Written):
    """Four switches with a host each. The way to h3 is s1, s2, s3, and s4 knows its own."""

    def __init__(self, folder, cpu_ports=None):
        super().__init__(folder)
        self.network = self.add("network", -9, hosts=HOSTS, links=RING, cpu_ports=cpu_ports or {})
        self.flows = []
        for switch, toward in (("s1", "s2"), ("s2", "s3"), ("s3", "h3"), ("s4", "s3")):
            self.program(switch)
            self.update(-4, switch, "insert", route(switch, toward))

    def flow(self, source="h1", target="h3", start=0, period_s=0.01, packets=501):
        """By default, packet N leaves at N hundredths of a second, and the last at 5 s."""
        ends = {"source": source, "target": target}
        self.add("flow", start, flow=len(self.flows), **ends, period_s=period_s, packets=packets)
        self.flows.append((start, period_s))

    def lose(self, first, last, flow=0, cause="no_rule"):
        start, period_s = self.flows[flow]
        run = {"first": first, "packets": last - first + 1}
        self.add("loss", start + first * period_s, flow=flow, **run, cause=cause)

    def turn(self, t, switch, toward, op="modify", **more):
        return self.update(t, switch, op, route(switch, toward), **more)
