"""Predict the classes or ratings of a new recording with a trained model."""

import argparse
import sys
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds this command's flags."""
    parser.add_argument("workdir", help="a work directory, or a saved model")
    parser.add_argument("file", help="a recording in any format that a manifest can list")
    parser.add_argument(
        "--calibration",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="recordings of the same session that cover all classes, for a model trained with model.adapt, "
        "data.align or data.scaling=subject; with data.baseline, those of its rest",
    )
    parser.add_argument("--fold", help="a fold's number or name (default: the final model, or else all folds' average)")
    parser.add_argument("--sfreq", type=float, help="the rate of a table or array that states none")
    parser.add_argument(
        "--unit", help="V, mV, uV or nV, for a table or array that states none (default: as in training)"
    )
    parser.add_argument("--output", help="a CSV file for the windows (default: standard output)")


def run(arguments: argparse.Namespace) -> None:
    """Writes a prediction for each window, and reports how they divide among the classes, or their mean."""
    from eegjax.cli.runtime import set_up_jax

    set_up_jax()
    from eegjax.files import table_text, write_text
    from eegjax.trained import load_model

    model = load_model(arguments.workdir, fold=arguments.fold)
    table = model.predict_file(
        arguments.file, sfreq=arguments.sfreq, unit=arguments.unit, calibration=arguments.calibration
    )
    if arguments.output:
        write_text(table_text(table), Path(arguments.output).expanduser())
    else:
        print(table_text(table), end="")
    if model.class_names:
        shares = ", ".join(f"{count} of class {name}" for name, count in table["class"].value_counts().items())
    else:
        shares = "mean {:.3g}, from {:.3g} to {:.3g}".format(*table["prediction"].agg(["mean", "min", "max"]))
    print(f"{model}\n{len(table)} windows: {shares}", file=sys.stderr)
