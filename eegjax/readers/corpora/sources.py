"""Finding the downloads of several corpora."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

from eegjax.errors import UserError, require_choice
from eegjax.readers.corpora.joint import JOINABLE
from eegjax.readers.corpora.published import default_source


@dataclasses.dataclass(frozen=True)
class Downloads:
    """The folders in which to look for downloaded corpora.

    Attributes:
        parent: The folder that holds them. If empty, TFDS's manual directory.
        named: Those that lie elsewhere, each as NAME=PATH.
    """

    parent: str
    named: Sequence[str]
    simulated: bool = False

    def find(self, names: Sequence[str]) -> dict[str, str]:
        """Returns the source of each corpus that is there."""
        if self.simulated:
            if self.parent or self.named:
                raise UserError(
                    "This config simulates its data. Unset data.source and data.sources, or simulation.enabled."
                )
            return dict.fromkeys(names, "")
        given = {}
        for item in self.named:
            name, equals, path = str(item).partition("=")
            if not equals or not path:
                raise UserError(f"data.sources holds {item!r}. Write each as NAME=PATH, such as seed=/data/SEED.")
            require_choice("corpus in data.sources", name, JOINABLE)
            given[name] = path
        if self.parent and not self._folder.is_dir():
            raise UserError(f"data.source is {self.parent}, which is no folder. Give the one that holds the corpora.")
        found = {name: given.get(name) or _look_for(name, self._folder) for name in names}
        return {name: source for name, source in found.items() if source}

    def missing_message(self, names: Sequence[str]) -> str:
        """Returns the sentences that say which corpora were not found, and where they belong."""
        folders = ", ".join(default_source(name).name for name in names)
        return (
            f"Missing corpora: {', '.join(names)}. Put them in {self._folder} as {folders}, "
            f"or give their places as in --config.data.sources={names[0]}=PATH."
        )

    @property
    def _folder(self) -> Path:
        return Path(self.parent).expanduser() if self.parent else default_source("seed").parent


def _look_for(name: str, parent: Path) -> str:
    spellings = {_letters(name), _letters(default_source(name).name), f"{_letters(name)}hci", f"{_letters(name)}mat"}
    matches = sorted(path for path in parent.glob("*") if _letters(path.name) in spellings)
    if len(matches) > 1:
        raise UserError(f"{name} could be {' or '.join(map(str, matches))}. Choose one in data.sources.")
    return str(matches[0]) if matches else ""


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()
