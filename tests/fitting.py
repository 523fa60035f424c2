"""Fitting a method to trials directly, without a config."""

import dataclasses

from eegjax.methods.method import Study
from eegjax.methods.store import Store


def fit(method, trials, windowing, members, *, store=None, **settings):
    return (store or Store()).fit(dataclasses.replace(method, **settings), Study.of(trials, windowing), members)


def on_devices(network, trials, windowing, members, **settings):
    return dataclasses.replace(network, **settings).on_devices(Study.of(trials, windowing), members)
