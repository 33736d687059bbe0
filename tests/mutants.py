"""Plant random bugs, and list those that no test notices: `python -m tests.mutants COUNT`.

The bugs are cosmic-ray's mutations (`pip install -e ".[mutants]"`). Each is tried in a temporary
copy of the source. A survivor either changes no behaviour, or shows a gap in the tests.
"""

import argparse
import ast
import difflib
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import suppress
from importlib.util import cache_from_source
from itertools import islice
from pathlib import Path

from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code
from cosmic_ray.plugins import get_operator, operator_names

ROOT = Path(__file__).parent.parent
PACKAGES = "core", "agent", "controller", "testbed", "p4/compiled"
MAX_BYTES = 4 << 30

# Each area's source, and the tests that are most about it. `folder/a,b` is a.py and b.py there.
AREAS = {
    "write-path": (
        "controller/switch/write_path,writer,order,pacer controller/view/table,owners"
        " agent/hardware/write_queue,reconciler,trailing",
        "tests/controller/test_write*,test_table*,test_pacer,test_ownership,test_early_acks"
        " tests/agent/test_write*,test_reconciler,test_trailing,test_hardware_kinds,test_target*",
    ),
    "table-model": (
        "core/model/cost,slots,profile agent/hardware/tables,fit,references",
        "tests/core/test_profile*,test_cost,test_slots"
        " tests/agent/test_tables,test_fit,test_writes,test_hardware_kinds,test_specification",
    ),
    "record": (
        "core/record agent/hardware/journal"
        " testbed/check/record,replay,paths,limits,savings,timeline,explain",
        "tests/record/test_* tests/testbed/test_findings,test_check",
    ),
    "readers": (
        "testbed/formats/* testbed/traffic/captures,classbench"
        " core/files/jsonfile,textfile,settings",
        "tests/formats/test_* tests/test_malformed"
        " tests/testbed/test_commands,test_p4utils,test_topologies,test_projects,test_replay",
    ),
}


def files(patterns):
    groups = (word.rpartition("/") for word in patterns.split())
    globs = [f"{folder}/{name}.py" for folder, _, names in groups for name in names.split(",")]
    return [path.relative_to(ROOT) for each in globs for path in sorted(ROOT.glob(each))]


def type_spans(source):
    """Yield the start and end of each annotation and type alias."""
    for node in ast.walk(ast.parse(source)):
        hint = getattr(node, "annotation", None) or getattr(node, "returns", None)
        if hint:
            hint = node if ast.unparse(hint) == "TypeAlias" else hint
            yield (hint.lineno, hint.col_offset), (hint.end_lineno, hint.end_col_offset)


def sites(path):
    """Return each place that can be mutated: its line, and its (operator, occurrence) pairs."""
    source, found = (ROOT / path).read_text(), defaultdict(list)
    nodes, types = list(ast_nodes(get_ast(source))), list(type_spans(source))
    for operator in [
        kind() for kind in map(get_operator, operator_names()) if not kind.arguments()
    ]:
        spans = (span for node in nodes for span in operator.mutation_positions(node))
        for occurrence, span in enumerate(spans):
            if not any(start <= span[0] < end for start, end in types):
                found[span].append((operator, occurrence))
    return [(span[0][0], found[span]) for span in sorted(found)]


def draw(areas, rng):
    """Draw sites first, so that a `+` with its dozen replacements weighs no more than an `if`."""
    paths = [(area, path) for area in areas for path in files(AREAS[area][0])]
    every = [(area, path, *site) for area, path in paths for site in sites(path)]
    for area, path, line, mutations in rng.sample(every, len(every)):
        mutant = mutate_code((ROOT / path).read_text(), *rng.choice(mutations))
        with suppress(SyntaxError):  # that is no bug for a test to catch
            ast.parse(mutant)
            yield area, path, line, mutant


class Copy:
    """A copy of the source in a folder, which the tests import in place of the checkout."""

    def __init__(self, folder):
        self.package = folder / "tcamlab"
        self.environment = {**os.environ, "PYTHONPATH": str(folder)}
        self.limits_s = {}
        for name in PACKAGES:
            shutil.copytree(ROOT / name, self.package / Path(name).name)
            where = f"import tcamlab.{Path(name).name} as it; assert {str(folder)!r} in it.__file__"
            if not self.succeeds(["-c", where]):
                sys.exit(f"the copy of {name} is not the one that Python imports")

    def succeeds(self, arguments, limit_s=None, output=None):
        with subprocess.Popen(
            [sys.executable, *arguments],
            cwd=ROOT,
            env=self.environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            process_group=0,
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (MAX_BYTES, MAX_BYTES)),
        ) as process:
            try:
                return process.wait(limit_s) == 0
            except subprocess.TimeoutExpired:
                return False
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)

    def write(self, path, source):
        (self.package / path).write_text(source)
        Path(cache_from_source(self.package / path)).unlink(missing_ok=True)

    def survives(self, path, mutant, tests):
        """True if the tests pass with the mutant. They must first have passed without any."""
        pytest = ["-m", "pytest", "-xq", "-p", "no:cacheprovider", "-m", "not alone"]
        if (key := frozenset(tests)) not in self.limits_s:
            start = time.monotonic()
            if not self.succeeds([*pytest, *tests]):
                sys.exit("the tests fail with no mutant")
            self.limits_s[key] = 30 + 3 * (time.monotonic() - start)
        self.write(path, mutant)
        try:
            return self.succeeds([*pytest, *tests], self.limits_s[key], subprocess.DEVNULL)
        finally:
            self.write(path, (ROOT / path).read_text())


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.mutants", description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--seed", type=int, default=random.randrange(10**6))
    parser.add_argument("--area", action="append", choices=AREAS, help="default: all of them")
    parser.add_argument("--all", action="store_true", help="try survivors on the other tests too")
    options, caught = parser.parse_args(), 0
    mutants = list(islice(draw(options.area or AREAS, random.Random(options.seed)), options.count))
    with tempfile.TemporaryDirectory() as folder:
        copy = Copy(Path(folder))
        for area, path, line, mutant in mutants:
            tests = sorted(files(AREAS[area][1]), key=lambda test: path.stem not in test.stem)
            rounds = [tests, [f"--ignore={test}" for test in tests]] if options.all else [tests]
            if all(copy.survives(path, mutant, each) for each in rounds):
                lines = (ROOT / path).read_text().splitlines(), mutant.splitlines()
                diff = list(difflib.unified_diff(*lines, n=0))[3:]
                print(f"{path}:{line} survived", *diff, sep="\n", flush=True)
            else:
                caught += 1
    print(f"seed {options.seed}: {caught} of {len(mutants)} caught")


if __name__ == "__main__":
    main()
