"""Turns labels and ids as a user typed them into consistent names and class indices."""

import collections
import re
from collections.abc import Sequence
from decimal import Decimal

from eegjax.data.trials import UNLABELLED, Note

_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]*|,[0-9]{1,2})?")


def plain_spelling(text: str) -> str:
    """Returns a name in lower case and without spaces, for comparing names."""
    return "".join(text.split()).casefold()


def unify_spellings(texts: Sequence[str], *, what: str) -> tuple[list[str], list[Note]]:
    """Returns the texts, with those that differ only by case or spaces in their most common spelling."""
    counts = collections.Counter(texts)
    usual: dict[str, str] = {}
    notes = []
    for text, count in counts.most_common():
        if (spelling := usual.setdefault(plain_spelling(text), text)) != text:
            notes.append(Note("repaired", f"The {what} {text!r} was read as {spelling!r}.", count))
    return [usual[plain_spelling(text)] for text in texts], notes


def number_classes(labels: Sequence[str]) -> tuple[list[int], tuple[str, ...], list[Note]]:
    """Returns each label's class index, the class names, and notes. An empty label is `UNLABELLED`."""
    labels, notes = unify_spellings(labels, what="label")
    if all(_NUMBER.fullmatch(label) for label in labels if label):
        labels = [label and f"{(Decimal(label.replace(',', '.')) + 0).normalize():f}" for label in labels]
        class_names = sorted(set(labels) - {""}, key=Decimal)
    else:
        class_names = sorted(set(labels) - {""}, key=str.casefold)
    indices = {name: index for index, name in enumerate(class_names)}
    return [indices.get(label, UNLABELLED) for label in labels], tuple(class_names), notes
