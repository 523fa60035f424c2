"""A simulated MAHNOB-HCI: one folder per trial, with a `session.xml` and usually a BDF file."""

import math
from pathlib import Path
from xml.etree import ElementTree

import edfio
import numpy as np

from datasets_tfds.mahnob import BODY, CH_NAMES, CONTEXT_SECONDS, NUM_TRIALS, SESSION_FILE
from eegjax.simulation.body_signals import BodySignals
from eegjax.simulation.generator import SignalGenerator
from eegjax.simulation.settings import SimulationSettings

MAX_SUBJECTS = len(NUM_TRIALS)
MAX_SESSIONS = 1

SFREQ = 256
CLIP_SECONDS = {
    "30": 70, "52": 96, "53": 104, "55": 76, "58": 58, "69": 58, "73": 71, "79": 42, "80": 96, "90": 85,
    "107": 34, "111": 113, "138": 116, "146": 87, "cats_f": 98, "dallas_f": 89, "detroit_f": 89, "earworm_f": 53,
    "funny_f": 87, "newyork_f": 89,
}  # fmt: skip
PERIPHERAL_NAMES = (*(f"EXG{number}" for number in range(1, 9)), "GSR1", "GSR2", "Erg1", "Erg2", "Resp", "Temp")
# By subject, the number of rated trials, where it exceeds the number of recordings.
NUM_RATED = {12: 20, 15: 17, 16: 17}
FOLDERS_PER_SUBJECT = 130
# The codes of session.xml's feltEmo that go with low valence, and with high.
EMOTION_CODES = ((1, 2, 3, 5, 12), (0, 4, 6, 11))

MICROVOLT_RANGE = (-262144, 262143)
STATUS_RANGE = (-(2**23), 2**23 - 1)
OFFSET_MICROVOLTS = 3000
PULSE_CODE, PULSE_SAMPLES = 16, 8
DEVICE_FLAGS = 0x110000


def write(folder: Path, settings: SimulationSettings) -> None:
    """Writes `Sessions` into `folder`. With `trial_seconds`, 1 s is recorded around each clip instead of 30 s."""
    writer = _Writer(folder / "Sessions", settings)
    for subject in range(1, settings.subjects + 1):
        writer.unrated_sessions(subject)
        writer.rated_sessions(subject, count=NUM_RATED.get(subject, NUM_TRIALS[subject]))
    if settings.subjects < 12:  # Even a small copy has a rated session without a recording.
        writer.rated_sessions(12, count=1)


class _Writer:
    def __init__(self, root: Path, settings: SimulationSettings) -> None:
        self._root, self._settings = root, settings
        self._generator = SignalGenerator(CH_NAMES, sfreq=SFREQ, effect=settings.effect, seed=settings.seed)

    def unrated_sessions(self, subject: int) -> None:
        for number, name in ((1, "N_Trial1_emotion"), (41, "Trial1_taggingImages1")):
            path = self._session(subject, number, f"Part_{subject}_{name}.bdf", {})
            eeg = self._generator.trial(subject=subject, session=0, trial=number, label=0, num_samples=SFREQ)
            _write_bdf(path, eeg, {}, pulses=())

    def rated_sessions(self, subject: int, *, count: int) -> None:
        rng = np.random.default_rng([self._settings.seed, subject])
        clips = rng.permutation(list(CLIP_SECONDS))
        # Rows: valence, arousal, control and predictability, each high for half of the trials.
        high = rng.permuted(np.tile(np.arange(count) % 2, (4, 1)), axis=1)
        ratings = np.where(high, rng.integers(5, 10, high.shape), rng.integers(1, 5, high.shape))
        offsets = rng.normal(0, OFFSET_MICROVOLTS, (len(CH_NAMES), 1))
        for index, clip in enumerate(clips[:count]):
            trial, label = index + 1, int(high[0, index])
            felt = dict(zip(("feltVlnc", "feltArsl", "feltCtrl", "feltPred"), ratings[:, index], strict=True))
            attributes = {**felt, "feltEmo": rng.choice(EMOTION_CODES[label]), "mediaFile": f"{clip}.avi"}
            path = self._session(subject, 2 * trial, f"Part_{subject}_S_Trial{trial}_emotion.bdf", attributes)
            if trial <= NUM_TRIALS[subject]:
                self._recording(path, subject=subject, trial=trial, label=label, clip=clip, offsets=offsets)

    def _recording(self, path: Path, *, subject: int, trial: int, label: int, clip: str, offsets: np.ndarray) -> None:
        seconds = self._settings.trial_seconds
        context = SFREQ * (1 if seconds else CONTEXT_SECONDS)
        stop = context + round(SFREQ * (seconds or CLIP_SECONDS[clip] + 0.25))
        num_samples = SFREQ * math.ceil((stop + context) / SFREQ)  # A BDF file holds whole one-second records.
        eeg = offsets + self._generator.trial(
            subject=subject, session=1, trial=trial, label=label, num_samples=num_samples
        )
        body = {}
        if self._settings.body:
            times = np.arange(num_samples) / SFREQ
            signals = BodySignals(self._settings, subject=subject, trial=trial, label=label, times=times)
            # The first electrode is 0, so that each lead is the other one's signal.
            body = {channel.name.partition("-")[0]: (signals.of(channel), channel.unit) for channel in BODY}
        if trial == 1:  # The recorder was started late.
            for samples in (*eeg, *(samples for samples, _ in body.values())):
                samples[: context // 2] = 0
        _write_bdf(path, eeg, body, pulses=(context, stop))

    def _session(self, subject: int, number: int, recording: str, attributes: dict[str, object]) -> Path:
        """Writes a session's XML, and returns the path of the recording that it names."""
        session_id = FOLDERS_PER_SUBJECT * (subject - 1) + number
        folder = self._root / str(session_id)
        folder.mkdir(parents=True)
        attributes = {"sessionId": session_id, "cutNr": number, "isStim": int(bool(attributes)), **attributes}
        root = ElementTree.Element("session", {name: str(value) for name, value in attributes.items()})
        ElementTree.SubElement(root, "subject", id=str(subject))
        ElementTree.SubElement(root, "track", type="Physiological", filename=recording)
        ElementTree.ElementTree(root).write(folder / SESSION_FILE, encoding="utf-8", xml_declaration=True)
        return folder / recording


def _write_bdf(
    path: Path, eeg: np.ndarray, body: dict[str, tuple[np.ndarray, str]], *, pulses: tuple[int, ...]
) -> None:
    num_samples = eeg.shape[1]
    status = np.full(num_samples, float(DEVICE_FLAGS))
    for onset in pulses:
        status[onset : onset + PULSE_SAMPLES] += PULSE_CODE
    microvolts = np.vstack([eeg, np.zeros((len(PERIPHERAL_NAMES), num_samples))])
    signals = [
        edfio.BdfSignal(samples, SFREQ, label=name, physical_dimension="uV", physical_range=MICROVOLT_RANGE)
        for name, samples in zip((*CH_NAMES, *PERIPHERAL_NAMES), microvolts, strict=True)
    ]
    for name, (samples, unit) in body.items():
        stated = {"Ohm": "Ohm", "°C": "Celsius"}.get(unit, "uV")
        signals[len(CH_NAMES) + PERIPHERAL_NAMES.index(name)] = edfio.BdfSignal(
            samples, SFREQ, label=name, physical_dimension=stated
        )
    signals.append(
        edfio.BdfSignal(status, SFREQ, label="Status", physical_dimension="Boolean", physical_range=STATUS_RANGE)
    )
    edfio.Bdf(signals).write(path)
