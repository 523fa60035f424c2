"""Extracts a table from a zip archive, which is how phone apps share their recordings."""

import zipfile
from pathlib import Path, PurePosixPath

from eegjax.errors import UserError, first_few

_SUFFIXES = (".csv", ".tsv", ".txt")
_MAX_RATIO = 200  # Recorded numbers pack by a factor of 3 to 30.
_HARMLESS_BYTES = 2**24


def unzip_table(path: Path, *, max_bytes: int, member: str = "") -> bytes:
    """Returns the content of the archive's one table, or of this `member`, unless it claims more than `max_bytes`."""
    try:
        with zipfile.ZipFile(path) as archive:
            files = [file for file in archive.infolist() if not PurePosixPath(file.filename).name.startswith(".")]
            files = [archive.getinfo(member)] if member else files
            if len(tables := [file for file in files if file.filename.lower().endswith(_SUFFIXES)]) != 1:
                held = first_few([file.filename for file in files], 5) or "nothing"
                raise UserError(f"{path} holds {held}, and not one CSV file. Unpack it, and list its recordings.")
            if (size := tables[0].file_size) > min(max_bytes, max(_MAX_RATIO * path.stat().st_size, _HARMLESS_BYTES)):
                raise UserError(f"{path} claims {size:,} bytes when unpacked, which is too much. Unpack and check it.")
            with archive.open(tables[0]) as file:
                return file.read(size + 1)  # With a limit, a member that lies about its size is not unpacked in full.
    except UserError:
        raise
    except Exception as error:  # Damage, a password or an unknown method surface as errors of many kinds.
        raise UserError(f"{path} is not a readable zip archive ({error}). Unpack it, or copy it again.") from error
