"""`tcamlab replay`: playing captures through timeout policies and TCAM sizes."""

from pathlib import Path
from typing import get_args

import click

from tcamlab.core import program
from tcamlab.core.model.profile import load_profile
from tcamlab.testbed.cli import flags, results
from tcamlab.testbed.experiments.smarttime.replay import EXPERIMENT, read_trace
from tcamlab.testbed.runner.plan import Plan
from tcamlab.testbed.traffic.replay.trace import FlowKind

_UNLIMITED = 131_072


@click.command("replay")
@click.argument("captures", nargs=-1, required=True, metavar="CAPTURE...")
@click.option("--policy", multiple=True, default=["steered"], help="May be repeated.")
@click.option(
    "--tcam-size", multiple=True, type=int, help="May be repeated.  [default: the profile's]"
)
@flags.profile
@click.option(
    "--flow", type=click.Choice(get_args(FlowKind)), default="pair", help="What a rule is for."
)
@click.option("--belady", is_flag=True, help="Add the fewest misses that any policy could have.")
@flags.seed
@results.jobs
@results.out
@flags.as_json
def command(
    captures: tuple[str, ...],
    policy: tuple[str, ...],
    tcam_size: tuple[int, ...],
    profile: str,
    flow: FlowKind,
    belady: bool,
    seed: int,
    jobs: int | None,
    out: Path | None,
    as_json: bool,
) -> int:
    """Find the timeout policy and TCAM size that suit your captures. `-` is standard input."""
    sizes = tcam_size or [
        load_profile(profile).for_key(program.key_bits()).tcam.entries or _UNLIMITED
    ]
    single = {"captures": captures, "profile": profile, "flow": flow, "belady": belady}
    chosen = {"policy": policy, "tcam_size": sizes, **{key: [v] for key, v in single.items()}}
    plan = Plan.make(EXPERIMENT, chosen, seed=seed)
    return results.run_and_print(plan, out, as_json, jobs, read_trace(captures, flow).warnings)
