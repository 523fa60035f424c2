"""Decodes the names and annotations inside a recording, whose encoding is seldom stated."""

import codecs
from collections.abc import Sequence
from pathlib import Path

from eegjax.data.trials import Note
from eegjax.errors import UserError
from eegjax.readers.tables.decoding import decode_text


def decode_names(path: Path, names: Sequence[bytes], encoding: str | None) -> tuple[list[str], list[Note]]:
    """Returns the decoded texts, and notes.

    If their code page is unclear they are read as Latin-1 with a note, not refused, since they may never be used.

    Args:
        encoding: Applies to the texts that are not UTF-8.
    """
    legacy = [name for name in dict.fromkeys(names) if not _is_utf8(name)]
    texts, notes = _decode_legacy(path, legacy, encoding) if legacy else ([], [])
    decoded = dict(zip(legacy, texts, strict=True))
    return [decoded[name] if name in decoded else name.decode() for name in names], notes


def _is_utf8(name: bytes) -> bool:
    return name.decode(errors="ignore").encode() == name


def _decode_legacy(path: Path, names: list[bytes], encoding: str | None) -> tuple[list[str], list[Note]]:
    try:
        if encoding:
            codecs.lookup(encoding)
            return [name.decode(encoding) for name in names], []
        # Joined, the names give more evidence of the code page. That fails if a name contains a line break.
        if len(texts := decode_text(path, b"\n".join(names), None).split("\n")) == len(names):
            return texts, []
    except LookupError as error:
        raise UserError(f"{path}: unknown data.encoding {encoding!r}. Use a name such as cp1252 or gbk.") from error
    except (UserError, UnicodeError):
        pass
    texts = [name.decode("latin-1") for name in names]
    problem = f"neither UTF-8 nor {encoding}" if encoding else "not UTF-8"
    message = (
        f"Text that is {problem} was read as Latin-1, as in {texts[0].strip()[:60]!r}. "
        "If that is garbled, set data.encoding to the file's code page, such as cp1251 or shift_jis."
    )
    return texts, [Note("warning", message)]
