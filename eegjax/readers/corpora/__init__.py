"""Corpora: `sources` finds a download, `published` reads it through its builder, and `joint` joins several."""

from eegjax.readers.corpora.published import default_source, default_threshold, describe_corpus, open_corpus

__all__ = ["default_source", "default_threshold", "describe_corpus", "open_corpus"]
