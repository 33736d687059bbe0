"""Round trips between hosts, with datagrams that the far host sends back."""

import asyncio
from functools import partial

from tcamlab.testbed.network.network import Network
from tcamlab.testbed.traffic import datagrams


class Pinger:
    """Pings between a network's hosts. It listens at every host, and sends the replies too."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._loop = asyncio.get_running_loop()
        self._open: dict[int, tuple[str, str, asyncio.Future[float | None]]] = {}
        self._sent = 0
        for name in network.topology.hosts:
            network.nic(name).listen(partial(self._heard, name))

    async def ping(self, source: str, target: str, timeout_s: float = 5) -> float | None:
        """Return the round-trip time in milliseconds, or None if no reply came."""
        self._sent += 1
        number, reply = self._sent, self._loop.create_future()
        self._open[number] = source, target, reply
        timer = self._loop.call_later(timeout_s, self._end, number, None)
        start = self._loop.time()
        self._send(source, target, number)
        arrived = await reply
        timer.cancel()
        return None if arrived is None else 1000 * (arrived - start)

    def _send(self, source: str, target: str, number: int) -> None:
        hosts = self._network.topology.hosts
        headers = datagrams.headers_between(hosts[source], hosts[target])
        self._network.nic(source).send(datagrams.stamped(headers, number))

    def _heard(self, host: str, frame: bytes, at: float) -> None:
        if (stamp := datagrams.read_stamp(frame)) and stamp[0] in self._open:
            source, target, _ = self._open[stamp[0]]
            if host == target:
                self._send(target, source, stamp[0])
            elif host == source:
                self._end(stamp[0], at)

    def _end(self, number: int, at: float | None) -> None:
        if (found := self._open.pop(number, None)) and not found[2].done():
            found[2].set_result(at)
