"""List what is cached, or remove it with --prune."""

import argparse
import datetime
import math
import sys
import time
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from eegjax.errors import UserError, require_choice

if TYPE_CHECKING:
    from eegjax.cli.cache_entries import Entry

_SECONDS_PER_DAY = 24 * 3600


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Adds this command's flags."""
    parser.add_argument("caches", nargs="*", metavar="CACHE", help="names from the listing; default: all")
    parser.add_argument("--older-than", type=float, metavar="DAYS", help="only what has not been used for so long")
    parser.add_argument("--prune", action="store_true", help="remove what would be listed; do so between runs")
    parser.epilog = "Downloads, work directories, other TFDS datasets and files that eegjax did not write are left."


def run(arguments: argparse.Namespace) -> None:
    """Prints a line for each cache that holds anything, after removing it if that was asked for."""
    from eegjax.cli.cache_entries import CACHES
    from eegjax.data.cache import cache_root

    for name in arguments.caches:
        require_choice("cache", name, CACHES)
    if (days := arguments.older_than) is not None and not 0 <= days < math.inf:
        raise UserError(f"--older-than is {days}. Give a number of days, 0 or more.")
    root, newest = cache_root(), math.inf if days is None else time.time() - days * _SECONDS_PER_DAY
    try:
        found = {
            name: [entry for entry in CACHES[name].find(root) if entry.used <= newest]
            for name in dict.fromkeys(arguments.caches or CACHES)
        }
    except OSError as error:
        raise UserError(f"Cannot read the cache in {root}: {error}. Check TFDS_DATA_DIR.") from error
    if arguments.prune:
        found = {name: [entry for entry in entries if _remove(entry)] for name, entries in found.items()}
    if not (found := {name: entries for name, entries in found.items() if entries}):
        print(f"Nothing {'was removed from' if arguments.prune else 'to list in'} {root}.")
        return
    _print_table(found, {name: cache.holds for name, cache in CACHES.items()})
    total = _size_text([entry for entries in found.values() for entry in entries])
    print(f"Removed {total} from {root}." if arguments.prune else f"{total} in {root}. Add --prune to remove it.")


def _remove(entry: "Entry") -> bool:
    from eegjax.cli.cache_entries import KeptError

    try:
        entry.remove()
    except (KeptError, OSError) as error:
        print(f"Left {entry.path}: {getattr(error, 'strerror', None) or error}.", file=sys.stderr)
        return False
    return True


def _print_table(found: Mapping[str, Sequence["Entry"]], holds: Mapping[str, str]) -> None:
    line = "{:<12} {:>7} {:>9}  {:<10}  {}".format
    print(line("Cache", "Entries", "Size", "Last used", "Holds"))
    for name, entries in found.items():
        used = datetime.date.fromtimestamp(max(entry.used for entry in entries))
        print(line(name, len(entries), _size_text(entries), used.isoformat(), holds[name]))


def _size_text(entries: Sequence["Entry"]) -> str:
    size = sum(entry.size for entry in entries)
    units = {"GB": 1e9, "MB": 1e6, "kB": 1e3}
    return next((f"{size / scale:.1f} {unit}" for unit, scale in units.items() if size >= scale), f"{size} B")
