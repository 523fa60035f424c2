"""The sizes of the corpora on which speed is measured."""

from typing import NamedTuple


class Study(NamedTuple):
    """A corpus under its config. With `crops`, it has one fixed split, and an epoch is one crop of each trial."""

    batch: int
    channels: int
    samples: int
    people: int
    trials: int
    trial_samples: int
    crops: bool = False


STUDIES = {
    "seed": Study(64, 62, 256, people=15, trials=45, trial_samples=226 * 128),
    "dreamer": Study(32, 14, 512, people=23, trials=18, trial_samples=207 * 128),
    "eremus": Study(16, 32, 1280, people=26, trials=12, trial_samples=90 * 128, crops=True),
    "smile": Study(32, 20, 60, people=1, trials=2070, trial_samples=60, crops=True),
}
# The corpus on which each model is published.
OWN_SHAPES = dict.fromkeys(("eegnet", "tsception", "shallowconvnet", "deepconvnet"), "seed")
OWN_SHAPES |= {"channelnet": "eremus", "syncnet": "eremus", "lstm": "smile"}
