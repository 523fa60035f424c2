"""Compare runs on the same folds, by paired tests."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds this command's flags."""
    parser.add_argument("runs", nargs="+", metavar="RUN", help="two or more work directories")
    parser.add_argument("--output", help="also write the table to this CSV file")


def run(arguments: argparse.Namespace) -> None:
    """Prints a paragraph for each pair."""
    from eegjax.evaluation.verdict import count_units, target_in
    from eegjax.files import write_table
    from eegjax.report.pairs import compare
    from eegjax.report.results import load_results
    from eegjax.splits.design import ALPHA

    table = compare(runs := [load_results(path) for path in arguments.runs])
    units = count_units(table["units"][0], table["unit"][0])
    print(f"{target_in(runs[0].summary).title} per window. Paired t-tests over {units}, with Holm's correction.")
    if table["too_few_units"][0]:
        print(f"With {units}, there are too few to tell.")
    for row in table.to_dict("records"):
        print(
            "\n{first}: {first_score:.3f}\n{second}: {second_score:.3f}\n"
            "  Difference {difference:+.3f} (95% interval {low:+.3f} to {high:+.3f}), d = {effect_size:.2f}, "
            "p = {p_value:.3g}, corrected {p_holm:.3g}:".format(**row),
            "they differ." if row["p_holm"] <= ALPHA else "no difference is shown.",
        )
    if arguments.output:
        write_table(table, Path(arguments.output).expanduser())
