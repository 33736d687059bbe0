"""Mininet's prompt, with commands that look inside the switches."""

import re
import shlex
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mininet.cli import CLI
from mininet.log import lg

from tcamlab.core.errors import TcamlabError, unknown
from tcamlab.core.files.textfile import read_text
from tcamlab.testbed.backends.background import BackgroundNetwork
from tcamlab.testbed.backends.live.network import LiveNetwork
from tcamlab.testbed.cli.prompt import inspection
from tcamlab.testbed.cli.prompt.bmv2_commands import COMMANDS, Bmv2Commands
from tcamlab.testbed.cli.prompt.iperf import iperf
from tcamlab.testbed.formats import command_words
from tcamlab.testbed.results.terminal import show

_PING_TIMEOUT_S = "3"
_PING_SUMMARY = re.compile(r"(\d+) packets transmitted, (\d+) (?:packets )?received")
_NO_EXIT = 'exit() { return "${1:-0}"; }'  # a node lasts only as long as its shell
# A semicolon or a line break outside quotes.
_SEPARATOR = re.compile(r"""'[^']*'|"[^"]*"|\\.|([;\n])""")


class Prompt(CLI):  # type: ignore[misc]
    """Mininet's command line for a live network, run interactively or from scripts.

    `failures` tells a script what went wrong: lost pings, and commands that failed.
    """

    prompt = "mininet> "

    def __init__(self, background: BackgroundNetwork[LiveNetwork]) -> None:
        self.failures: list[str] = []
        self._call = background.call
        self._network = background.network
        self._interactive = False
        self._bmv2_commands = Bmv2Commands(self._network)
        self._sourcing: list[Path] = []
        lg.setLogLevel("output")
        lg.handlers[0].setStream(sys.stdout)
        super().__init__(self._network.cabling.mininet)

    @classmethod
    def initReadline(cls) -> None:
        if sys.stdin.isatty():
            super().initReadline()

    def run(self) -> None:
        """Do nothing: Mininet's constructor calls this, and we run in `interact` or `execute`."""

    def interact(self) -> None:
        """Read commands until `exit` or the end of input. At a terminal, Ctrl-C clears the line."""
        self._interactive = sys.stdin.isatty()
        while True:
            try:
                self.cmdloop()
                return
            except KeyboardInterrupt:
                if not self._interactive:
                    raise
                print()

    def execute(self, scripts: Iterable[str]) -> None:
        """Echo and run the commands of each script, until one of them exits."""
        for script in scripts:
            for command in self._split(script):
                print(self.prompt + command, flush=True)
                if self.onecmd(command):
                    return

    def onecmd(self, line: str) -> Any:
        """Run one line. An error is printed and added to `failures`, and is not raised."""
        try:
            return None if line.lstrip().startswith("#") else super().onecmd(line)
        except Exception as error:  # no mistake here may end the network
            said = str(error) if isinstance(error, TcamlabError) else f"`{line}` failed: {error!r}"
            print(f"*** {said}")
            self.failures.append(said)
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

    def precmd(self, line: str) -> str:
        """Return the line unchanged. Mininet's would cut it at any #, even one in quotes."""
        return line

    def default(self, line: str) -> None:
        """Run a line that has no `do_` method: a BMv2 command, or a shell command on a node."""
        name, *rest = line.split(None, 1)
        switches, words = self._network.topology.switches, command_words.split(line)
        if (
            len(words) > 1
            and (words[0] in switches) != (words[1] in switches)
            and {*words[:2]} & {*COMMANDS}
        ):
            switch = words.pop(1 if words[1] in switches else 0)
            show(self._call(self._bmv2_commands.run(switch, words)))
        elif name in COMMANDS and len(switches) == 1:
            show(self._call(self._bmv2_commands.run(next(iter(switches)), words)))
        elif name in COMMANDS:
            raise TcamlabError(f"say which switch, as in: {next(iter(switches))} {line}")
        elif name not in self.mn:
            commands = [each[3:] for each in self.get_names() if each.startswith("do_")]
            raise TcamlabError(unknown("command", name, sorted(set(commands) - {"EOF"})))
        elif not rest:
            raise TcamlabError(f"usage: {name} COMMAND")
        else:
            self._run_on(self.mn[name], rest[0])

    def do_bmv2(self, line: str) -> None:
        """List BMv2's commands. Each goes after a switch: s1 table_add TABLE ACTION KEYS => ARGS"""
        show(" ".join(COMMANDS))

    def do_sh(self, line: str) -> None:
        """Run a command on the machine itself. Usage: sh COMMAND"""
        stdin = None if self._interactive else subprocess.DEVNULL
        if status := subprocess.call(line, shell=True, stdin=stdin):
            self.failures.append(f"`sh {line}` exited with status {status}")

    def do_source(self, line: str) -> bool:
        """Run the commands in a file. Usage: source FILE"""
        if not line.strip():
            raise TcamlabError("usage: source FILE")
        if (path := Path(line.strip().strip("'\"")).resolve()) in self._sourcing:
            raise TcamlabError(f"{line} sources itself")
        self._sourcing.append(path)
        try:
            return any(self.onecmd(each) for each in read_text(path).splitlines() if each.strip())
        finally:
            self._sourcing.pop()

    def do_py(self, line: str) -> None:
        """Evaluate a Python expression. Nodes are variables: py h1.IP()"""
        if (result := eval(line, {}, self.getLocals())) is not None:
            print(result if isinstance(result, str) else repr(result))

    def do_px(self, line: str) -> None:
        """Run a Python statement. Nodes are variables: px print(h1.IP())"""
        exec(line, {}, self.getLocals())

    def _run_on(self, node: Any, command: str) -> None:
        """Run a shell command on a node, and note in `failures` if it fails or loses pings.

        It goes through `eval`, so that an open quote cannot leave the node's shell waiting.
        """
        if node.shell.poll() is not None:
            raise TcamlabError(f"the shell of {node.name} has ended")
        hosts = {host.name: host for host in self.mn.hosts}
        words = (
            hosts[w].defaultIntf().updateIP() or w if w in hosts else w for w in command.split(" ")
        )
        quiet = "" if self._interactive else " </dev/null"
        node.sendCmd(f"{_NO_EXIT}; eval {shlex.quote(' '.join(words))}{quiet}")
        if self._interactive:
            self.waitForNode(node)
            return
        output = ""
        while node.waiting:  # Mininet's wait would feed our next commands to this one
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
        topology = self._network.topology
        nics = [nic for nic in topology.nics if {nic.name, nic.port.switch} == set(ends)]
        if topology.hosts.keys().isdisjoint(ends):
            self._call(self._network.set_link(ends[0], ends[1], state == "up"))
        elif not nics:
            raise TcamlabError(f"there is no link between {ends[0]} and {ends[1]}")
        for nic in nics:
            self._network.cabling.set_host_link(nic, state == "up")
        self._settle()

    def do_switch(self, line: str) -> None:
        """Kill a switch, or start it again with empty tables. Usage: switch SWITCH start|stop"""
        words = line.split()
        if len(words) != 2 or words[1] not in ("start", "stop"):
            raise TcamlabError("usage: switch SWITCH start|stop")
        self._call(self._network.set_switch(words[0], words[1] == "start"))
        self._bmv2_commands.forget(words[0])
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
        """In a script, wait for the controller to react before the next command runs."""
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
        """Split a script into commands, at each separator that a prompt command follows.

        Other separators belong to a host's shell.
        """
        cuts = [0]
        for found in _SEPARATOR.finditer(script):
            word = self.parseline(script[found.end() :])[0]
            if found[1] and (found[1] == "\n" or not word or self._is_command(word)):
                cuts.append(found.end())
        pieces = (script[start:end] for start, end in zip(cuts, [*cuts[1:], None], strict=True))
        return [command for piece in pieces if (command := piece.strip("; \n\t"))]

    def _is_command(self, word: str) -> bool:
        return word in self.mn or word in COMMANDS or hasattr(self, f"do_{word}")
