import pytest

from eegjax.simulation import simulate

# The fewest that include a test subject of the fixed split, and two to train on.
SUBJECTS = {"SEED": 4, "SEED_IV": 3, "DREAMER": 8, "MAHNOB": 5}


@pytest.fixture(scope="session")
def downloads(tmp_path_factory):
    """A folder with simulated downloads of the EEGain challenge's four corpora."""
    folder = tmp_path_factory.mktemp("downloads")
    for name, subjects in SUBJECTS.items():
        simulate(name.lower(), folder / name, subjects=subjects, sessions=1, trial_seconds=4.2)
    return folder
