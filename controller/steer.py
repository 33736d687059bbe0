"""`Steer`: the command by which an app puts traffic on paths of its own choosing."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from tcamlab.controller import priorities

Path: TypeAlias = tuple[tuple[str, int], ...]
"""The switch and the output port of each hop."""


class TunnelPath(NamedTuple):
    """A bundle's path as built-in apps give it: one or more tunnels, and the links they load.

    In an overlay it is several tunnels, and the switch at the start of each needs a rule.
    """

    tunnels: tuple[Path, ...]
    links: tuple[Hashable, ...]
    """The links that its traffic loads."""


class SteerContext(NamedTuple):
    """The link loads, capacities and spare tunnels that built-in apps give with a `Steer`."""

    load: Mapping[Hashable, float] = {}
    """The traffic on each link, not counting the bundles'."""
    capacity: Mapping[Hashable, float] = {}
    """Each link's capacity. Without it, links are alike and never full."""
    standby: Sequence[Path] = ()
    """Tunnels to keep ready, though nothing uses them."""
    slack: float = 0.25
    """With flow engineering, the busiest link may carry this much more than it would without."""


class Bundle(NamedTuple):
    """Traffic that is steered as one, and the paths that it may take.

    `match` has the fields that `rule` takes, or is a list of such. A path is the `Port` by which
    packets leave each switch, and all start at the same one.
    """

    match: Any
    paths: Sequence[Any]
    size: float = 1
    priority: int = priorities.APPS
    usual: int = 0
    """The index of the path that it takes without flow engineering."""


class Steer(NamedTuple):
    """Carry these bundles in tunnels, in place of all that this app steered before."""

    bundles: Sequence[Bundle]
    engineer: bool = False
    """Choose among each bundle's paths, so that the slowest switch has least to write."""
    offload: bool = False
    """Let the next switches of a tunnel install some of the first one's rules."""
    consistent: bool = False
    """Put all the new rules of a switch in force at once."""
    mesh: SteerContext = SteerContext()
