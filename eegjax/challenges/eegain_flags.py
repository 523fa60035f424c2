"""Translates the flags of EEGain's `run_cli.py` into a shipped config with overrides, and writes the logs they name."""

import argparse
import shlex
from collections.abc import Callable, Mapping
from configparser import ConfigParser
from pathlib import Path
from typing import TYPE_CHECKING

from eegjax.errors import UserError, require_choice

if TYPE_CHECKING:
    from eegjax.data.trials import Trials

_DATASETS = {
    "seed": "seed",
    "seediv": "seed_iv",
    "dreamer": "dreamer",
    "mahnob": "mahnob",
    "deap": "deap",
    "amigos": "amigos",
}
_MODELS = {"shallow": "shallowconvnet", "random_class_distribution": "random", "random_most_occurring": "majority"}
_SPLITS = {"loto": "loto", "losofixed": "fixed", "loso": "loso"}
_TARGETS = {"v": "valence", "a": "arousal"}

# The flags that set one config key directly: that key, and the type of its value.
_KEYS: dict[str, tuple[str, Callable[[str], object]]] = {
    "data_path": ("data.source", str),
    "sampling_r": ("data.sfreq", float),
    "window": ("data.window_seconds", float),
    "overlap": ("data.overlap_seconds", float),
    "num_epochs": ("train.epochs", int),
    "batch_size": ("train.batch_size", int),
    "lr": ("train.learning_rate", float),
    "weight_decay": ("train.weight_decay", float),
    "label_smoothing": ("train.label_smoothing", float),
    "dropout_rate": ("model.dropout_rate", float),
    "num_t": ("model.options.tsception.temporal_filters", int),
    "num_s": ("model.options.tsception.spatial_filters", int),
    "hidden": ("model.options.tsception.hidden", int),
    "random_seed": ("seed", int),
}
# The remaining flags: their help text, and the type of their value.
_OTHERS: dict[str, tuple[str, Callable[[str], object]]] = {
    "data_name": ("Seed, SeedIV, DREAMER, MAHNOB, DEAP or AMIGOS", str),
    "split_type": ("LOTO, LOSO_Fixed or LOSO", str),
    "model_name": ("TSception, EEGNet, DeepConvNet, Shallow, RANDOM, or any model.name", str),
    "label_type": ("V or A; SEED and SEED-IV keep their own classes", str),
    "ground_truth_threshold": ("data.threshold", float),
    "train_val_split": ("the share that is trained on: 1 - protocol.validation_fraction", float),
    "channels": ("checked against the data", int),
    "num_classes": ("checked against the data", int),
    "data_config": ("ignored: --data_name says the same", str),
    "log_dir": ("the folder of the log file; default: logs", str),
    "overal_log_file": ("the file to which the summary is appended; default: logs.txt", str),
    "log_predictions_dir": ("where predictions are copied; default: the log folder", str),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds EEGain's flags."""
    group = parser.add_argument_group("EEGain's flags, in place of --config")
    for name, (meaning, kind) in (_OTHERS | _KEYS).items():
        group.add_argument(f"--{name}", type=kind, metavar="X", help=meaning)
    group.add_argument("--log_predictions", nargs="?", const="True", metavar="X", help="True or False")


def given_flags(arguments: argparse.Namespace) -> list[str]:
    """Returns those of EEGain's flags that were used."""
    return [f"--{name}" for name in (*_OTHERS, *_KEYS, "log_predictions") if getattr(arguments, name) is not None]


def translate(arguments: argparse.Namespace) -> tuple[str, list[str]]:
    """Returns the name of a shipped config, and the `--config.KEY=VALUE` flags that override it."""
    dataset = _look_up("data_name", arguments, _DATASETS)
    protocol = _look_up("split_type", arguments, _SPLITS)
    values = {key: getattr(arguments, name) for name, (key, _) in _KEYS.items()}
    if protocol == "loso":
        values["protocol.name"] = protocol
    if arguments.model_name is not None:
        values["model.name"] = _MODELS.get(arguments.model_name.lower(), arguments.model_name.lower())
    target = None if arguments.label_type is None else _look_up("label_type", arguments, _TARGETS)
    if not dataset.startswith("seed"):
        values |= {"data.target": target, "data.threshold": arguments.ground_truth_threshold}
    if (share := arguments.train_val_split) is not None:
        if not 0 < share <= 1:
            raise UserError(f"--train_val_split is {share}. Give the share to train on: above 0 and at most 1.")
        values["protocol.validation_fraction"] = round(1 - share, 10)
    flags = [f"--config.{key}={value}" for key, value in values.items() if value is not None]
    return f"{dataset}_{'loto' if protocol == 'loto' else 'fixed'}", flags


def logs_predictions(arguments: argparse.Namespace) -> bool:
    """Returns whether `--log_predictions` is on. A value that means neither true nor false is a `UserError`."""
    text = (arguments.log_predictions or "false").lower()
    require_choice("value of --log_predictions", text, ConfigParser.BOOLEAN_STATES)
    return ConfigParser.BOOLEAN_STATES[text]


def check(arguments: argparse.Namespace, trials: "Trials") -> None:
    """Refuses flags that contradict the labelled trials, and log paths that cannot be written, before training."""
    copies = [_copy_path(arguments)] if logs_predictions(arguments) else []
    for flag, right in {"channels": len(trials.ch_names), "num_classes": len(trials.class_names)}.items():
        if (given := getattr(arguments, flag)) not in (None, right):
            raise UserError(f"--{flag} is {given}, but these {arguments.data_name} data need --{flag}={right}.")
    try:
        for path in (_log_path(arguments), *copies):
            path.parent.mkdir(parents=True, exist_ok=True)
        _log_path(arguments).open("a").close()
    except OSError as error:
        raise UserError(
            f"Cannot write {error.filename}: {error.strerror}. Choose another log folder or file."
        ) from error


def write_logs(arguments: argparse.Namespace, *, command: list[str], summary: str, workdir: Path) -> None:
    """Appends a run's command and summary to the log file, and copies its predictions if that was asked for."""
    from eegjax.files import writing

    try:
        with _log_path(arguments).open("a", encoding="utf-8") as file:
            file.write(f"{shlex.join(command)}\n{summary}All scores: {workdir / 'results.json'}\n\n")
    except OSError as error:
        raise UserError(
            f"Cannot write {_log_path(arguments)}: {error.strerror}. Mend that and repeat the command."
        ) from error
    if logs_predictions(arguments):
        with writing(_copy_path(arguments, workdir.name)) as temporary:
            temporary.write_bytes((workdir / "predictions.csv").read_bytes())


def _look_up(flag: str, arguments: argparse.Namespace, names: Mapping[str, str]) -> str:
    given = getattr(arguments, flag)
    if (spelled := str(given).lower().replace("_", "").replace("-", "")) not in names:
        problem = "is needed with EEGain's flags" if given is None else f"cannot be {given!r}"
        raise UserError(f"--{flag} {problem}. Give {_OTHERS[flag][0]}.")
    return names[spelled]


def _log_path(arguments: argparse.Namespace) -> Path:
    return Path(arguments.log_dir or "logs", arguments.overal_log_file or "logs.txt").expanduser()


def _copy_path(arguments: argparse.Namespace, run: str = "") -> Path:
    return Path(arguments.log_predictions_dir or _log_path(arguments).parent, f"{run}_predictions.csv").expanduser()
