"""The layouts of the tables that headset software exports. Each is recognised by its content, not its file name."""

import dataclasses
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from eegjax.readers.plain.stamps import counter_losses, is_unix_time
from eegjax.readers.tables import SignalTable

Names = list[str] | None

ENOBIO_TITLE = "EEG units: nV"

_NOTHING = "(?!)"
_SITE = r"(Fp|AF|F|FC|FT|C|T|CP|TP|P|PO|O|I)(\d+|z)"


@dataclasses.dataclass(frozen=True)
class Device:
    """The layout of one program's export. The strings are case-insensitive regular expressions.

    Attributes:
        title: Found in the lines above the table, or in the file beside it that describes it.
        header: Found in the columns' names, joined by commas.
        name_columns: For a layout without a header: returns the columns' names, or None for another layout.
        eeg, clock, counter, markers: The whole names of such columns.
        codes: The cells of a marker column that are markers.
        marker_ends: A column that is negative where a marker ends the interval that had that number.
        usual_sfreq: The rate to take if the file states none and the clock agrees.
        stated_rate: Finds the rate in the title or the header. Otherwise it is `sfreq`, or that of the clock.
        microvolts: Whether only the vendor's program writes this layout, so that the unit is certain.
        factor: From the unit of its EEG to microvolts.
        internal: The columns that mean nothing to a study, although their names suggest it.
        event_rows: Whether rows without EEG are events between the samples.
        if_slow: The advice to give if there are too few rows a second to be a waveform.
    """

    name: str
    eeg: str
    title: str = ""
    header: str = ""
    name_columns: Callable[[SignalTable], Names] | None = None
    clock: str = _NOTHING
    counter: str = _NOTHING
    markers: str = _NOTHING
    codes: str = ".+"
    marker_ends: str = _NOTHING
    usual_sfreq: float | None = None
    stated_rate: str = _NOTHING
    sfreq: float | None = None
    microvolts: bool = True
    factor: float = 1
    internal: str = _NOTHING
    event_rows: bool = False
    if_slow: str = ""

    def rate_in(self, title: str) -> float | None:
        """Returns the rate that a file with this title states."""
        return float(match[1]) if (match := re.search(self.stated_rate, title, re.IGNORECASE)) else self.sfreq


def recognise(table: SignalTable) -> tuple[Device, list[str]] | None:
    """Returns the table's device and the names of its columns."""
    labels = [label for label in table.columns if isinstance(label, str)]
    for device in DEVICES:
        if re.search(device.title, table.title, re.IGNORECASE) and bool(labels) != bool(device.name_columns):
            names = device.name_columns(table) if device.name_columns else labels
            if names and re.search(device.header, ",".join(names), re.IGNORECASE):
                return device, names
    return None


def _numbers(table: SignalTable, position: int) -> np.ndarray:
    return pd.to_numeric(table.columns[position], errors="coerce").to_numpy(float)


def _by_position(width: int, names: dict[int, str]) -> list[str]:
    return [names.get(position, f"column {position + 1}") for position in range(width)]


def _exg(first: int, count: int) -> dict[int, str]:
    return {first + number: f"EXG Channel {number}" for number in range(count)}


def _old_openbci_names(table: SignalTable) -> Names:
    """Names the columns of an OpenBCI file without a header, or returns None for another layout.

    They are an index, the EEG, one to five auxiliary values, and then up to two time stamps.
    """
    width = len(table.columns)
    stamps = [
        position
        for position, cells in table.columns.items()
        if isinstance(position, int) and position and (cells.dtype != float or is_unix_time(_numbers(table, position)))
        if cells.dtype == float or cells.str.contains(":").any()
    ]
    values = min(stamps, default=width) - 1
    stated = re.search(r"Number of channels = (\d+)", table.title)
    fitting = (channels for channels in (16, 8, 4) if channels <= values <= channels + 5)
    count = int(stated[1]) if stated else next(fitting, 0)
    if not 0 < count <= values:
        return None
    marker = {count + 1: "Marker"} if values == count + 1 else {}  # The board's marker mode has one auxiliary value.
    clocks = {position: f"Timestamp {position + 1}" for position in stamps}
    return _by_position(width, {0: "Sample Index"} | _exg(1, count) | marker | clocks)


# By the number of columns: the first EEG column, their number, and the counter. Widths that boards with different
# channels share are missing, so such files are screened like any other table.
_BRAINFLOW_BOARDS = {
    **dict.fromkeys((7, 8, 15), (1, 4, 0)),  # Muse, BrainBit, Enophone, Ganglion.
    **dict.fromkeys((13, 14, 24), (1, 8, 0)),  # Knight, ANT Neuro, Cyton.
    19: (0, 8, 15),  # Unicorn.
    32: (1, 16, 0),  # Cyton with Daisy.
    **dict.fromkeys((35, 36, 38), (1, 32, 0)),  # FreeEEG32, Explore, ANT Neuro.
    **dict.fromkeys((70, 94), (1, 64, 0)),  # ANT Neuro.
    131: (1, 128, 0),  # FreeEEG128.
}
_OPENBCI_BOARDS = (15, 24, 32)  # Acceleration follows their EEG. Files from before 2021 lack the marker column.
_MOST_G = 4


def _brainflow_names(table: SignalTable) -> Names:
    """Names a BrainFlow file's columns, or returns None: the board's data, then Unix time and a marker."""
    width = len(table.columns)
    is_old = width + 1 in _OPENBCI_BOARDS and is_unix_time(_numbers(table, width - 1))
    if (rows := width + is_old) not in _BRAINFLOW_BOARDS or not is_unix_time(_numbers(table, rows - 2)):
        return None
    first, count, counter = _BRAINFLOW_BOARDS[rows]
    if np.isin(np.diff(_numbers(table, counter)), (0, 1, 2)).mean() < 0.5:  # Some boards count packets, or in twos.
        return None
    if rows in _OPENBCI_BOARDS and np.median(np.abs(np.nan_to_num(_numbers(table, first + count)))) > _MOST_G:
        return None
    channels = {position: f"ch{position + 1}" for position in range(first, first + count)}
    return _by_position(width, channels | {counter: "Counter", rows - 2: "Timestamp", rows - 1: "Marker"})


def _testbench_names(table: SignalTable) -> Names:
    labels = re.search(r"labels:([^,;\t\n]*)", table.title, re.IGNORECASE)
    return names if labels and len(names := labels[1].split()) == len(table.columns) == len(set(names)) else None


def _unicorn_names(table: SignalTable) -> Names:
    """Names the columns of a Unicorn file without a header, or returns None for another layout.

    They are eight of EEG, six of motion, the battery and a counter in either order, and a flag for validity.
    """
    if not 17 <= (width := len(table.columns)) <= 19 or not np.isin(_numbers(table, 16)[:-1], (0, 1)).all():
        return None
    counters = [position for position in (14, 15) if counter_losses(_numbers(table, position)) is not None]
    names = {position: f"EEG {position + 1}" for position in range(8)} | {width - 1: "Trigger", 16: "Validation"}
    return _by_position(width, names | {counters[0]: "Counter"}) if counters else None


def _neurosity_names(table: SignalTable) -> Names:
    """Names the columns of a Neurosity file, or returns None for another layout.

    They are a counter, eight channels whose sites depend on the model, a marker, and Unix time in milliseconds.
    """
    if len(table.columns) != 11 or not is_unix_time(_numbers(table, 10) / 1000, in_seconds=True):
        return None
    if np.nanmean(np.nan_to_num(_numbers(table, 9)) == 0) < 0.5 or counter_losses(_numbers(table, 0)) is None:
        return None
    return ["Sample Count", *(f"ch{number}" for number in range(2, 10)), "Marker", "Timestamp"]


def _enobio_names(table: SignalTable) -> Names:
    """Names the columns of an `.easy` file: the EEG, perhaps acceleration and one more input, a marker and the time."""
    width = len(table.columns)
    sites = dict(re.findall(r"(?m)^\s*Channel (\d+):[ \t]*(\S*)", table.title))
    stated = re.search(r"Number of EEG channels:\s*(\d+)", table.title)
    count = int(stated[1]) if stated else len(sites) or next((n for n in (8, 20, 32) if n + 2 <= width <= n + 6), 0)
    if not 0 < count <= width - 2:
        return None
    names = {position: f"EEG {sites.get(str(position + 1)) or f'ch{position + 1}'}" for position in range(count)}
    if len(set(names.values())) < count:
        names = {position: f"EEG ch{position + 1}" for position in names}
    return _by_position(width, names | {width - 2: "Marker", width - 1: "Timestamp"})


_OPENBCI = Device(
    "OpenBCI GUI",
    header=r"Sample Index,EXG Channel 0\b",
    eeg=r"EXG Channel \d+",
    clock="Timestamp.*",
    counter="Sample Index",
    markers="Marker( Channel)?",
    stated_rate=r"Sample Rate = ([\d.]*\d)",
)
_UNICORN = Device(
    "Unicorn Recorder",
    header=r"EEG ?8,(?!EEG).*\b(CNT|Counter),.*Valid",
    eeg=r"EEG ?\d",
    counter="Counter|CNT",
    markers="Trig(ger)?|Status",
    sfreq=250,
)
DEVICES = (
    Device(
        "Mind Monitor",
        header=r"^(?=.*\bTimeStamp\b).*\bRAW_TP9\b",
        eeg=r"RAW_\w+",
        clock="TimeStamp",
        markers="Elements",
        codes="/Marker/.*",
        usual_sfreq=256,
        event_rows=True,
        if_slow="Record again with the app's Recording Interval set to Constant.",
    ),
    Device(
        "muse-lsl",
        header="^timestamps,TP9,AF7,AF8,TP10",
        eeg=_SITE,
        clock="timestamps",
        markers=r"Marker\d*|stim",
        usual_sfreq=256,
        microvolts=False,
    ),
    _OPENBCI,
    dataclasses.replace(
        _OPENBCI, name="OpenBCI GUI, without a header", title="%OpenBCI", name_columns=_old_openbci_names
    ),
    Device(
        "EmotivPRO",
        header=r"\bEEG\.Counter\b",
        eeg=rf"EEG\.{_SITE}",
        clock="Timestamp",
        counter=r"EEG\.Counter",
        markers=r"MarkerValueInt|EEG\.MarkerHardware",
        marker_ends="MarkerIndex",
        stated_rate=r"sampling rate:\s*(?:eeg_)?(\d+)",
        event_rows=True,
    ),
    Device(
        "Emotiv TestBench",
        title="labels:",
        name_columns=_testbench_names,
        eeg=_SITE,
        counter="COUNTER",
        markers="MARKER(_HARDWARE)?",
        stated_rate=r"sampling:\s*(\d+)",
    ),
    Device(
        "OpenViBE",
        header=r"^(?=.*\bEvent Id\b).*\bTime:[\d.]+Hz\b",
        eeg="(?!Time:|Epoch$|Event (Id|Date|Duration)$).*",
        clock="Time:.*",
        markers="Event Id",
        internal="Epoch|Event Date|Event Duration",  # Its epochs are the buffers in which the samples came.
        stated_rate=r"Time:([\d.]*\d)Hz",
        microvolts=False,
    ),
    Device(
        "Enobio",
        title=ENOBIO_TITLE,
        name_columns=_enobio_names,
        eeg="EEG .*",
        clock="Timestamp",
        markers="Marker",
        stated_rate=r"(?m)^\s*EEG sampling rate:\s*(\d+)",
        usual_sfreq=500,
        factor=1e-3,
    ),
    Device(
        "BrainFlow",
        name_columns=_brainflow_names,
        eeg=r"ch\d+",
        clock="Timestamp",
        counter="Counter",
        markers="Marker",
        microvolts=False,
    ),
    _UNICORN,
    dataclasses.replace(_UNICORN, header="", name_columns=_unicorn_names),
    Device(
        "Neurosity",
        name_columns=_neurosity_names,
        eeg=r"ch\d",
        clock="Timestamp",
        counter="Sample Count",
        markers="Marker",
        microvolts=False,
    ),
)
