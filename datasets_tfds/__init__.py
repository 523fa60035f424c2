"""TFDS builders for EEG corpora. They need neither TensorFlow nor JAX, and never use the network.

Importing the package registers them, so that `tfds.data_source("seed", split="train")` works.
"""

import importlib
from typing import TYPE_CHECKING

from datasets_tfds.failures import CorpusError
from datasets_tfds.registration import register

if TYPE_CHECKING:
    from datasets_tfds.builder import CorpusBuilder

__all__ = ["BUILDERS", "CorpusError", "builder_class"]

# Class names rather than classes, because importing TFDS takes a second. Each lives in the module named by its key.
BUILDERS = {
    "seed": "Seed",
    "seed_iv": "SeedIv",
    "dreamer": "Dreamer",
    "mahnob": "Mahnob",
    "deap": "Deap",
    "amigos": "Amigos",
    "faced": "Faced",
    "eremus": "Eremus",
    "smile": "Smile",
    "eegmat": "Eegmat",
}


def builder_class(name: str) -> type["CorpusBuilder"]:
    """Returns the builder of the corpus with this name."""
    if name not in BUILDERS:
        raise CorpusError(f"Unknown corpus {name!r}. Choose one of: {', '.join(BUILDERS)}.")
    return getattr(importlib.import_module(f"{__name__}.{name}"), BUILDERS[name])


register(BUILDERS, builder_class)
