import argparse
import tempfile
from pathlib import Path

from benchmarks.figures import ours, papers
from benchmarks.figures.pages import BLOCK, PAGES, RULES, TRACE, NoDataError, Runs, block


def rewrite(runs: Runs, names: list[str]) -> None:
    for page in PAGES:
        for name in (found[1] for found in BLOCK.finditer(page.read_text())):
            if names and name not in names:
                continue
            try:
                text = block(getattr(papers, name, None) or getattr(ours, name), runs)
            except NoDataError as missing:
                print(f"{name}: left as it is, since --data has no {missing}")
                continue
            before = page.read_text()
            [old] = (found for found in BLOCK.finditer(before) if found[1] == name)
            page.write_text(before[: old.start(2)] + text + before[old.end(2) :])
            print(f"{name}: {'the same' if old[2] == text else 'changed'}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.figures")
    parser.add_argument("names", nargs="*", help="blocks to write; by default all")
    parser.add_argument("--data", type=Path, help=f"a folder with {TRACE} and {RULES}")
    parser.add_argument("--keep", type=Path, help="a folder for the runs, to resume from")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        rewrite(Runs((given.keep or Path(scratch)).resolve(), given.data), given.names)
