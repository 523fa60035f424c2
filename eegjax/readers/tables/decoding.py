"""Reads and decodes text files, detecting byte-order marks, UTF-16 and legacy code pages."""

import codecs
import re
import unicodedata
from pathlib import Path

from eegjax.errors import UserError
from eegjax.readers.tables.rows import row_error

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WINDOWS_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257")
_DOS_AND_MAC_PAGES = ("cp850", "cp852", "mac_roman")
_EAST_ASIAN_PAGES = ("cp932", "gbk", "cp950", "cp949")
_UNIT_SYMBOL = re.compile(rb"[\xb5\xb0\xb1\xa0][A-Za-z]?")
_USUAL_SYMBOLS = "\xa0\xb5\xb0\xb1\xb2\u2013\u2014\u2019\u201c\u201d\u20ac"
_LEGACY_WORD = re.compile(rb"[A-Za-z\x80-\xff]+")
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1b-\x1f]")
_SNIFFED_BYTES = 4096


def read_bytes(path: Path, *, max_bytes: int) -> bytes:
    """Returns the content of a file that is neither empty nor larger than `max_bytes`."""
    try:
        if not path.is_file():
            raise UserError(f"{path} is not a file. Check the path.")
        if (size := path.stat().st_size) > max_bytes:
            raise UserError(f"{path} is too large for a table: {size:,} bytes, of at most {max_bytes:,}. Split it.")
        if not size:
            raise UserError(f"{path} is empty. Save or copy it again.")
        return path.read_bytes()
    except OSError as error:
        raise UserError(f"{path} cannot be read: {error.strerror}. Check the path and its permissions.") from error


def require_encoding(encoding: str | None) -> None:
    """Raises a `UserError` unless this names an encoding of text, or is None."""
    try:
        b" ".decode(codecs.lookup(encoding or "utf-8").name, "replace")
    except (LookupError, ValueError) as error:
        raise UserError(f"There is no data.encoding {encoding!r}. Use a name such as cp1252 or gbk.") from error


def decode_text(path: Path, content: bytes, encoding: str | None) -> str:
    """Returns the text with "\\n" line ends. `encoding` applies to content that is not recognisably Unicode."""
    if marked := _unicode_encoding(content):
        try:
            text = content.decode(marked)
        except UnicodeDecodeError as error:
            problem = f"the text starts as {marked} but is cut short or damaged here. Save it again as UTF-8."
            raise row_error(path, _row_at(content, error.start, marked), problem) from error
    else:
        _require_text(path, content[:_SNIFFED_BYTES].decode("latin-1"))
        try:
            text = content.decode("utf-8")
        except UnicodeDecodeError:
            text = _decode_legacy(path, content, encoding or _find_code_page(path, content))
    _require_text(path, text)
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    # Python's csv module writes "\r\r\n" on Windows unless told otherwise.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _unicode_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    even, odd = content[0:_SNIFFED_BYTES:2], content[1:_SNIFFED_BYTES:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 3 and low.count(0) < len(low) / 20:
            return encoding
    return None


def _require_text(path: Path, text: str) -> None:
    control = _CONTROL.search(text, 0, _SNIFFED_BYTES)
    if (offset := control.start() if control else text.find("\0")) >= 0:
        problem = (
            f"the control character {text[offset]!r} marks the file as binary or damaged, not a text table. "
            "Save it as CSV, or copy it again."
        )
        raise row_error(path, text.count("\n", 0, offset) + 1, problem)


def _row_at(content: bytes, offset: int, encoding: str = "latin-1") -> int:
    return len(re.findall("\r\n|\r|\n", content[:offset].decode(encoding, errors="replace"))) + 1


def _decode_legacy(path: Path, content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except LookupError as error:
        raise UserError(f"{path}: unknown data.encoding {encoding!r}. Use a name such as cp1252 or gbk.") from error
    except UnicodeDecodeError as error:
        problem = f"the text is not valid {encoding}. Correct data.encoding, or save the file as UTF-8."
        raise row_error(path, _row_at(content, error.start), problem) from error


def _find_code_page(path: Path, content: bytes) -> str:
    """Guesses the code page. All pages that decode the text to plausible words must agree, or it is a `UserError`."""
    words = [word for word in dict.fromkeys(_LEGACY_WORD.findall(content)) if not word.isascii()]
    # DOS and Mac keep their accented letters in this range, where Windows has mostly punctuation.
    pages = _WINDOWS_PAGES + (_DOS_AND_MAC_PAGES if re.search(rb"[\x80-\x9f]", content) else ())
    plausible = [page for page in pages if all(_looks_like_word(word.decode(page, "replace")) for word in words)]
    disputed = [word for word in words if len({word.decode(page) for page in plausible}) != 1]
    # Too many pages have whole alphabets in the same bytes to tell them apart.
    disputed += [word for word in words if re.fullmatch(rb"[\x80-\xff]{2,}", word)]
    rivals = [page for page in _EAST_ASIAN_PAGES if _could_be_east_asian(content, words, page)]
    if not (disputed := disputed or (words if rivals else [])):
        return plausible[0]
    likely = [*rivals, *(plausible or pages[:3])]
    start = content.find(disputed[0])
    cell = re.split(rb"[,;\t\r\n]", content[start : start + 80])[0]
    readings = {cell.decode(page, "replace")[:40]: page for page in reversed(likely)}
    choices = " or ".join(sorted(f"{reading!r} ({page})" for reading, page in readings.items()))
    raise row_error(
        path,
        _row_at(content, start),
        f"the text is not UTF-8, and its encoding is unclear: it could read {choices}. "
        "Set data.encoding to the file's code page, or save the file as UTF-8.",
    )


def _could_be_east_asian(content: bytes, words: list[bytes], page: str) -> bool:
    """Whether the content is plausible text in this East Asian code page.

    An accented letter and the next one may decode as one character too, but that then stands within a Latin word.
    """
    if all(map(_UNIT_SYMBOL.fullmatch, words)):
        return False
    try:
        text = content.decode(page)
    except UnicodeDecodeError:
        return False
    return not re.search(r"[A-Za-z][^\0-\x7f][a-z]|[a-z][^\0-\x7f](?![^\0-\x7f])|(?<![^\0-\x7f])[^\0-\x7f][a-z]", text)


def _looks_like_word(text: str) -> bool:
    for word in re.split(f"[{_USUAL_SYMBOLS}]", text):
        scripts = {unicodedata.name(letter, "?").split()[0] for letter in word}
        if len(scripts) > 1 or not all(letter.islower() or letter.isupper() for letter in word):
            return False
        for index, letter in enumerate(word[1:], start=1):
            amid_lower_case = word[index - 1].islower() or word[index + 1 : index + 2].islower()
            if letter.isupper() and not letter.isascii() and amid_lower_case:
                return False
    return True
