"""What p4-utils does for a running project: files for its controllers, and its scripts."""

import asyncio
import json
import logging
import os
import re
import shlex
import struct
from collections.abc import Callable, Mapping
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Any

from google.protobuf import text_format

from tcamlab.core.errors import TcamlabError
from tcamlab.core.files.owner import give_to_user
from tcamlab.core.files.textfile import read_json, read_text
from tcamlab.core.p4runtime.pipeline import Pipeline
from tcamlab.testbed.network.supervisor import SupervisedCommand
from tcamlab.testbed.topo.model import Project, Topology, cpu_interface_names

log = logging.getLogger(__name__)

NO_THRIFT = "tcamlab's switches speak P4Runtime and not Thrift, so a Thrift controller cannot work"
_ALTERNATIVES = "use SimpleSwitchP4RuntimeAPI, a cli_input file, or the same commands at the prompt"
_THRIFT = re.compile(r"SimpleSwitch(Thrift)?API|sswitch_(thrift_)?API|simple_switch_CLI|bm_runtime")
_THRIFT_EXCEPTION = 0x80010003


def publish(
    topology: Topology, pipelines: Mapping[str, Pipeline], addresses: Mapping[str, str]
) -> None:
    """Write topology.json, and each program's JSON and P4Info beside its source."""
    project, nodes = topology.project, []
    assert project is not None
    for name, host in topology.hosts.items():
        route = {"defaultRoute": f"via {host.gateway}"} if host.gateway else {}
        address = {"ip": f"{host.ip}/{host.prefix_length}", "mac": host.mac}
        nodes.append({"id": name, "isHost": True, **address, **route})
    for name, device_id in topology.switches.items():
        node: dict[str, Any] = dict.fromkeys(("isSwitch", "isP4Switch", "isP4RuntimeSwitch"), True)
        node |= {"id": name, "device_id": device_id, "thrift_port": project.thrift_ports[name]}
        node["grpc_port"] = int(addresses[name].rpartition(":")[2])
        if (source := topology.setups[name].program) and name in pipelines:
            node |= _publish_program(Path(source).absolute(), pipelines[name])
        for port in (each for each in topology.cpu_interfaces if each.switch == name):
            near, far = cpu_interface_names(port)
            node |= {"cpu_port": True, "cpu_port_num": port.number}
            node |= {"cpu_intf": near, "cpu_ctl_intf": far}
        nodes.append(node)
    graph = {"directed": False, "multigraph": False, "graph": {}, "nodes": nodes}
    graph |= dict.fromkeys(("links", "edges"), project.links)  # NetworkX versions differ in key
    _replace(project.folder / "topology.json", json.dumps(graph), _has_key("nodes"))


async def start_scripts(
    project: Project, logs: Path, stack: AsyncExitStack
) -> list[SupervisedCommand]:
    """Start a project's `exec_scripts`, except those that need Thrift, and return them.

    The Thrift ports answer with an error that explains this. All of it stops when `stack` closes.
    """
    for port in project.thrift_ports.values():
        with suppress(OSError):  # a busy port is no matter: this server only explains
            stack.callback((await asyncio.start_server(_refuse_thrift, "127.0.0.1", port)).close)
    scripts = []
    for number, command in enumerate(project.scripts):
        if _uses_thrift(command, project.folder):
            log.warning("warning: `%s` is not started. %s: %s", command, NO_THRIFT, _ALTERNATIVES)
            continue
        # A live run is root already, and sudo would only lose its PATH.
        words = ["sh", "-c", re.sub(r"^\s*sudo\s+(?!-)", "", command)]
        scripts.append(
            script := SupervisedCommand(words, project.folder, logs / f"script-{number}.log", {})
        )
        stack.push_async_callback(script.close)
        script.ended.add_done_callback(_failure_logger(command, script))
    return scripts


def _failure_logger(
    command: str, script: SupervisedCommand
) -> Callable[[asyncio.Future[str]], None]:
    def log_failure(ended: asyncio.Future[str]) -> None:
        if how := ended.result():
            log.warning("warning: `%s` %s; %s", command, how, script.tail())

    return log_failure


def _publish_program(source: Path, pipeline: Pipeline) -> dict[str, str]:
    built, info = source.with_suffix(".json"), source.with_name(f"{source.stem}_p4rt.txt")
    if built != source:
        _replace(built, pipeline.json_text.decode(), _has_key("pipelines"))
    _replace(info, text_format.MessageToString(pipeline.p4info), lambda path: True)
    return {"p4_src": str(source), "json_path": str(built), "p4rt_path": str(info)}


def _has_key(key: str) -> Callable[[Path], bool]:
    return lambda path: key in read_json(path)


def _replace(path: Path, text: str, is_generated: Callable[[Path], bool]) -> None:
    """Write a generated file, but only warn if a file of the user's own has that name."""
    try:
        if path.is_symlink() or (path.exists() and not is_generated(path)):
            raise TcamlabError("it is not one that p4-utils wrote")
        draft = path.with_name(f".{path.name}.{os.getpid()}")  # another row's controller may read
        draft.write_text(text, encoding="utf-8")
        give_to_user(draft)
        draft.replace(path)
    except (OSError, TcamlabError) as error:
        log.warning("warning: %s is left as it is: %s", path, getattr(error, "strerror", error))


def _uses_thrift(command: str, folder: Path) -> bool:
    texts = [command]
    with suppress(ValueError):
        for word in shlex.split(command):
            with suppress(TcamlabError, OSError):
                texts += [read_text(folder / word)] if (folder / word).is_file() else []
    return any(_THRIFT.search(text) and "P4RuntimeAPI" not in text for text in texts)


async def _refuse_thrift(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    """Answer a Thrift call with an exception, which the client will print."""
    log.warning("warning: something has called a Thrift port. %s: %s", NO_THRIFT, _ALTERNATIVES)
    with suppress(OSError, TimeoutError):
        await asyncio.wait_for(reader.read(4096), 2)
        text = NO_THRIFT.encode()
        head = struct.pack(
            "!IIIBHI", _THRIFT_EXCEPTION, 0, 0, 11, 1, len(text)
        )  # field 1, a string
        writer.write(head + text + b"\0")
        await writer.drain()
    writer.close()
