"""Random timelines under random techniques: `python -m tests.faults [COUNT [FIRST_SEED]]`.

The first few that fail are shrunk, and printed as a `Case` to paste into tests/test_faults.py.
"""

import logging
import sys
from multiprocessing import Pool

from tcamlab.core.clock.virtual_loop import run_virtual
from tests.faults.case import draw, shrink
from tests.faults.timeline import check

MAX_SHRUNK = 3


def failure(case):
    try:
        run_virtual(check(case))
    except Exception as error:
        return repr(error)
    return None


def failure_of(seed):
    return seed, failure(draw(seed))


def shrunk(seed):
    small = shrink(draw(seed), failure)
    return f"seed {seed} shrinks to {small}\n  {failure(small)}"


if __name__ == "__main__":
    logging.basicConfig(level=logging.ERROR)
    count, first = map(int, [*sys.argv[1:], *("200", "0")[len(sys.argv) - 1 :]])
    failed = []
    with Pool() as pool:
        for seed, error in pool.imap(failure_of, range(first, first + count)):
            if error:
                failed.append(seed)
                print(f"seed {seed}: {error}", flush=True)
        for line in pool.imap(shrunk, failed[:MAX_SHRUNK]):
            print(line, flush=True)
    print(f"{count - len(failed)} passed, {len(failed)} failed")
    sys.exit(bool(failed))
