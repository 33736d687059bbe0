"""Our own P4 program, p4/switch.p4, and rules for its table."""

from functools import cache
from importlib.resources import files

from finsy.proto import p4i
from google.protobuf import text_format

from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.core.p4runtime.schema import FieldValue
from tcamlab.core.ports import CPU_PORT
from tcamlab.core.rules import Action, Match, Rule

TABLE = "tcam"
SETTINGS = "settings"
DETOURS = "detours"

DROP = Action("drop")
PUNT = Action("punt")


def forward(port: int) -> Action:
    """Return the action that sends a packet out of `port`."""
    return Action("forward", (port,))


def encap(port: int, label: int) -> Action:
    """Return the action that puts a packet in tunnel `label`, and sends it out of `port`.

    A packet that is in another tunnel is moved to this one.
    """
    return Action("encap", (port, label))


def decap(port: int) -> Action:
    """Return the action that takes a packet out of any tunnel, and sends it out of `port`."""
    return Action("decap", (port,))


def to_proxy(port: int) -> Action:
    """Return the action that sends a packet to the proxy by `port`, with its ingress port."""
    return Action("to_proxy", (port,))


def default(action: Action) -> Rule:
    """Return the default entry of the `tcam` table, which says what a miss does."""
    return Rule(TABLE, Match(), 0, action, is_default=True)


def settings(versions: int = 0, proxy_port: int = CPU_PORT) -> Rule:
    """Return the default entry of the `settings` table: the version bits and the proxy's port."""
    return Rule(SETTINGS, Match(), 0, Action("configure", (versions, proxy_port)), is_default=True)


def detour(named: int, labels: tuple[int, int], port: int, priority: int) -> Rule:
    """Return a rule that reroutes tunnelled packets from port `named` to `port`.

    It matches the packets that `encap` sends to `named` with a label in `labels`, a (value, mask)
    pair.
    """
    match = pipeline().schema.tables[DETOURS].match({"port": named, "label": labels})
    return Rule(DETOURS, match, priority, Action("reroute", (port,)))


def rule(
    action: Action, *, priority: int = 1, idle_timeout_s: float = 0, **match: FieldValue
) -> Rule:
    """Return a rule for the `tcam` table: `rule(forward(2), ipv4_dst="10.0.0.0/8", l4_dst=80)`.

    The fields are `ingress_port`, `eth_src`, `eth_dst`, `ether_type`, `ipv4_src`, `ipv4_dst`,
    `ip_proto`, `l4_src`, `l4_dst`, and a tunnel's `label` and `versions`. Each takes a number, an
    address, a prefix, or a (value, mask) pair.
    """
    fields = pipeline().schema.tables[TABLE].match(match)
    return Rule(TABLE, fields, priority, action, round(idle_timeout_s * 1e9))


def key_bits() -> int:
    """Return the width of the `tcam` table's key."""
    return pipeline().schema.tables[TABLE].key_bits


@cache
def pipeline() -> Pipeline:
    """Return our program as p4c compiled it, from the package's data."""
    compiled = files("tcamlab.compiled")
    p4info = text_format.Parse((compiled / "switch.p4info.txtpb").read_text(), p4i.P4Info())
    return Pipeline(p4info, (compiled / "switch.json").read_bytes())
