"""Run an ablation over settings and seeds, and print one table."""

import argparse
import re
from pathlib import Path

from eegjax.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds this command's flags."""
    parser.add_argument("--config", required=True, help="a config file, or a shipped config's name")
    parser.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="KEY=VALUES",
        help="a key and its values, as in train.learning_rate=0.001,0.01; a value that is a list goes in brackets",
    )
    parser.add_argument("--seeds", type=int, default=1, help="how many, from the config's on (default: 1)")
    parser.add_argument("--workdir", help="where the table and the runs go (default: runs/CONFIG-DIGEST-sweep)")
    parser.add_argument("--overwrite", action="store_true", help="discard these runs and start again")
    parser.epilog = "Change any key for all variants with --config.KEY=VALUE, as for train."


def run(arguments: argparse.Namespace) -> None:
    """Runs the sweep and prints its table."""
    from eegjax.cli.overrides import apply_overrides, parse_value
    from eegjax.cli.runtime import set_up_jax
    from eegjax.config import load_config, resolve

    config, values = load_config(arguments.config), {}
    apply_overrides(config, arguments.overrides)
    for key, _, text in (flag.partition("=") for flag in arguments.vary):
        if key in values or not text:
            raise UserError(f"Give {key} once, with its values: --vary {key}=FIRST,SECOND.")
        values[key] = [parse_value(key, item.strip()) for item in re.findall(r"\s*\[[^\]]*\]|\s*\([^)]*\)|[^,]+", text)]
    set_up_jax()
    from eegjax.experiment.sweeps import TABLE, sweep
    from eegjax.experiment.workdir import default_workdir

    workdir = arguments.workdir or f"{default_workdir(arguments.config, resolve(config))}-sweep"
    table = sweep(config, values, seeds=arguments.seeds, workdir=workdir, overwrite=arguments.overwrite)
    print(f"{table.attrs['score']} per window, with 95% intervals. Each difference is from the first row.")
    print(table.astype(dict.fromkeys(values, str)).to_string(index=False, float_format="{:z.3f}".format, na_rep=""))
    print(f"The table is {Path(workdir, TABLE)}")
