"""Write a simulated corpus, or a device's exports, in the real file format."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds this command's flags."""
    parser.add_argument("dataset", help="a corpus from `eegjax datasets`, headset or wristband")
    parser.add_argument("folder", help="a new or empty folder, or an earlier simulation to replace")
    parser.add_argument("--subjects", type=int, default=2, help="default: 2")
    parser.add_argument("--sessions", type=int, help="default: as many as the real corpus has")
    parser.add_argument("--trial-seconds", type=float, default=12.0, help="default: 12; 0 for the real lengths")
    parser.add_argument("--effect", type=float, default=1.0, help="the size of the class effect; 0 for none")
    parser.add_argument("--seed", type=int, default=0)


def run(arguments: argparse.Namespace) -> None:
    """Writes the files."""
    from eegjax.simulation import simulate

    settings = {name: getattr(arguments, name) for name in ("subjects", "sessions", "effect", "seed")}
    folder = simulate(arguments.dataset, arguments.folder, trial_seconds=arguments.trial_seconds or None, **settings)
    print(f"Wrote a SIMULATED copy of {arguments.dataset} to {folder}")
