"""Carrying frames across the patch panel ourselves, where the kernel cannot shape a link.

That is where it lacks netem, and in dilated time, which the kernel knows nothing of.
"""

from collections.abc import Callable
from functools import partial

from tcamlab.agent.linux.wire import Wire
from tcamlab.core.drops import Drops
from tcamlab.testbed.network.cable import Cable
from tcamlab.testbed.topo.model import LinkShaping


class Relay:
    """Copies frames between interfaces of the patch panel, through `Cable`s that shape them.

    `panel` is the id of a process in the panel's namespace.
    """

    def __init__(
        self,
        panel: int,
        new_cable: Callable[[Callable[[bytes], None], LinkShaping], Cable],
        drops: Drops,
    ) -> None:
        self._panel = panel
        self._new_cable = new_cable
        self._drops = drops
        self._wires: dict[str, Wire] = {}

    def join(self, a: str, b: str, shape: LinkShaping) -> None:
        """Connect two interfaces of the panel, in place of whatever they were connected to."""
        for name in {a, b} - self._wires.keys():
            self._wires[name] = Wire(name, self._panel)
        for here, there in ((a, b), (b, a)):
            cable = self._new_cable(partial(self._deliver, self._wires[there]), shape)
            self._wires[here].listen(cable.send)

    def overruns(self) -> int:
        """Count the frames that the kernel dropped because the relay read them too late."""
        return sum(wire.overruns for wire in self._wires.values())

    def close(self) -> None:
        for wire in self._wires.values():
            wire.close()

    def _deliver(self, wire: Wire, frame: bytes) -> None:
        if not wire.send(frame):
            self._drops.add("failed_link", frame)
