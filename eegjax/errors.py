"""`UserError`, for mistakes that a user can correct, and helpers for its messages."""

import contextlib
import difflib
import textwrap
from collections.abc import Collection, Iterator, Sequence

_LONGEST_CAUSE = 300


class UserError(ValueError):
    """A wrong path, key, value or file. The message names the cause and the way out.

    Examples:
        >>> eegjax.from_arrays(np.zeros((2, 4, 128)), [0, 1], {"subject": [1, 2]})
        Traceback (most recent call last):
        eegjax.errors.UserError: An array does not say its sampling rate. Give sfreq, in Hz.
    """


def require_known_format(path: object, version: int, newest: int) -> None:
    """Raises a `UserError` if a stored file is newer than this release."""
    if version > newest:
        raise UserError(
            f"{path} has format version {version}, and this release of eegjax reads up to {newest}. Upgrade eegjax."
        )


def require_choice(what: str, value: object, choices: Collection[str]) -> None:
    """Raises a `UserError` that lists the choices, unless `value` is one of them."""
    if isinstance(value, str) and value in choices:
        return
    close = difflib.get_close_matches(str(value).lower(), list(choices), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise UserError(f"Unknown {what} {value!r}.{hint} Choose one of: {', '.join(choices)}.")


@contextlib.contextmanager
def explaining(failure: str, way_out: str = "") -> Iterator[None]:
    """Turns whatever the user's own code raises into a `UserError` with the start of its message."""
    try:
        yield
    except UserError:
        raise
    except Exception as error:
        cause = textwrap.shorten(str(error).strip().partition("\n\n")[0], _LONGEST_CAUSE, placeholder=" ...")
        raise UserError(f"{failure}. {type(error).__name__}: {cause} {way_out}".strip()) from error


def first_few(names: Sequence[str], count: int, *, separator: str = ", ") -> str:
    """Returns the first names for a message, and says how many more there are."""
    return separator.join(names[:count]) + (f" and {len(names) - count} more" if len(names) > count else "")
