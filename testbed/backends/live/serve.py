"""The main function of a process that is one switch, or Mazu's proxy.

`tcamlab switch` and `tcamlab proxy` call these, and so do a live network's own processes. Each
prints where it listens when it is ready, and serves until it is interrupted.
"""

import asyncio
import signal
import sys
from collections.abc import Mapping
from contextlib import ExitStack, closing
from functools import lru_cache, partial
from typing import Any

from tcamlab.agent.linux.wire import Wire
from tcamlab.agent.live import SwitchOptions, running_switch
from tcamlab.agent.proxy import Proxy
from tcamlab.agent.service.server import serving
from tcamlab.core.clock.live_loop import run_live
from tcamlab.testbed.network.table_models import describe_table_models


def run_switch(options: SwitchOptions, dilation: float, *, describes_programs: bool) -> None:
    """Serve one switch, and raise if its data plane dies.

    With `describes_programs`, say how each program that a client loads is modelled.
    """

    @lru_cache(maxsize=1)  # a reload says nothing new
    def say(*lines: str) -> None:
        for line in lines:
            print(line, file=sys.stderr)

    def describe(stats: Mapping[str, Any]) -> None:
        if describes_programs:
            say(*describe_table_models({"the program": stats}))

    async def serve() -> None:
        async with running_switch(options, describe) as switch:
            print(
                f"device {options.spec.device_id}, target {switch.target}, "
                f"profile {options.spec.profile.name}, listening on {switch.address}",
                flush=True,
            )
            failure = await switch.failure
            # A testbed that sees the switch go asks it to end, which would cut short the reason.
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            raise failure

    run_live(serve(), dilation)


def run_proxy(
    listen: str,
    interfaces: Mapping[int, str],
    dilation: float,
    *,
    namespace: int | None,
    stamped: bool,
) -> None:
    """Serve Mazu's proxy. `interfaces` gives, by device id, the one that leads to each switch."""

    async def serve() -> None:
        proxy = Proxy()
        with ExitStack() as stack:
            for device_id, name in interfaces.items():
                wire = stack.enter_context(closing(Wire(name, namespace)))
                proxy.attach(device_id, wire.send)
                wire.listen(partial(proxy.receive, device_id))
            async with serving(proxy, listen, {}, stamped=stamped) as address:
                print(f"proxy for {len(interfaces)} switches, listening on {address}", flush=True)
                await asyncio.Event().wait()

    run_live(serve(), dilation)
