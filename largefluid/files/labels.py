"""The labels of phases: names or numbers, and how those of two files are matched."""

import unicodedata
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from .._types import Indices
from ..errors import InputError
from .cells import number

Names: TypeAlias = tuple[str, ...] | None


def name(cell: str) -> str:
    """A phase's name with its accents composed, as macOS stores them apart."""
    return unicodedata.normalize("NFC", cell.strip())


def likeness(label: str) -> str:
    """What remains of a name without the differences that a slip of the hand makes."""
    return unicodedata.normalize("NFKC", label).casefold().rstrip(".")


def is_total(label: str) -> bool:
    return likeness(label).rstrip(":") in ("total", "totals", "sum")


def numbering(labels: Sequence[str]) -> Indices | None:
    """The index of each label, if the labels are 0, …, n − 1 or 1, …, n in some order."""
    if not labels or number(labels[0]) is None:
        return None
    values = np.array([number(label) for label in labels], dtype=float)
    first = values.min()
    if first in (0, 1) and np.array_equal(np.sort(values), first + np.arange(len(labels))):
        return (values - first).astype(np.intp)
    return None


def distinct(labels: Sequence[str]) -> tuple[str, ...]:
    """The labels as names of phases, which must all be there and all differ."""
    names: dict[str, None] = {}
    for label in map(name, labels):
        if not label or label in names:
            found = f"The phase {label!r} appears twice" if label else "A phase has no label"
            raise InputError(f"{found}. Give each phase a label of its own.")
        names[label] = None
    return tuple(names)


def rate_order(labels: tuple[str, ...], names: Names) -> tuple[Indices, Names]:
    """Where each phase's rate stands among `labels`, and the names that the phases end up with."""
    place = numbering(labels)
    if names is not None and (place is None or numbering(names) is not None):
        return np.array(_matched(labels, names)), names
    if place is not None:
        return np.argsort(place), names
    return np.arange(len(labels)), labels


def _matched(labels: tuple[str, ...], names: tuple[str, ...]) -> list[int]:
    """For each of the generator's names, its place among the labels of the rates."""
    fold: Callable[[str], str] = str
    if all(len({word.casefold() for word in words}) == len(words) for words in (labels, names)):
        fold = str.casefold
    place = {fold(label): k for k, label in enumerate(labels)}
    known = set(map(fold, names))
    missing = [name for name in names if fold(name) not in place]
    unknown = [label for label in labels if fold(label) not in known]
    faults = [f"there is no rate for {_listed(missing)}"] * bool(missing)
    faults += [f"the generator has no phase {_listed(unknown)}"] * bool(unknown)
    if faults:
        raise InputError(
            f"Rates are matched to phases by name, but {', and '.join(faults)}. "
            "Use the same names in both files."
        )
    return [place[fold(name)] for name in names]


def _listed(names: Sequence[str]) -> str:
    more = f" or {len(names) - 5} others" if len(names) > 5 else ""
    return ", ".join(map(repr, names[:5])) + more
