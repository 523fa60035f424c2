"""The flags with which `train` and `prepare` first download a corpus."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from eegjax.errors import UserError

if TYPE_CHECKING:
    from ml_collections import ConfigDict


def add_download_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds `--download` and `--url`."""
    parser.add_argument("--download", action="store_true", help="first download the corpus; only for eegmat")
    parser.add_argument("--url", help="a mirror to download from")


def download_if_asked(arguments: argparse.Namespace, config: "ConfigDict") -> None:
    """Downloads the files that the config's source lacks."""
    if not arguments.download:
        if arguments.url:
            raise UserError("--url says where to download from. Add --download.")
        return
    from datasets_tfds import CorpusError
    from datasets_tfds.download import download_eegmat
    from eegjax.progress import progress_bar
    from eegjax.readers.corpora import default_source

    dataset, source = config.data.dataset, config.data.source
    if dataset != "eegmat":
        raise UserError(f"Only eegmat can be downloaded, not {dataset}. `eegjax datasets` says how to get the others.")
    if config.simulation.enabled:
        raise UserError("This config simulates its data. Leave out --download, or unset simulation.enabled.")
    folder = Path(source).expanduser() if source else default_source(dataset)
    try:
        with progress_bar("Downloading") as progress:
            download_eegmat(folder, url=arguments.url, progress=progress)
    except CorpusError as error:
        raise UserError(str(error)) from error
    except OSError as error:
        raise UserError(f"Cannot download into {folder}: {error}. Choose another source.") from error
