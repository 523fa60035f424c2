import json
import os
import shutil
import time

import filelock
import pytest

import eegjax
from datasets_tfds import digests
from eegjax.cli import main
from eegjax.readers.corpora import open_corpus
from eegjax.simulation import cached_simulation

KEY, OTHER, SHA = "0123456789abcdef", "fedcba9876543210", "ab" * 32


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("TFDS_DATA_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(digests, "SETTLING_SECONDS", 0)
    return tmp_path / "cache"


def write(path, content=b"mine", *, days_ago=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    os.utime(path, (time.time() - days_ago * 86400,) * 2)
    return path


def files(root):
    return {path for path in root.rglob("*") if path.is_file() and path.suffix != ".lock"}


def build(root):
    simulation = cached_simulation("seed", subjects=1, sessions=1, trial_seconds=1)
    open_corpus("seed", simulation)
    return simulation, next(root.glob("seed/*/1.0.0"))


def rows(capsys):
    return {line.split()[0]: line.split()[1:4] for line in capsys.readouterr().out.splitlines()[1:-1]}


def test_listing_counts_and_removes_nothing(root, capsys):
    write(root / f"eegjax_signals/{KEY}.npy", bytes(1_000_000))
    write(root / f"eegjax_signals/.{KEY}.{KEY * 2}.npy", bytes(500_000))
    write(root / "eegjax_signals/notes.npy", bytes(700_000))
    write(root / f"eegjax_compiled/jit_step-{SHA}-cache", bytes(20))
    assert main(["cache"]) == 0
    assert rows(capsys) == {"signals": ["2", "1.5", "MB"], "compiled": ["1", "20", "B"]}
    assert len(files(root)) == 4


def test_everything_that_a_run_caches_is_pruned_and_comes_back(root, tmp_path, write_recordings, capsys):
    config = write_recordings(tmp_path / "recordings", "ab", trials=2)
    eegjax.load_data(config)
    build(root)
    capsys.readouterr()
    assert main(["cache", "--prune"]) == 0
    assert set(rows(capsys)) == {"seed", "folder", "signals", "health", "simulations", "digests"}
    assert files(root) == set()
    assert len(eegjax.load_data(config).X) == 16


def test_what_we_did_not_write_is_left(root, tmp_path):
    simulation, built = build(root)
    theirs = json.dumps({"name": "seed", "moduleName": "their.seed"}).encode()
    shutil.copytree(simulation, root / "downloads/manual/SEED")
    shutil.copytree(simulation, root / "simulations/mine")
    shutil.copytree(built, root / "seed/kept_by_hand/1.0.0")
    (root / "seed" / ("b" * 24)).symlink_to(shutil.copytree(built.parent, tmp_path / "elsewhere"))
    for name in ("mnist/3.0.1", "seed/1.0.0", f"seed/{'a' * 24}/1.0.0", f"seed/{'a' * 24}/incomplete.ABCDEF_1.0.0"):
        write(root / name / "dataset_info.json", theirs)
    for name in (f"digests/{SHA}", "eegjax_folder/trials.json", "eegjax_compiled/notes", f"eegjax_health/{KEY}.txt"):
        write(root / name)
    (root / f"eegjax_folder/{KEY}.npy").symlink_to(write(tmp_path / "recording.npy"))
    ours = files(simulation) | files(built) | files(root / "digests") - {root / f"digests/{SHA}"}
    before = files(tmp_path)
    assert main(["cache", "--prune"]) == 0
    assert before - files(tmp_path) == ours


def test_an_entry_with_a_file_of_the_users_is_left_whole(root, capsys):
    simulation, built = build(root)
    write(built / "notes.txt")
    write(next(simulation.rglob("1_*.mat")), b"A real recording, copied over the simulated one.")
    before = files(root)
    assert main(["cache", "seed", "simulations", "--prune"]) == 0
    assert files(root) == before
    assert capsys.readouterr().err.count("holds files that eegjax did not write") == 2


def test_unfinished_entries_go_unless_they_are_being_written(root, capsys):
    key = "a" * 24
    write(root / f"seed/{key}/incomplete.ABCDEF_1.0.0/seed-train.array_record-00000-of-00002")
    write(root / f"simulations/deap-{KEY}.incomplete/.unfinished-simulation/s01.dat")
    lock = write(root / f"locks/seed-{key}.lock", b"")
    with filelock.FileLock(lock), filelock.FileLock(root / f"simulations/deap-{KEY}.lock"):
        assert main(["cache", "--prune"]) == 0
    assert (len(files(root)), capsys.readouterr().err.count("another process is writing it")) == (2, 2)
    write(lock, b"")  # As a killed build leaves it.
    assert main(["cache", "--prune"]) == 0
    assert files(root) == set()


def test_names_and_age_choose_what_goes(root):
    write(root / f"eegjax_signals/{KEY}.npy", days_ago=31)
    young = write(root / f"eegjax_signals/{OTHER}.npy", days_ago=29)
    unnamed = write(root / f"eegjax_health/{KEY}.json", days_ago=31)
    read_today = write(root / f"eegjax_signals/{'0' * 16}.npy")
    os.utime(read_today, (time.time(), time.time() - 90 * 86400))
    assert main(["cache", "signals", "--older-than", "30", "--prune"]) == 0
    assert files(root) == {young, unnamed, read_today}


def test_listing_does_not_make_an_entry_young(root):
    build(root)
    for path in files(root):
        os.utime(path, (time.time() - 40 * 86400,) * 2)
    assert main(["cache"]) == main(["cache", "--older-than=30", "--prune"]) == 0
    assert files(root) == set()


@pytest.mark.parametrize(
    ("flags", "message"),
    [(["signal"], "Did you mean 'signals'"), (["--older-than=-1"], "0 or more"), (["--older-than=nan"], "0 or more")],
)
def test_mistakes_remove_nothing(root, flags, message, capsys):
    path = write(root / f"eegjax_signals/{KEY}.npy")
    assert main(["cache", "--prune", *flags]) == 2
    assert message in capsys.readouterr().err
    assert path.exists()


def test_an_absent_cache_is_not_created(root, capsys):
    assert main(["cache"]) == main(["cache", "--prune"]) == 0
    assert capsys.readouterr().out == f"Nothing to list in {root}.\nNothing was removed from {root}.\n"
    assert not root.exists()
