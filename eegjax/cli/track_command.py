"""Run a track of the EEGain challenge on all four corpora, and print its table."""

import argparse
from pathlib import Path

from eegjax.errors import UserError

_SET_BY_TRACK = ("data.dataset", "data.target", "protocol.name")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds this command's flags."""
    parser.add_argument("track", choices=("dependent", "independent"), help="within people, or across them")
    parser.add_argument("--source", help="the folder that holds MAHNOB, DREAMER, SEED and SEED_IV")
    parser.add_argument("--config", default="seed_loto", help="the procedure for every corpus; default: seed_loto's")
    parser.add_argument("--workdir", help="gets one work directory per corpus and target (default: runs/TRACK)")
    parser.add_argument("--overwrite", action="store_true", help="discard the runs there and start again")
    parser.epilog = "Change any key with --config.KEY=VALUE, as in --config.model.name=eegnet."


def run(arguments: argparse.Namespace) -> None:
    """Runs the track's unfinished experiments, then prints and saves its table."""
    from eegjax.cli.overrides import config_from_flags
    from eegjax.cli.runtime import set_up_jax

    for key in _SET_BY_TRACK:
        if any(flag.partition("=")[0] == f"--config.{key}" for flag in arguments.overrides):
            raise UserError(f"A track sets {key} itself. For a single run, use `eegjax train`.")
    source = [f"--config.data.source={arguments.source}"] if arguments.source else []
    config = config_from_flags(arguments.config, [*source, *arguments.overrides])
    if config.data.dataset == "amigos" and not any("--config.data.variant" in flag for flag in arguments.overrides):
        config.data.variant = ""  # It selects AMIGOS's clips, and does not apply to a track's corpora.
    set_up_jax()

    from rich.console import Console

    from eegjax.challenges.eegain_tracks import track_table, track_view
    from eegjax.experiment.run import run_track
    from eegjax.files import write_table

    workdir = Path(arguments.workdir or f"runs/{arguments.track}").expanduser()
    summaries = run_track(config, arguments.track, workdir, overwrite=arguments.overwrite)
    write_table(track_table(arguments.track, summaries), workdir / "track.csv")
    Console().print(track_view(arguments.track, summaries))
    print(f"The table is in {workdir / 'track.csv'}")
