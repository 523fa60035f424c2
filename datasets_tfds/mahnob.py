"""MAHNOB-HCI: 28 people watch up to 20 emotional film clips, and rate each."""

import collections
import dataclasses
import math
import re
from collections.abc import Generator, Iterator, Mapping
from pathlib import Path
from xml.etree.ElementTree import Element

import defusedxml.ElementTree
import numpy as np
import tensorflow_datasets as tfds

from datasets_tfds import edf
from datasets_tfds.builder import CorpusBuilder
from datasets_tfds.corpus import UNLABELLED, Description, Peripheral, Shard, SubjectSplit, Trial, ids
from datasets_tfds.deap import CH_NAMES  # Recorded with the same cap.
from datasets_tfds.failures import bad_file, parsing
from datasets_tfds.notes import Note
from datasets_tfds.source_files import find_files

SESSION_FILE = "session.xml"
MAX_SESSION_FILE_BYTES = 2**24
CONTEXT_SECONDS = 30
# The three electrodes of the ECG are unreferenced, so each lead is a difference of two.
BODY = (
    Peripheral("EXG2-EXG1", "ecg", "µV", 256.0),
    Peripheral("EXG3-EXG1", "ecg", "µV", 256.0),
    Peripheral("GSR1", "eda", "Ohm", 256.0),
    Peripheral("Resp", "respiration", "", 256.0),
    Peripheral("Temp", "temperature", "°C", 256.0),
)
# The clips of each person that have a recording.
NUM_TRIALS = dict.fromkeys(range(1, 31), 20) | {3: 17, 9: 14, 12: 0, 15: 0, 16: 16}
EMOTIONS = {
    0: "neutral", 1: "anger", 2: "disgust", 3: "fear", 4: "joy", 5: "sadness", 6: "surprise",
    11: "amusement", 12: "anxiety",
}  # fmt: skip

_LABELS = {str(code): label for label, code in enumerate(EMOTIONS)}
_FILE_NAME = re.compile(r"session\.xml|(?i:.*\.bdf)")
_CLIP_RECORDING = re.compile(r"Part_(\d+)_S_Trial(\d+)_emotion\.bdf", re.IGNORECASE)


class Mahnob(CorpusBuilder):
    """Reads `Sessions/<id>/`, each of which is one trial: a `session.xml` and a BDF file."""

    VERSION = tfds.core.Version("1.0.0")
    DESCRIPTION = Description(
        title="MAHNOB-HCI",
        homepage="https://mahnob-db.eu/hci-tagging/",
        citation=(
            "Soleymani, Lichtenauer, Pun and Pantic, A multimodal database for affect recognition and implicit "
            "tagging, IEEE Transactions on Affective Computing 3(1):42-55, 2012."
        ),
        how_to_obtain=(
            "Request an account at https://mahnob-db.eu/hci-tagging/, sign the licence, and download the emotion "
            "experiment's sessions with their EEG."
        ),
        reported_unreachable=True,
        folder_name="MAHNOB",
        class_names=tuple(EMOTIONS.values()),
        default_threshold=4.5,
        subjects=ids(subject for subject, count in NUM_TRIALS.items() if count),
        # The EEGain challenge's.
        fixed_split=SubjectSplit(test=ids([1, 3, 11, 14, 16, 23, 27]), unassigned=ids([9, 12, 15, 26])),
        in_order=True,
        body=BODY,
    )

    def find_shards(self, source: Path) -> Iterator[Shard | Note]:
        folders = collections.defaultdict(list)
        for path in find_files(source, _FILE_NAME):
            folders[path.parent].append(path)
        found = [_inspect_folder(paths) for paths in folders.values()]
        yield from found
        counts = collections.Counter(int(item.subject) for item in found if isinstance(item, Shard))
        for subject, count in sorted(counts.items()):
            if count < (expected := NUM_TRIALS.get(subject, 0)):
                yield Note("missing", f"Subject {subject} has {count} of {expected} trials.", expected - count)

    def read_trials(self, shard: Shard) -> Iterator[Trial | Note]:
        (session_file,) = shard.companions
        session = _read_session(session_file).attrib
        signal, sfreq = edf.read_microvolts(shard.path, CH_NAMES)
        span = yield from _find_stimulus(shard.path, num_samples=signal.shape[1], sfreq=sfreq)
        if span is None:
            return
        label = _LABELS.get(session.get("feltEmo", "").strip(), UNLABELLED)
        if label == UNLABELLED:
            yield Note("warning", "Trials name none of the nine emotions in feltEmo, so they have only ratings.")
        trial = Trial(
            trial=_ids_in_name(shard.path)[1],
            signal=_read_body(shard.path) if self.body else signal,
            sfreq=sfreq,
            ch_names=self.stored_channels(CH_NAMES),
            stimulus=session.get("mediaFile", ""),
            label=label,
            valence=_rating(session_file, session, "feltVlnc"),
            arousal=_rating(session_file, session, "feltArsl"),
            dominance=_rating(session_file, session, "feltCtrl"),
            start=span[0],
            stop=span[1],
        )
        yield from _without_zero_fill(trial, signal, shard.path)


def _read_body(path: Path) -> np.ndarray:
    leads = edf.read_microvolts(path, ("EXG1", "EXG2", "EXG3"))[0]
    return np.vstack([leads[1:] - leads[0], edf.read_as_stated(path, ("GSR1", "Resp", "Temp"))])


def _inspect_folder(paths: list[Path]) -> Shard | Note:
    session_file = paths[0].with_name(SESSION_FILE)
    recordings = [path for path in paths if path != session_file]
    if session_file not in paths:
        return Note("skipped", f"Folders hold a BDF file, but no {SESSION_FILE} with its ratings.")
    session = _read_session(session_file)
    if "feltArsl" not in session.attrib:
        return Note("skipped", "Sessions are unrated, as the neutral clips and the tagging experiment are.")
    person = session.find("subject")
    number = "" if person is None else person.get("id", "").strip()
    if not number.isdecimal():
        raise bad_file(session_file, "it has no subject element with a numeric id")
    subject = str(int(number))
    if not recordings:
        return Note("skipped", f"Rated sessions of subject {subject} have no BDF file.")
    if len(recordings) > 1:
        raise bad_file(recordings[1], f"a session has one recording, but {recordings[0].name} lies beside it")
    if _ids_in_name(recordings[0])[0] != subject:
        raise bad_file(recordings[0], f"the {SESSION_FILE} beside it is of subject {subject}")
    return Shard(recordings[0], subject, companions=(session_file,))


def _ids_in_name(path: Path) -> tuple[str, ...]:
    if not (match := _CLIP_RECORDING.fullmatch(path.name)):
        raise bad_file(path, "the recording of a rated clip is named Part_<subject>_S_Trial<number>_emotion.bdf")
    return ids(map(int, match.groups()))


def _read_session(path: Path) -> Element:
    with parsing(path, "XML"):
        if path.stat().st_size > MAX_SESSION_FILE_BYTES:
            raise bad_file(path, f"it has more than {MAX_SESSION_FILE_BYTES:,} bytes")
        root = defusedxml.ElementTree.parse(path).getroot()
    if root.tag != "session":
        raise bad_file(path, f"its root element is {root.tag}, not session")
    return root


def _rating(path: Path, session: Mapping[str, str], name: str) -> float:
    if name not in session:
        return math.nan
    if not re.fullmatch(r"[1-9]", session[name].strip()):
        raise bad_file(path, f"its {name} is {session[name]!r}, not a rating from 1 to 9")
    return float(session[name])


def _find_stimulus(path: Path, *, num_samples: int, sfreq: float) -> Generator[Note, None, tuple[int, int] | None]:
    pulse = edf.read_triggers(path) != 0
    onsets = np.flatnonzero(pulse[1:] & ~pulse[:-1]) + 1
    if len(onsets) == 2:
        return int(onsets[0]), int(onsets[1])
    problem = f"{path.name} has {len(onsets)} pulses in Status, not 2"
    context = round(CONTEXT_SECONDS * sfreq)
    if num_samples <= 2 * context:
        yield Note("skipped", f"{problem}, and is too short to have {CONTEXT_SECONDS} s around a stimulus.")
        return None
    yield Note("repaired", f"{problem}, so the stimulus is taken to lie {CONTEXT_SECONDS} s from either end.")
    return context, num_samples - context


def _without_zero_fill(trial: Trial, eeg: np.ndarray, path: Path) -> Iterator[Trial | Note]:
    """Cuts off the padding around a short recording, whose step to the electrodes' offsets would ring in a filter."""
    recorded = np.flatnonzero(np.ptp(eeg, axis=0))  # For the body too, so that both builds keep the same samples.
    first, end = (int(recorded[0]), int(recorded[-1]) + 1) if recorded.size else (0, 0)
    start, stop = max(trial.start, first), min(trial.stop or end, end)
    if start >= stop:
        yield Note("skipped", f"{path.name} is zero-filled throughout its stimulus.")
        return
    if (start, stop) != (trial.start, trial.stop):
        yield Note("repaired", f"{path.name} is zero-filled in part of its stimulus; that part is cut off.")
    elif end - first < trial.signal.shape[1]:
        yield Note("repaired", "Recordings are zero-filled before or after the stimulus; the zeros are cut off.")
    yield dataclasses.replace(trial, signal=trial.signal[:, first:end], start=start - first, stop=stop - first)
