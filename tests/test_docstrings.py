"""The examples in the API reference run, and print what they say."""

import doctest
import inspect

import numpy as np
import pytest

import eegjax
from eegjax.cli import main

ENTRY_POINTS = [value for name in eegjax.__all__ if not inspect.ismodule(value := getattr(eegjax, name))]
MEMBERS = [getattr(module, name) for module in (eegjax.metrics, eegjax.models) for name in module.__all__]


@pytest.mark.parametrize(
    "public", [*ENTRY_POINTS, main, *(value for value in MEMBERS if ">>>" in value.__doc__)], ids=lambda x: x.__name__
)
def test_it_has_an_example_that_holds(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"eegjax": eegjax, "np": np, "__name__": __name__}
    example = doctest.DocTestParser().get_doctest(public.__doc__, names, public.__name__, None, 0)
    failed, tried = doctest.DocTestRunner(verbose=False).run(example)
    assert tried and not failed
