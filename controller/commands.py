"""The events that apps receive, and the commands that they return.

All are plain values, so they can pass between processes.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from tcamlab.controller.flows import Flow
from tcamlab.controller.steer import Steer
from tcamlab.core import frames
from tcamlab.core.rules import Rule


class Port(NamedTuple):
    """One port of one switch."""

    switch: str
    number: int


class Host(NamedTuple):
    """A host's addresses, and the switch port that it is attached to."""

    ip: str
    mac: str
    port: Port


class PacketIn(NamedTuple):
    """A packet that a switch has sent to the controller, with its parsed headers."""

    switch: str
    port: int
    frame: bytes
    headers: frames.Headers


class Install(NamedTuple):
    """Make the switch hold this rule: by an insert, a modify, or no write if it already does.

    A `cached` rule is one that the app would install again after a miss. The controller's timeout
    policy decides how long it lives.
    """

    switch: str
    rule: Rule
    cached: bool = False


class Remove(NamedTuple):
    """Make the switch hold no rule with this one's match and priority."""

    switch: str
    rule: Rule


class Send(NamedTuple):
    """Send a frame out of a switch's port, as a packet-out."""

    switch: str
    port: int
    frame: bytes


class Remember(NamedTuple):
    """Set `View.shared[key]` for every worker. None deletes it."""

    key: Hashable
    value: object


class Count(NamedTuple):
    """Add one to `View.shared[key]`. At `up_to`, delete it and carry out `then`.

    The view stands still during a call, so an app that adds for itself misses whatever else is in
    the same batch, or with another worker. `Count` misses nothing.
    """

    key: Hashable
    up_to: int | None = None
    then: Sequence["Command"] = ()


class Discard(NamedTuple):
    """Count a packet-in as dropped, for this cause."""

    cause: str
    frame: bytes


class Learn(NamedTuple):
    """Record where a host is."""

    host: Host


class Forget(NamedTuple):
    """Remove the host with this IPv4 address from the view."""

    ip: str


class Attach(NamedTuple):
    """Record what a port leads to: another switch's port, or with None, hosts."""

    port: Port
    peer: Port | None


class Pause(NamedTuple):
    """Do nothing for a while, as a stage of `InOrder`."""

    seconds: float


class Stamp(NamedTuple):
    """Set some of the version bits that a switch stamps on its hosts' packets."""

    switch: str
    value: int
    mask: int


class PlanBasis(NamedTuple):
    """The topology and host locations that a plan assumed. See `View.basis`."""

    topology_version: int
    hosts_version: int
    addresses: tuple[str, ...]


class Update(NamedTuple):
    """One of routing's plans, which holds only while its basis is current.

    Once the basis has changed it starts no more writes, so it cannot undo the plan that takes its
    place. If it does not finish, routing is asked to repair.
    """

    commands: Sequence["Command"]
    basis: PlanBasis
    flows: Sequence[Flow] = ()
    """The flows that it repairs. While it runs, no other plan is made for them."""
    background: bool = False
    """Whether its writes wait behind all others, because no packet waits for them."""


class Measure(NamedTuple):
    """Read the counters of a rule for each flow, and tell the app's `on_measured`."""

    switch: str
    rules: Mapping[Flow, Rule]
    background: bool = False


class InOrder(NamedTuple):
    """Run stages of commands, each once the switches have acknowledged the whole stage before.

    If a command fails, the later stages are skipped, and `otherwise` runs instead.
    """

    stages: Sequence[Sequence["Command"]]
    otherwise: Sequence["Command"] = ()


Command: TypeAlias = (
    Install
    | Remove
    | Send
    | Remember
    | Count
    | InOrder
    | Steer
    | Discard
    | Learn
    | Forget
    | Attach
    | Pause
    | Stamp
    | Update
    | Measure
)
"""Any command. Those from `Discard` on are for built-in apps."""


def count_rules(commands: Sequence[Command]) -> tuple[int, int]:
    """Return how many urgent and how many background rules will be written, if nothing fails."""
    urgent = background = 0
    for command in commands:
        match command:
            case InOrder(stages):
                inner = [each for stage in stages for each in stage]
                more_urgent, more_background = count_rules(inner)
                urgent += more_urgent
                background += more_background
            case Update() if command.background:
                background += sum(count_rules(command.commands))
            case Update():
                more_urgent, more_background = count_rules(command.commands)
                urgent += more_urgent
                background += more_background
            case Install() | Remove() | Stamp():
                urgent += 1
    return urgent, background
