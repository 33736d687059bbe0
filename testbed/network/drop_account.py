"""The account of every packet that a network has dropped, by cause."""

from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Mapping

from tcamlab.core.drops import DropListener, Drops

Counts = Mapping[str, int]


class DropAccount:
    """Adds up what a network's parts have dropped, and tells listeners of single packets."""

    def __init__(
        self,
        read_parts: Callable[[], Awaitable[Iterable[Counts]]],
        on_link_drop: Callable[[str], None],
    ) -> None:
        """`read_parts` gives the counts of the running switches, the proxy and the controller."""
        self.links = Drops(self.tell, lambda cause, _: on_link_drop(cause))
        """Where links, and data planes in this process, add what they lose."""
        self._read_parts = read_parts
        self._of_stopped: Counter[str] = Counter()
        self._listeners: list[DropListener] = []

    def follow(self, listener: DropListener) -> None:
        """Have `listener` told of each packet that is dropped in this process."""
        self._listeners.append(listener)

    def tell(self, cause: str, frame: bytes) -> None:
        """Tell the listeners of a packet. Whoever dropped it counts it."""
        for listener in self._listeners:
            listener(cause, frame)

    def keep(self, counts: Counts) -> None:
        """Keep the counts of a part that is about to stop."""
        self._of_stopped.update(counts)

    async def total(self) -> Counter[str]:
        """Return the number of packets dropped so far for each cause."""
        total = self._of_stopped + self.links.counts
        for counts in await self._read_parts():
            total.update(counts)
        return +total
