"""One run of a controller in lockstep, as the network sees it: a process that takes turns.

A turn is an ordinary callback of the virtual loop, which blocks until the controller's threads all
wait again. So the network stands still while the controller runs, and the other way round.
"""

import asyncio
import os
import signal
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from tcamlab.lockstep.lines import Line
from tcamlab.lockstep.wire import DUMP_SIGNAL, Ended, Link, Start, Turn
from tcamlab.testbed.network.lockstep import threads
from tcamlab.testbed.network.lockstep.calls import Calls, SwitchServer
from tcamlab.testbed.network.lockstep.command import Escaped
from tcamlab.testbed.network.lockstep.fork_server import ForkServer
from tcamlab.testbed.network.lockstep.strain import Strain
from tcamlab.testbed.network.supervisor import GRACE_S, CommandLog

_IMPORTS_S = 120
"""The real seconds that the interpreter gets for the controller's imports."""
_DYING_S = 5
_DUMP_BYTES = 1 << 18
_IDLE_SHARE = 0.05
"""A stalled controller that has had less of a processor than this is not computing."""


class LockstepProcess:
    """A controller's process, from its fork to its end."""

    def __init__(
        self,
        servers: Mapping[int, SwitchServer],
        folder: Path,
        log: Path,
        *,
        delay_s: float,
        limit_s: float,
        warn: Callable[[str], None],
    ) -> None:
        """`delay_s` is the control channel's, and `limit_s` the real time that a turn may take."""
        self._loop = asyncio.get_running_loop()
        self.ended: asyncio.Future[str] = self._loop.create_future()
        """Resolves to how it ended, in words: empty for status 0."""
        self.escape: Escaped | None = None
        self.is_halted = False
        """True if it was stopped for an escape, a deadlock or an endless computation."""
        self.strain = Strain()
        self._folder, self._log = folder.resolve(), CommandLog(log)
        self._delay_s, self._limit_s, self._warn = delay_s, limit_s, warn
        self._calls = Calls(servers, self._tell, delay_s)
        self._inbox: list[tuple[Any, ...]] = []
        self._next_turn: asyncio.TimerHandle | None = None
        self._busy_until = self._loop.time()
        self._has_timer = True
        self._threads: list[tuple[str, Line]] = []
        self._is_stranded = False
        self._processor_s = 0.0
        self._tail = ""
        """The end of its own output, if a dump of its stacks has followed that."""
        self._link: Link
        self._pid = 0
        """The process's id, while it is known to be alive."""

    def start(self, server: ForkServer, start: Start) -> None:
        """Fork the controller, and let it run until it first waits."""
        self._link = Link(server.fork(self._log.path))
        self._link.socket.settimeout(max(_IMPORTS_S, self._limit_s))
        try:
            [self._pid] = self._link.receive()
        except (EOFError, ConnectionError):
            self._escape(f"its interpreter ended before it began: {server.last_words()}")
        except TimeoutError:
            self._end(f"spent {_IMPORTS_S} s on its imports, and was stopped")
        else:
            self._link.socket.settimeout(self._limit_s)
            self._exchange(start)

    @property
    def is_dormant(self) -> bool:
        """True if no timer and no switch can ever wake any of its threads."""
        is_expecting = self._has_timer or self._next_turn or self._calls
        return not is_expecting and self._loop.time() > self._busy_until

    def tail(self) -> str:
        return self._tail or self._log.tail()

    def set_reachable(self, port: int, is_up: bool) -> None:
        """Tell the controller that its connection to a switch is lost, or can be made again."""
        self._loop.call_later(self._delay_s, self._tell, "reachable", port, is_up)

    def survey(self) -> str:
        """Have the controller check itself for escapes, and return where its threads wait."""
        self._tell("survey")
        self._take_turn()
        return threads.in_words(self._threads, self._folder)

    async def close(self) -> None:
        """End the controller as the wall clock would: with SIGTERM, and a little later by force."""
        try:
            is_dormant, where = self.is_dormant, self.survey()
            if self._is_stranded or (is_dormant and _are_several(self._threads)):
                self._warn(f"the controller seems to be in a deadlock: {where}")
            if warning := self.strain.warning():
                self._warn(warning)
            self._tell("terminate")
            await asyncio.wait([self.ended], timeout=GRACE_S)
        finally:
            self._kill(signal.SIGKILL)
            self._link.socket.close()
            await self._calls.close()

    def _tell(self, *message: Any) -> None:
        if self._pid:
            self._inbox.append(message)
            if len(self._inbox) == 1:
                self._turn_at(self._loop.time())

    def _turn_at(self, when: float | None) -> None:
        if self._next_turn:
            self._next_turn.cancel()
        self._next_turn = None
        if when is not None:
            self._next_turn = self._loop.call_at(max(when, self._busy_until), self._take_turn)

    def _take_turn(self) -> None:
        self._turn_at(None)
        if self._pid:
            inbox, self._inbox = self._inbox, []
            self._exchange((self._loop.time(), inbox))

    def _exchange(self, frame: tuple[Any, ...]) -> None:
        try:
            with suppress(ConnectionError):  # it has died, and the next frame says how
                self._link.send(frame)
            answer = self._link.receive()
        except TimeoutError:
            self._stop_stalled()
            return
        except (EOFError, ConnectionError):
            self._pid = 0
            self._end("lost its fork server")
            return
        last = Ended(*answer) if _is_end(answer) else Turn(*answer)
        if isinstance(last, Turn):
            self._take(last)
        if (status := last.status) is not None:
            self._pid = 0
            how = f"died of signal {-status}" if status < 0 else f"exited with status {status}"
            self._loop.call_at(self._busy_until, self._end, how if status else "")
        elif self.strain.silent_lag_s > self._limit_s:
            self._stop_creeping()

    def _take(self, turn: Turn) -> None:
        began = max(self._loop.time(), self._busy_until)
        self.strain.add_turn(began - self._busy_until, turn.now - began, turn.processor_s)
        self._busy_until, self._has_timer = turn.now, turn.wake_at is not None
        self._processor_s = turn.processor_total_s
        self._turn_at(turn.wake_at)
        for sent, message in turn.messages:
            self._receive(sent, message)

    def _receive(self, sent: float, message: tuple[Any, ...]) -> None:
        at = self._loop.call_at
        match message:
            case "call", call_id, port, method, line:
                self.strain.add_call(line := threads.origin_of(line, self._folder))
                at(sent, self._calls.begin, call_id, port, method, line)
            case "data", call_id, request:
                self.strain.add_call(None)
                at(sent, self._calls.put, call_id, request)
            case "half-close", call_id:
                at(sent, self._calls.put, call_id)
            case "cancel", call_id:
                at(sent, self._calls.cancel, call_id)
            case "refused", target:
                self._warn(f"the controller calls {target}, where there is no switch")
            case "threads", found, is_stranded:
                self._threads, self._is_stranded = found, is_stranded
            case "deadlock", found:
                self._halt(f"is in a deadlock: {threads.in_words(found, self._folder)}")
            case "escape", what, line:
                self._escape(f"{threads.origin_of(line, self._folder) or 'it'} {what}")

    def _stop_stalled(self) -> None:
        """Stop a controller whose turn does not end, because it computes or really waits."""
        self._tail, ended = self._log.tail(), self._kill(DUMP_SIGNAL)
        line = threads.origin_of(threads.running_line(self._log.end(_DUMP_BYTES)), self._folder)
        if ended and ended.processor_s - self._processor_s < _IDLE_SHARE * self._limit_s:
            self._escape(f"{line or 'it'} waits in real time, in a call that is not modelled")
            return
        self._halt_at_limit("without waiting", f" at {line}" if line else "")

    def _stop_creeping(self) -> None:
        """Stop a controller that computes on and on, with waits too short to get anywhere."""
        self.strain.silent_lag_s = 0
        where = self.survey()
        self._kill(signal.SIGKILL)
        self._halt_at_limit("without calling a switch", f" ({where})")

    def _halt_at_limit(self, without: str, where: str) -> None:
        self._halt(
            f"ran for {self._limit_s:g} s of real time {without}, and was stopped{where}; "
            "compute_limit_s sets that time"
        )

    def _kill(self, first: signal.Signals) -> Ended | None:
        """Signal the process, and wait until the fork server has seen it end."""
        self._turn_at(None)
        self._link.socket.settimeout(_DYING_S)
        pid, self._pid = self._pid, 0
        for number in (first, signal.SIGKILL) if pid else ():
            try:
                os.kill(pid, number)
                while not _is_end(frame := self._link.receive()):
                    pass
                return Ended(*frame)
            except TimeoutError:
                continue
            except (OSError, EOFError):
                break
        return None

    def _escape(self, why: str) -> None:
        self.escape = self.escape or Escaped(why)
        self._halt(why)

    def _halt(self, how: str) -> None:
        self.is_halted = True
        self._end(how)

    def _end(self, how: str) -> None:
        if not self.ended.done():
            self.ended.set_result(how)
            self._calls.cancel_all()


def _is_end(frame: tuple[Any, ...]) -> bool:
    return len(frame) == len(Ended._fields)


def _are_several(waiting: list[tuple[str, Line]]) -> bool:
    """True if several threads or several tasks wait, and not just a task and its loop's thread."""
    tasks = sum(name.startswith("task ") for name, _ in waiting)
    return max(tasks, len(waiting) - tasks) > 1
