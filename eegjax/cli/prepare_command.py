"""Build a corpus's cache ahead of training."""

import argparse
from pathlib import Path

from eegjax.cli.data_flags import add_data_arguments, data_config
from eegjax.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds this command's flags."""
    add_data_arguments(parser)
    parser.add_argument("--download", action="store_true", help="first download the corpus; only for eegmat")
    parser.add_argument("--url", help="a mirror to download from")


def run(arguments: argparse.Namespace) -> None:
    """Builds the corpus and prints what it holds."""
    from eegjax.console import show_notes
    from eegjax.experiment.loading import open_trials
    from eegjax.report.inventory import headline

    config = data_config(arguments)
    if arguments.download:
        _download(config.data.dataset, config.data.source, arguments.url)
    elif arguments.url:
        raise UserError("--url says where to download from. Add --download.")
    trials = open_trials(config)
    show_notes(trials.notes)
    print(f"Ready: {headline(trials)}")


def _download(dataset: str, source: str, url: str | None) -> None:
    from datasets_tfds import CorpusError
    from datasets_tfds.download import download_eegmat
    from eegjax.progress import progress_bar
    from eegjax.readers.corpora import default_source

    if dataset != "eegmat":
        raise UserError(f"Only eegmat can be downloaded, not {dataset}. `eegjax datasets` says how to get the others.")
    folder = Path(source).expanduser() if source else default_source(dataset)
    try:
        with progress_bar("Downloading") as progress:
            download_eegmat(folder, url=url, progress=progress)
    except CorpusError as error:
        raise UserError(str(error)) from error
    except OSError as error:
        raise UserError(f"Cannot download into {folder}: {error}. Choose another --source.") from error
