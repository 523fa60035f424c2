"""Lists a folder's recordings by a pattern of their names, in place of a manifest."""

import dataclasses
import re
from pathlib import Path, PurePosixPath

from eegjax.data.targets import natural_order
from eegjax.data.trials import Note
from eegjax.errors import UserError, first_few
from eegjax.readers.formats.sidecars import is_sidecar
from eegjax.readers.listing.manifest import SPLITS, Entry

_EXAMPLE = "{subject}/{session}/{label}_{trial}.edf"
_TOKEN = re.compile(r"(\{\w+\}|\*)")
_USUALLY_NUMBERS = ("trial", "run", "sfreq")


def match_files(folder: Path, pattern: str) -> tuple[list[Entry], list[Note]]:
    """Returns an entry for each file that fits the pattern, with its fields as the columns of a manifest."""
    if not folder.is_dir():
        raise UserError(f"data.pattern names files in a folder, but data.source is {folder}. Give the folder.")
    pattern = pattern.replace("\\", "/").removeprefix("./")
    _check_pattern(pattern)
    depth, suffix = pattern.count("/") + 1, PurePosixPath(_TOKEN.sub("_", pattern)).suffix.lower()
    names = [path.relative_to(folder).as_posix() for path in folder.glob("/".join(["[!.]*"] * depth))]
    names = sorted((name for name in names if not is_sidecar(folder / name)), key=natural_order)
    found = {name: cells for name in names if (cells := _parse(name, pattern)) is not None}
    if not found:
        seen = first_few(names or sorted(path.name for path in folder.iterdir()), 3) or "nothing"
        raise UserError(f"No file in {folder} fits data.pattern, {pattern}. It holds {seen}. Correct the pattern.")
    notes = []
    alike = (
        path.relative_to(folder)
        for path in sorted(folder.rglob("*"))
        if suffix and path.suffix.lower() == suffix and not is_sidecar(path)
    )
    if others := [
        path.as_posix() for path in alike if path.as_posix() not in found and "/." not in f"/{path.as_posix()}"
    ]:
        message = f"Files that do not fit data.pattern were left out: {first_few(others, 5)}."
        notes.append(Note("skipped", message, len(others)))
    entries = [_entry(folder / name, cells) for name, cells in found.items()]
    ids = [(entry.subject, entry.session, entry.trial) for entry in entries if entry.trial]
    if len(set(ids)) < len(ids):  # In "rest_1.edf" and "task_1.edf", the number counts each label's trials.
        by_stem = len({(entry.subject, entry.session, entry.path.stem) for entry in entries}) == len(entries)
        trials = (PurePosixPath(name).stem if by_stem else name.replace("/", "_") for name in found)
        entries = [dataclasses.replace(entry, trial=trial) for entry, trial in zip(entries, trials, strict=True)]
    return entries, notes


def _check_pattern(pattern: str) -> None:
    fields = [token[1:-1].lower() for token in _TOKEN.findall(pattern) if token != "*"]
    if re.search(r"[{}]|^/|^\w:|(^|/)\.\.(/|$)|/$|//", _TOKEN.sub("_", pattern)) or re.search(r"\{\d", pattern):
        raise UserError(f"data.pattern is {pattern!r}. Give a path within data.source, with fields as in {_EXAMPLE}.")
    if cutting := {"onset", "duration"} & {*fields}:
        raise UserError(f"data.pattern cannot give {{{cutting.pop()}}}. Use data.event_seconds, or a manifest.")


def _parse(name: str, pattern: str) -> dict[str, str] | None:
    """Returns the fields in a file's name, or None if it does not fit the pattern.

    If it fits in two ways, the trial, run and sfreq, and then also the session, are required to be digits.
    """
    readings: list[dict[str, str]] = []
    for numbers in ((), _USUALLY_NUMBERS, (*_USUALLY_NUMBERS, "session")):
        matches = (re.fullmatch(_expression(pattern, greed, numbers), name, re.IGNORECASE) for greed in ("?", ""))
        parses = [match.groupdict() for match in matches if match]
        if parses and parses[0] == parses[1]:
            return parses[0]
        if not (readings := readings or parses):
            return None
    field = next(key for key in readings[0] if readings[0][key] != readings[1][key])
    raise UserError(
        f"By data.pattern, the {field} of {name} could be {readings[0][field]!r} or {readings[1][field]!r}. "
        "Make the pattern more exact, rename the file, or list the files in a manifest."
    )


def _expression(pattern: str, greed: str, numbers: tuple[str, ...]) -> str:
    parts, seen = [], set()
    for token in _TOKEN.split(pattern):
        if not _TOKEN.fullmatch(token):
            parts.append(re.escape(token))
        elif token == "*":
            parts.append(f"[^/]*{'' if greed else '?'}")
        elif (field := token[1:-1].lower()) in seen:
            parts.append(f"(?P={field})")
        else:
            seen.add(field)
            parts.append(f"(?P<{field}>{'[0-9]' if field in numbers else '[^/]'}+{greed})")
    return "".join(parts)


def _entry(path: Path, cells: dict[str, str]) -> Entry:
    if (split := SPLITS.get(cells.get("split", "").lower())) is None:
        raise UserError(f"By data.pattern, the split of {path} is {cells['split']!r}. Use train, validation or test.")
    if "sfreq" in cells and not re.fullmatch(r"0*[1-9][0-9]{0,5}(\.[0-9]+)?", cells["sfreq"]):
        raise UserError(f"By data.pattern, the sfreq of {path} is {cells['sfreq']!r}. It must be a number of Hz.")
    session, trial, label, stimulus = (cells.get(key, "") for key in ("session", "trial", "label", "stimulus"))
    sfreq = float(cells["sfreq"]) if "sfreq" in cells else None
    return Entry(
        str(path), path, cells.get("subject", ""), session, trial, label, stimulus, split, sfreq, columns=cells
    )
