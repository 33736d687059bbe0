"""Gathering digests into lists for the controller: P4Runtime 1.5, section 9.8.

A digest that is waiting in a list, or in one that has not been acknowledged, is not sent again. A
new one crosses the punt channel, and is gathered by the driver and then by the client's config.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from finsy.proto import p4d, p4r

from tcamlab.core.drops import Drops
from tcamlab.core.model.profile import DigestSpec

_MAX_REMEMBERED = 1 << 16


@dataclass
class _DigestState:
    """The config of one digest id, and its digests that are waiting or unacknowledged."""

    config: p4r.DigestEntry.Config
    waiting: list[bytes] = field(default_factory=list)
    remembered: set[bytes] = field(default_factory=set)
    sent: dict[int, list[bytes]] = field(default_factory=dict)
    lists: int = 0
    timer: asyncio.TimerHandle | None = None


class Digests:
    """The digests of one switch, deduplicated and batched into lists for the controller."""

    def __init__(
        self,
        profile: DigestSpec,
        carry: Callable[[float, Callable[[], None]], bool],
        send: Callable[[p4r.DigestList], None],
        drops: Drops,
    ) -> None:
        self._profile = profile
        self._carry = carry
        self._gathered: list[tuple[int, _DigestState, bytes]] = []
        self._timer: asyncio.TimerHandle | None = None
        self._send = send
        self._drops = drops
        self._loop = asyncio.get_running_loop()
        self._states: dict[int, _DigestState] = {}

    def configure(self, op: int, entry: p4r.DigestEntry) -> None:
        """Apply a client's insert, modify or delete of a digest's config."""
        if op != p4r.Update.DELETE:
            state = self._states.setdefault(entry.digest_id, _DigestState(entry.config))
            state.config = entry.config
        elif timer := self._states.pop(entry.digest_id).timer:
            timer.cancel()

    def add(self, digest_id: int, data: p4d.P4Data, arrived: float) -> None:
        """Take a digest from the data plane, unless it is unconfigured or a duplicate."""
        state, key = self._states.get(digest_id), data.SerializeToString()
        if state is None or key in state.remembered:
            return
        if len(state.remembered) >= _MAX_REMEMBERED:
            self._drops.add("digest_cache", b"")
            return
        state.remembered.add(key)
        if not self._carry(arrived, partial(self._gather, digest_id, state, key)):
            state.remembered.discard(key)

    def acknowledge(self, digest_id: int, list_id: int) -> None:
        """Forget the digests of a list that was sent, so that they may be sent again."""
        if state := self._states.get(digest_id):
            state.remembered.difference_update(state.sent.pop(list_id, ()))

    def close(self) -> None:
        for digest_id in list(self._states):
            self.configure(p4r.Update.DELETE, p4r.DigestEntry(digest_id=digest_id))

    def _gather(self, digest_id: int, state: _DigestState, key: bytes) -> None:
        self._gathered.append((digest_id, state, key))
        if not self._profile.gather_ms or len(self._gathered) == self._profile.batch:
            self._end_batch()
        elif self._timer is None:
            self._timer = self._loop.call_later(self._profile.gather_ms / 1000, self._end_batch)

    def _end_batch(self) -> None:
        """Move the driver's batch into each digest's list, and send the lists that are due."""
        if self._timer:
            self._timer.cancel()
        gathered, self._gathered, self._timer = self._gathered, [], None
        for digest_id, state, key in gathered:
            if self._states.get(digest_id) is state:
                state.waiting.append(key)
                if 0 < state.config.max_list_size <= len(state.waiting):
                    self._flush(digest_id)
        for digest_id, state in self._states.items():
            if state.waiting and not state.config.max_timeout_ns:
                self._flush(digest_id)
            elif state.waiting and state.timer is None:
                delay_s = state.config.max_timeout_ns / 1e9
                state.timer = self._loop.call_later(delay_s, self._flush, digest_id)

    def _flush(self, digest_id: int) -> None:
        state = self._states[digest_id]
        if state.timer:
            state.timer.cancel()
        state.lists += 1
        keys = state.sent[state.lists] = state.waiting
        state.waiting, state.timer = [], None
        data = map(p4d.P4Data.FromString, keys)
        self._send(p4r.DigestList(digest_id=digest_id, list_id=state.lists, data=data))
        if timeout_ns := state.config.ack_timeout_ns:
            self._loop.call_later(timeout_ns / 1e9, self.acknowledge, digest_id, state.lists)
        else:
            self.acknowledge(digest_id, state.lists)
