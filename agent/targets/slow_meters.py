"""Meters of under one packet a second, on a switch that takes only whole rates.

Such a rate is written as 0. Writing a meter fills its buckets, so it is written again each time
that the true rate would have filled them.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from finsy.proto import p4r

from tcamlab.core.errors import RpcError
from tcamlab.core.p4runtime.extras import MeterRates


class SlowMeters:
    """A writer of meters that imitates rates below one a second by refilling them on a timer."""

    def __init__(self, write: Callable[[p4r.Update], Awaitable[None]]) -> None:
        self._write = write
        self._refilling: dict[bytes, asyncio.Task[None]] = {}

    async def write(self, rates: MeterRates) -> None:
        """Write a meter with whole rates, and keep refilling it if a rate is between 0 and 1."""
        update = rates.rounded()
        config = getattr(update.entity, update.entity.WhichOneof("entity") or "").config
        config.cir, config.pir = (round(r) if r >= 1 else 0 for r in (rates.cir, rates.pir))
        self.forget(update.entity)
        await self._write(update)
        buckets = (rates.cir, config.cburst), (rates.pir, config.pburst)
        if periods := [max(1, burst) / rate for rate, burst in buckets if 0 < rate < 1]:
            task = asyncio.create_task(self._refill(update, min(periods)))
            self._refilling[_meter_key(update.entity)] = task

    def forget(self, entity: p4r.Entity) -> None:
        """Stop refilling the meter that this entity names."""
        if self._refilling and (task := self._refilling.pop(_meter_key(entity), None)):
            task.cancel()

    def clear(self) -> None:
        """Stop refilling every meter."""
        while self._refilling:
            self._refilling.popitem()[1].cancel()

    async def _refill(self, update: p4r.Update, period_s: float) -> None:
        with suppress(RpcError):  # its entry has been deleted
            while True:
                await asyncio.sleep(period_s)
                await self._write(update)


def _meter_key(entity: p4r.Entity) -> bytes:
    """Return a key that identifies a meter: its entity, serialised without its config."""
    key = p4r.Entity.FromString(entity.SerializeToString())
    for entry in (key.meter_entry, key.direct_meter_entry):
        if entry.HasField("config"):
            entry.ClearField("config")
    return key.SerializeToString()
