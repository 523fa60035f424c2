"""SEED-IV, DREAMER, DEAP and AMIGOS. Expected values are read with SciPy and pickle, by published positions."""

import pickle
import shutil
import struct

import numpy as np
import pytest
import scipy.io

from eegjax.config import load_config, resolve
from eegjax.errors import UserError
from eegjax.readers.corpora import default_threshold, open_corpus
from eegjax.simulation import simulate

SCALES = ["valence", "arousal", "dominance"]
PICKLE = "data_preprocessed_python/s01.dat"
DEAP_MAT = "data_preprocessed_matlab/s02.mat"
AMIGOS = "Data_Preprocessed_P01.mat"


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    root = tmp_path_factory.mktemp("simulated")
    simulate("seed_iv", root / "seed_iv", subjects=1, trial_seconds=1)
    for name in ("dreamer", "deap", "amigos"):
        simulate(name, root / name, subjects=2, trial_seconds=2)
    return root


@pytest.fixture
def copy(originals, tmp_path):
    return lambda name: shutil.copytree(originals / name, tmp_path / name)


def assert_trial(trials, position, signal, **columns):
    np.testing.assert_array_equal(trials.readers[position](), signal.astype(np.float32), strict=True)
    assert trials.table.iloc[position][list(columns)].to_dict() == pytest.approx(columns)


def resave(path, change):
    variables = {name: value for name, value in scipy.io.loadmat(path).items() if not name.startswith("__")}
    change(variables)
    scipy.io.savemat(path, variables)


def test_seed_iv_has_labels_and_clips_per_session(originals):
    trials = open_corpus("seed_iv", originals / "seed_iv")
    published = "123020010121112322330303213002023323201121030131122133311210233023002010"
    assert "".join(map(str, trials.table["label"])) == published
    assert trials.table["stimulus"].nunique() == 72
    signal = scipy.io.loadmat(next(originals.glob("seed_iv/eeg_raw_data/2/*.mat")))["sim1_eeg10"]
    assert_trial(trials, 33, signal, session="2", trial="10", sfreq=200, start=0)


def test_seed_iv_session_is_the_folder(copy):
    inner = copy("seed_iv") / "eeg_raw_data"
    trials = open_corpus("seed_iv", inner / "3")
    assert set(trials.table["session"]) == {"3"}
    assert any("session 1 or 2" in note.message for note in trials.notes)
    with pytest.raises(UserError, match="Cannot tell the session"):
        open_corpus("seed_iv", (inner / "3").rename(inner / "last"))


def test_dreamer_joins_baseline_and_clip_and_loads_once(originals, monkeypatch):
    path = originals / "dreamer/DREAMER.mat"
    loadmat, loads = scipy.io.loadmat, []
    _, _, eeg, _, *scores = loadmat(path)["DREAMER"][0, 0][0][0, 1][0, 0]
    monkeypatch.setattr(scipy.io, "loadmat", lambda *args, **kwargs: loads.append(1) or loadmat(*args, **kwargs))
    trials = open_corpus("dreamer", path.parent)
    signal = np.vstack([eeg[0, 0][0][10, 0], eeg[0, 0][1][10, 0]]).T
    ratings = {scale: score[10, 0] for scale, score in zip(SCALES, scores, strict=True)}
    assert_trial(trials, 28, signal, subject="2", stimulus="11", start=256, stop=512, sfreq=128, **ratings)
    assert len(open_corpus("dreamer", path)) == 36
    assert len(loads) == 1


def test_deap_reads_both_formats(originals):
    folder = originals / "deap"
    with pytest.raises(UnicodeDecodeError):
        pickle.loads((folder / PICKLE).read_bytes())
    python = (folder / PICKLE).read_bytes().replace(b"numpy.core", b"numpy._core")
    trials = open_corpus("deap", folder)
    for subject, arrays in enumerate([pickle.loads(python, encoding="latin1"), scipy.io.loadmat(folder / DEAP_MAT)]):
        ratings = dict(zip(SCALES, arrays["labels"][12, :3], strict=True))
        assert_trial(trials, 40 * subject + 12, arrays["data"][12, :32], stimulus="13", start=384, **ratings)
    assert not any("altered" in note.message for note in trials.notes)


@pytest.mark.parametrize(("highest", "sign"), [(9, "below 1"), (8, "Hardly any")])
def test_altered_deap_is_warned_about(copy, highest, sign):
    def alter(variables):
        ratings = variables["labels"][:, :2]
        ratings[(ratings > 5).all(axis=1)] = 9 - highest

    path = copy("deap") / DEAP_MAT
    resave(path, alter)
    (note,) = [note for note in open_corpus("deap", path.parent).notes if "altered" in note.message]
    assert note.kind == "warning"
    assert sign in note.message


def test_altered_deap_is_noticed_when_processes_share_the_build(copy, monkeypatch):
    def alter(variables):
        variables["labels"][:3, 0] = 0

    path = copy("deap") / DEAP_MAT
    resave(path, alter)
    for number in range(3, 7):
        shutil.copy(path, path.with_name(f"s{number:02}.mat"))
    monkeypatch.setattr("datasets_tfds.builder.PARALLEL_BYTES", 0)
    assert [note.count for note in open_corpus("deap", path.parent).notes if "altered" in note.message] == [15]


def test_amigos_has_arousal_first_and_counts_its_gaps(originals):
    trials = open_corpus("amigos", originals / "amigos")
    cells = scipy.io.loadmat(originals / "amigos" / AMIGOS)
    ratings = dict(zip(["arousal", "valence", "dominance"], cells["labels_selfassessment"][0, 3][0, :3], strict=True))
    assert_trial(trials, 2, cells["joined_data"][0, 3][:, :14].T, trial="4", stimulus="18", start=640, **ratings)
    kept = [number for number in range(1, 21) if number not in (3, 6, 9)] + list(range(1, 17))
    assert trials.table["trial"].astype(int).tolist() == kept
    counts = sorted((note.kind, note.count) for note in trials.notes if note.kind != "warning")
    assert counts == [("missing", 1), ("missing", 4), ("missing", 38), ("skipped", 1), ("skipped", 1)]


def test_amigos_short_clips_are_the_first_sixteen(originals):
    short, whole = (
        open_corpus("amigos", originals / "amigos", options={"variant": variant}) for variant in ("short", "all")
    )
    present = [1, 2, 4, 5, 7, 8, *range(10, 17)]  # The simulator spoils subject 1's trials 3, 6 and 9.
    assert short.table["trial"].astype(int).tolist() == [*present, *range(1, 17)]
    assert whole.table["trial"].astype(int).tolist() == [*present, 17, 18, 19, 20, *range(1, 17)]
    assert_trial(short, 12, scipy.io.loadmat(originals / "amigos" / AMIGOS)["joined_data"][0, 15][:, :14].T, trial="16")
    assert not [note for note in short.notes if "subject 2" in note.message]  # Who saw no long clips.


@pytest.mark.parametrize(
    ("name", "file", "wanted"),
    [("deap", "s01.bdf", "data_preprocessed_python"), ("amigos", "Data_Original_P01.mat", "Data_Preprocessed_P01")],
)
def test_original_recordings_are_the_wrong_folder(name, file, wanted, tmp_path):
    (tmp_path / file).write_text("unprocessed")
    with pytest.raises(UserError, match=f"wrong folder: it holds the original recordings, such as {file}.*{wanted}"):
        open_corpus(name, tmp_path)


def test_amigos_repairs_absent_video_ids_and_ratings_off_the_scale(copy):
    def change(variables):
        del variables["VideoIDs"]
        variables["labels_selfassessment"][0, 0][0, 2] = 0

    path = copy("amigos") / AMIGOS
    resave(path, change)
    trials = open_corpus("amigos", path.parent)
    assert trials.table["stimulus"][0] == "position-1"
    assert trials.table.loc[0, SCALES].isna().tolist() == [False, False, True]
    assert [note.count for note in trials.notes if note.kind == "repaired"] == [1, 1]


@pytest.mark.parametrize(("name", "threshold"), [("dreamer", 3), ("deap", 4.5), ("amigos", 4.5)])
def test_simulated_rhythm_follows_valence(originals, name, threshold):
    assert default_threshold(name) == threshold
    trials = open_corpus(name, originals / name)
    is_high = trials.table[SCALES] > threshold
    assert (is_high.groupby(trials.table["subject"]).nunique() == 2).all(axis=None)
    spread = np.array([read()[:, -256:].std(axis=1) for read in trials.readers])
    high_site, low_site = (spread[:, trials.ch_names.index(site)] for site in ("P8", "FC5"))
    assert (high_site > low_site).tolist() == is_high["valence"].tolist()


@pytest.mark.parametrize("protocol", ["loto", "fixed"])
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("seed_iv", ("label", 45, 2)),
        ("dreamer", ("valence", 45, 4)),
        ("deap", ("valence", None, 2)),
        ("amigos", ("valence", None, 2)),
    ],
)
def test_configs_have_eegain_settings(name, protocol, settings):
    config = resolve(load_config(f"{name}_{protocol}"))
    assert (config.data.dataset, config.protocol.name) == (name, protocol)
    assert (config.data.target, config.data.h_freq, config.data.window_seconds) == settings


def claim_absurd_size(path, shape):
    if path.suffix == ".dat":
        old, new = (b"J" + struct.pack("<i", length) for length in (shape[-1], 2**30))
    else:
        resave(path, lambda variables: None)  # Without compression.
        old, new = (struct.pack(f"={len(shape)}i", *shape[:-1], length) for length in (shape[-1], 2**30))
    path.write_bytes(path.read_bytes().replace(old, new, 1))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path, shape: path.write_bytes(b""), "(is empty|no MAT v5 header)"),
        (lambda path, shape: path.write_bytes(path.read_bytes()[:-50]), "not a complete"),
        (lambda path, shape: path.write_text("<html>Please log in</html>" * 9), "not a complete"),
        (lambda path, shape: scipy.io.savemat(path, {"other": 1}, appendmat=False), "(variable|pickle)"),
        (claim_absurd_size, "claims the size"),
    ],
    ids=["empty", "truncated", "html", "other", "absurd"],
)
@pytest.mark.parametrize(
    ("name", "file", "shape"),
    [
        ("seed_iv", "eeg_raw_data/1/1_20000109.mat", (62, 201)),
        ("dreamer", "DREAMER.mat", (18, 1)),
        ("deap", PICKLE, (40, 40, 640)),
        ("deap", DEAP_MAT, (40, 40, 640)),
        ("amigos", AMIGOS, (896, 17)),
    ],
)
def test_bad_file_is_named_and_leaves_no_cache(copy, cache, name, file, shape, damage, cause):
    path = copy(name) / file
    damage(path, shape)
    with pytest.raises(UserError, match=rf"{path.name}: .*{cause}"):
        open_corpus(name, path.parent)
    assert not list(cache.glob(f"{name}/*"))
