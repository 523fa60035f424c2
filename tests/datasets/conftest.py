import numpy as np
import pytest
import scipy.io


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def write_session():
    """Writes a SEED session with SciPy, its variables in text order. Clip n has 20 + n samples."""

    def write(path, *, clips=15, channels=62, compressed=True, **replaced):
        rng = np.random.default_rng(list(path.name.encode()))
        variables = {f"ab_eeg{n}": rng.normal(0, 30, (channels, 20 + n)) for n in range(1, clips + 1)} | replaced
        path.parent.mkdir(parents=True, exist_ok=True)
        scipy.io.savemat(path, dict(sorted(variables.items())), do_compression=compressed)

    return write


@pytest.fixture
def seed_folder(tmp_path, write_session):
    folder = tmp_path / "SEED" / "SEED_EEG" / "Preprocessed_EEG"
    for name in ("10_20131130", "2_20140404", "2_20131231", "2_20140419", "4_20140621"):
        write_session(folder / f"{name}.mat")
    scipy.io.savemat(folder / "label.mat", {"label": [[1, 0, -1, -1, 0, 1, -1, 0, 1, 1, 0, -1, 0, 1, -1]]})
    return folder
