"""List the corpora and how to get them."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """This command has no flags."""


def run(arguments: argparse.Namespace) -> None:
    """Prints a paragraph for each corpus."""
    import datasets_tfds
    from datasets_tfds.corpus import UNREACHABLE
    from eegjax.readers.corpora import default_source

    for name in datasets_tfds.BUILDERS:
        description = datasets_tfds.builder_class(name).DESCRIPTION
        print(f"{name}: {description.title}\n  Get:  {description.how_to_obtain}")
        if description.reported_unreachable:
            print(f"  Note: {UNREACHABLE}")
        print(f"  Put:  {default_source(name)}, or anywhere with data.source\n  Cite: {description.citation}\n")
    print("folder: your own recordings\n  Set data.source to a BIDS root, or a table of file, subject and label.")
    print("table: your own features\n  Set data.source to a table with a row for each window, its subject and label.")
