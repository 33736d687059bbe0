"""How a network is run: its clock, its data plane and its dilation, settled once.

`RunMode.resolve` is the one place that fills in defaults and refuses what cannot be combined, so
the command, `run()` and `Testbed` agree. Other code asks the mode, and compares no clock's name.
"""

import logging
from dataclasses import dataclass
from enum import StrEnum
from typing import Literal, Self, cast, get_args

from tcamlab.agent.targets import bmv2
from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.testbed.backends import dilation
from tcamlab.testbed.backends.dilation import Dilate

log = logging.getLogger(__name__)

ClockName = Literal["virtual", "wall", "live"]
TargetName = Literal["auto", "bmv2", "embedded"]


class _Unchosen(str):
    """A default that can be told from the same value when it is given."""


DEFAULT_CLOCK = cast(ClockName, _Unchosen("virtual"))
"""The clock of a user who names none. With a `controller_command`, it is the wall's."""


class Clock(StrEnum):
    """Where a network's time comes from, and with it, what carries its packets."""

    VIRTUAL = "virtual"
    """In memory. Time jumps to the next timer."""
    WALL = "wall"
    """In memory, in real time, with real gRPC on loopback."""
    LIVE = "live"
    """On Mininet, in real time, with a process for each switch."""

    @classmethod
    def named(cls, name: str) -> Self:
        """Return the clock of this name, or raise an error that lists the clocks."""
        if name not in get_args(ClockName):
            raise TcamlabError(unknown("clock", name, get_args(ClockName)))
        return cls(name)

    @property
    def is_real_time(self) -> bool:
        return self is not Clock.VIRTUAL

    @property
    def uses_mininet(self) -> bool:
        return self is Clock.LIVE


@dataclass(frozen=True)
class RunMode:
    """A clock, a data plane and a dilation that work together."""

    clock: Clock = Clock.VIRTUAL
    target: Literal["bmv2", "embedded"] = "embedded"
    dilate: Dilate = 1
    """How many times slower than the wall's the clock runs, or `auto` to suit the machine."""

    @classmethod
    def resolve(
        cls,
        clock: str = DEFAULT_CLOCK,
        target: str = "auto",
        dilate: object = None,
        *,
        runs_a_command: bool = False,
        captures: bool = False,
        has_data_plane: bool = True,
        prefers_auto: bool = False,
    ) -> Self:
        """Return the mode that a user's choices mean, or raise if they cannot be combined.

        The keywords describe the run: whether it starts an external controller, writes pcap
        files, forwards any packets, and should be dilated on the live clock unless told otherwise.
        """
        chosen = Clock.named(clock)
        if runs_a_command and clock is DEFAULT_CLOCK:
            chosen = Clock.WALL
        if target not in get_args(TargetName):
            raise TcamlabError(unknown("target", target, get_args(TargetName)))
        if target == "bmv2" and not chosen.uses_mininet:
            raise TcamlabError(f"BMv2 cannot run on the {chosen} clock: add --clock live")
        if captures and not chosen.uses_mininet:
            raise TcamlabError(f"pcap needs the live clock's interfaces, and this is {chosen}")
        if dilate is not None and not chosen.is_real_time:
            raise TcamlabError("dilate slows the live clock, and this is the virtual one")
        if target == "bmv2" and not has_data_plane:
            log.warning("warning: --target bmv2 has no effect: this run has no data plane")
        on_bmv2 = chosen.uses_mininet and has_data_plane and bmv2.choose_target(target) == "bmv2"
        if dilate is None:
            # A command is not slowed, so by default nothing else is.
            dilate = "auto" if prefers_auto and chosen.uses_mininet and not runs_a_command else 1
        return cls(chosen, "bmv2" if on_bmv2 else "embedded", dilation.parse(dilate))

    def factor(self) -> float:
        """Return the dilation as a number. For `auto`, measure this machine's latency."""
        return dilation.choose("auto", self.target) if self.dilate == "auto" else self.dilate


VIRTUAL = RunMode()
