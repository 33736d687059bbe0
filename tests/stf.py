"""Run p4c's STF packet tests on the engine. Those tests stay outside this project.

    python -m tests.stf P4C/testdata/p4_16_samples [CACHE]

Each NAME.stf needs NAME.p4 beside it and p4c on PATH, or NAME.json beside it or in CACHE. The exit
status is 1 if the engine gives a wrong packet, or refuses a program.
"""

import json
import re
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path
from random import Random

from tcamlab.agent.engine import CloneSession, Engine
from tcamlab.core.errors import RpcError
from tcamlab.core.rules import Action, Match


def compiled(test, cache):
    """The BMv2 JSON, or None if this is no v1model test."""
    for path in (test.with_suffix(".json"), out := cache / f"{test.stem}.json"):
        if path.exists():
            return path.read_bytes()
    source = test.with_suffix(".p4")
    if not source.exists() or "psa.p4" in source.read_text() or "bmv2" not in test.name:
        return None
    done = subprocess.run(["p4c-bm2-ss", "-o", out, source], capture_output=True)
    return None if done.returncode else out.read_bytes()


def by_ending(name, known):
    [found] = [each for each in known if each == name or each.endswith(f".{name}")] or [
        each for each in known if name.endswith(f".{each}")
    ]
    return found


class Session:
    def __init__(self, text):
        self.engine, self.program = Engine(text, Random(1)), json.loads(text)
        self.tables = {t["name"]: t for each in self.program["pipelines"] for t in each["tables"]}
        self.nodes, self.mirrors = [], {}
        self.expected, self.sent = defaultdict(list), defaultdict(list)
        self.unchecked = set()

    def run(self, script):
        """The differences from what the script expects."""
        for line in script.splitlines():
            command, *words = line.partition("#")[0].split() or ["wait"]
            getattr(self, command.lower())(*words)
        return [
            f"port {port}: expected {self.expected[port]}, got {self.sent[port]}"
            for port in {*self.expected, *self.sent} - self.unchecked
            if len(self.expected[port]) != len(self.sent[port])
            or not all(map(re.match, self.expected[port], self.sent[port]))
        ]

    def wait(self, *_):
        pass

    mirroring_get = wait

    def packet(self, port, *digits):
        if not digits:  # no wire carries a frame of no bytes, so BMv2 never sees it
            return
        for session, group in self.mirrors.items():
            self.engine.sessions[session] = CloneSession(self.engine.groups.get(group, []))
        for out, frame in self.engine.process(int(port), bytes.fromhex("".join(digits)), 0):
            self.sent[out].append(frame.hex())

    def expect(self, port, *digits):
        if digits:
            self.expected[int(port)].append("".join(digits).lower().replace("*", "."))
        else:
            self.unchecked.add(int(port))

    def mc_mgrp_create(self, group):
        self.engine.groups[int(group)] = []

    def mc_node_create(self, instance, *ports):
        self.nodes.append([(int(port), int(instance)) for port in ports])

    def mc_node_associate(self, group, node):
        self.engine.groups[int(group)] += self.nodes[int(node)]

    def mirroring_add(self, session, port):
        self.engine.sessions[int(session)] = CloneSession([(int(port), 0)])

    def mirroring_add_mc(self, session, group):
        self.mirrors[int(session)] = int(group)

    def setdefault(self, name, *call):
        table = self.engine.tables[name := by_ending(name, self.tables)]
        table.set_action(table.default, self.action(name, "".join(call)))

    def add(self, name, *words):
        table = self.engine.tables[name := by_ending(name, self.tables)]
        cut = next(n for n, word in enumerate(words) if "(" in word)
        priority = int(words[0]) if words[0].isdigit() else 0
        given = dict(word.split(":") for word in words[:cut] if ":" in word)
        keys = [re.sub(r"\[(\d+)\]", r"$\1", key["name"]) for key in self.tables[name]["key"]]
        given = {by_ending(key, keys): text for key, text in given.items()}
        value = mask = 0
        for key, width in zip(keys, table.widths, strict=True):
            text, _, length = given.get(key, "0/0").partition("/")
            ones = (1 << width) - 1
            bits = ones ^ ones >> int(length) if length else ones
            if "*" in text:
                wild = text[:2] + re.sub("[^*]", "0", text[2:])
                bits &= ~int(wild.replace("*", "f" if text[1] == "x" else "1"), 0)
            value = value << width | int(text.replace("*", "0"), 0) & bits
            mask = mask << width | bits
        table.insert(Match(value, mask), priority, self.action(name, "".join(words[cut:])), 0)

    def action(self, table, call):
        name, _, arguments = call.rstrip(")").partition("(")
        given = dict(each.split(":") for each in arguments.split(",") if each)
        name = by_ending(name, self.tables[table]["actions"])
        declared = next(each for each in self.program["actions"] if each["name"] == name)
        return Action(name, tuple(int(given[p["name"]], 0) for p in declared["runtime_data"]))


def run_folder(folder, cache):
    outcomes = Counter()
    for test in sorted(folder.glob("*.stf")):
        if (text := compiled(test, cache)) is None:
            continue
        try:
            wrong = Session(text).run(test.read_text())
            outcome = f"WRONG: {wrong[0]}" if wrong else "passed"
        except RpcError as refusal:
            outcome = f"refused: {refusal.message}"
        outcomes[outcome.partition(":")[0]] += 1
        if outcome != "passed":
            print(f"{test.stem}: {outcome:.300}")
    return outcomes


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        found = run_folder(Path(sys.argv[1]), Path([*sys.argv, scratch][2]))
    print(dict(found))
    sys.exit(found["passed"] < max(1, found.total()))
