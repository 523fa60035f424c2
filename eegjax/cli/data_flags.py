"""The flags that choose the dataset for `prepare` and `inspect`."""

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ml_collections import ConfigDict


def add_data_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds the arguments for the dataset and its source, and allows `--config.KEY=VALUE`."""
    parser.add_argument("dataset", help="a name from `eegjax datasets`")
    parser.add_argument("--source", default="", help="the download, a manifest, a BIDS root, a folder or one file")
    parser.set_defaults(config=None)
    parser.epilog = "Keys under data can be set as for train, as in --config.data.subjects=1,2."


def data_config(arguments: argparse.Namespace) -> "ConfigDict":
    """Returns the config that the flags describe."""
    from eegjax.cli.overrides import apply_overrides
    from eegjax.config import default_config, resolve
    from eegjax.experiment.loading import refuse_ignored

    config = default_config()
    config.data.update(dataset=arguments.dataset, source=arguments.source)
    apply_overrides(config, arguments.overrides)
    refuse_ignored(config := resolve(config), any_rating=True)
    return config
