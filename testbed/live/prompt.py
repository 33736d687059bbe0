"""Mininet's prompt, with commands that look inside the switches."""

import re
import sys
from collections.abc import Iterable
from typing import Any

from mininet.cli import CLI
from mininet.log import lg

from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.testbed import inspection
from tcamlab.testbed.live.background import BackgroundNetwork
from tcamlab.testbed.live.iperf import iperf
from tcamlab.testbed.terminal import show

_PING_TIMEOUT_S = "3"
_PING_SUMMARY = re.compile(r"(\d+) packets transmitted, (\d+) (?:packets )?received")
# A semicolon or a line break outside quotes.
_SEPARATOR = re.compile(r"""'[^']*'|"[^"]*"|\\.|([;\n])""")


class Prompt(CLI):  # type: ignore[misc]
    """`failures` tells a script what went wrong: lost pings, and commands that failed."""

    prompt = "mininet> "

    def __init__(self, background: BackgroundNetwork) -> None:
        self.failures: list[str] = []
        self._call = background.call
        self._network = background.network
        self._interactive = False
        lg.setLogLevel("output")
        lg.handlers[0].setStream(sys.stdout)
        super().__init__(self._network.cabling.mininet)

    @classmethod
    def initReadline(cls) -> None:
        if sys.stdin.isatty():
            super().initReadline()

    def run(self) -> None:
        """Mininet's constructor calls this. We run in `interact` or `execute`."""

    def interact(self) -> None:
        """Read commands until `exit`, the end of input, or Ctrl-C at the prompt."""
        self._interactive = sys.stdin.isatty()
        self.cmdloop()

    def execute(self, scripts: Iterable[str]) -> None:
        for script in scripts:
            for command in self._split(script):
                print(self.prompt + command, flush=True)
                if self.onecmd(command):
                    return

    def onecmd(self, line: str) -> Any:
        try:
            return super().onecmd(line)
        except TcamlabError as error:
            print(f"*** {error}")
            self.failures.append(str(error))
        except KeyboardInterrupt:
            if not self._interactive:
                raise
            print("\nInterrupt")
            for node in self.mn.values():
                while node.waiting:
                    node.sendInt()
                    node.waitOutput()
        finally:
            sys.stdout.flush()
        return None

    def default(self, line: str) -> None:
        name, command, _ = self.parseline(line)
        if name not in self.mn:
            commands = [each[3:] for each in self.get_names() if each.startswith("do_")]
            raise TcamlabError(unknown("command", line.split()[0], sorted(set(commands) - {"EOF"})))
        if not command:
            raise TcamlabError(f"usage: {name} COMMAND")
        super().default(line)

    def waitForNode(self, node: Any) -> None:
        if self._interactive:
            super().waitForNode(node)
            return
        # Mininet's would feed our standard input, and so the next commands, to this one.
        command, output = node.lastCmd, ""
        while node.waiting:
            chunk = node.monitor()
            print(chunk.replace("\r\n", "\n"), end="", flush=True)
            output = (output + chunk)[-4096:]
        status = node.cmd("echo $?").split()[-1]
        if any(sent != received for sent, received in _PING_SUMMARY.findall(output)):
            self.failures.append(f"`{node.name} {command}` lost pings")
        elif status != "0":
            self.failures.append(f"`{node.name} {command}` exited with status {status}")

    def do_pingall(self, line: str) -> None:
        """Ping between all hosts. Usage: pingall [SECONDS to wait for each reply]"""
        self._ping(self.mn.hosts, line)

    def do_pingpair(self, line: str) -> None:
        """Ping between the first two hosts."""
        self._ping(self.mn.hosts[:2], line)

    def do_pingallfull(self, line: str) -> None:
        """Ping between all hosts, and show the round-trip times."""
        self._ping_full(self.mn.hosts)

    def do_pingpairfull(self, line: str) -> None:
        """Ping between the first two hosts, and show the round-trip times."""
        self._ping_full(self.mn.hosts[:2])

    def do_iperf(self, line: str) -> None:
        """Measure TCP throughput. Usage: iperf [HOST HOST]"""
        self._iperf(line.split(), None)

    def do_iperfudp(self, line: str) -> None:
        """Measure UDP throughput. Usage: iperfudp [RATE HOST HOST]"""
        rate, *hosts = line.split() or ["10M"]
        self._iperf(hosts, rate)

    def do_rules(self, line: str) -> None:
        """Show the rules of some or all switches, with counters. Usage: rules [SWITCH...]"""
        for name in self._switches(line):
            device_id = self._network.topology.switches[name]
            show(self._call(inspection.rules(name, self._network.grpc[name], device_id)))

    def do_stats(self, line: str) -> None:
        """Show occupancy, the write queue, punts, drops and lag. Usage: stats [SWITCH...]"""
        show(*self._call(inspection.statistics(self._network, self._switches(line))))

    def do_link(self, line: str) -> None:
        """Fail or restore the links between two nodes. Usage: link NODE NODE up|down"""
        *ends, state = line.split() or [""]
        if len(ends) != 2 or state not in ("up", "down"):
            raise TcamlabError("usage: link NODE NODE up|down")
        hosts = [host for end in ends if (host := self._network.topology.hosts.get(end))]
        if not hosts:
            self._call(self._network.set_link(ends[0], ends[1], state == "up"))
        elif hosts[0].port.switch in ends:
            self._network.cabling.set_host_link(hosts[0], state == "up")
        else:
            raise TcamlabError(f"there is no link between {ends[0]} and {ends[1]}")
        self._settle()

    def do_switch(self, line: str) -> None:
        """Kill a switch, or start it again with empty tables. Usage: switch SWITCH start|stop"""
        words = line.split()
        if len(words) != 2 or words[1] not in ("start", "stop"):
            raise TcamlabError("usage: switch SWITCH start|stop")
        self._call(self._network.set_switch(words[0], words[1] == "start"))
        self._settle(1.0 if words[1] == "start" else 0.05)

    def do_move(self, line: str) -> None:
        """Move a host to another edge switch. It keeps its address. Usage: move HOST SWITCH"""
        if len(line.split()) != 2:
            raise TcamlabError("usage: move HOST SWITCH")
        self._call(self._network.move_host(*line.split()))
        self._settle()

    def do_dpctl(self, line: str) -> None:
        """These are not OpenFlow switches: use `rules` and `stats`."""
        raise TcamlabError("these are not OpenFlow switches: use `rules` and `stats`")

    def _settle(self, quiet_s: float = 0.05) -> None:
        """In a script, the next command should meet the network after the controller's reaction."""
        if not self._interactive and self._network.options.controller:
            self._call(self._network.settle(quiet_s))

    def _switches(self, line: str) -> list[str]:
        topology = self._network.topology
        return [topology.switch(name) for name in line.split()] or list(topology.switches)

    def _ping(self, hosts: list[Any], timeout: str) -> None:
        if timeout and not re.fullmatch(r"\d+(\.\d+)?", timeout):
            raise TcamlabError(f"the time to wait should be a number of seconds, not {timeout!r}")
        if lost := self.mn.ping(hosts, timeout or _PING_TIMEOUT_S):
            self.failures.append(f"{lost:.3g}% of pings were lost")

    def _ping_full(self, hosts: list[Any]) -> None:
        results = self.mn.pingFull(hosts, _PING_TIMEOUT_S)
        if lost := sum(sent - received for _, _, (sent, received, *_) in results):
            self.failures.append(f"{lost} pings were lost")

    def _iperf(self, names: list[str], udp_rate: str | None) -> None:
        hosts = [self.mn[self._network.topology.host(name).name] for name in names]
        hosts = hosts or [self.mn.hosts[0], self.mn.hosts[-1]]
        if len(hosts) != 2:
            raise TcamlabError("name two hosts, or none")
        rate = iperf(hosts[0], hosts[1], udp_rate=udp_rate)
        print(f"*** {hosts[0]} -> {hosts[1]}: {rate:g} Mbits/sec")

    def _split(self, script: str) -> list[str]:
        """Cut at each separator that a prompt command follows. Others belong to a host's shell."""
        cuts = [0]
        for found in _SEPARATOR.finditer(script):
            word = self.parseline(script[found.end() :])[0]
            if found[1] and (found[1] == "\n" or not word or self._is_command(word)):
                cuts.append(found.end())
        pieces = (script[start:end] for start, end in zip(cuts, [*cuts[1:], None], strict=True))
        return [command for piece in pieces if (command := piece.strip("; \n\t"))]

    def _is_command(self, word: str) -> bool:
        return word in self.mn or hasattr(self, f"do_{word}")
