"""Rows of task, worker and label, as the classes and the metrics take them."""

import contextlib
import math
import unicodedata
from typing import Any

import pandas as pd

from corroborate._errors import InputError, MissingColumnError
from corroborate._shapes import as_frame

COLUMNS = ["task", "worker", "label"]
# The most characters of a label that the engine is told.
LONGEST_NAME = 60


def answers_of(data: Any, more: tuple[str, ...] = ()) -> pd.DataFrame:
    """The three columns of a table, and those of `more` that it has."""
    frame = as_frame(data, "the data")
    if missing := [name for name in COLUMNS if name not in frame.columns]:
        raise MissingColumnError(f"the data has no column {missing[0]!r}; it needs task, worker and label")
    frame = frame[[*COLUMNS, *(name for name in more if name in frame.columns)]]
    if not frame.columns.is_unique:
        raise InputError("the data has two columns of one name; keep one each of task, worker and label")
    return frame


def numbered(column: pd.Series, sort: bool = True) -> tuple[Any, pd.Index]:
    """Each value's number, or -1 for a gap, and the distinct values."""
    try:
        codes, distinct = pd.factorize(column, sort=sort)
    except TypeError as error:
        hint = "; BinaryRelevance takes lists of labels" if column.name == "label" else ""
        raise InputError(f"the column {column.name!r} cannot be used: {error}{hint}") from None
    return codes, distinct.rename(column.name)


def _engine_order(name: str) -> tuple[bool, float, str]:
    """Numbers by value, and then the rest as text. Python alone takes 1_0 and other scripts' digits for numbers."""
    with contextlib.suppress(ValueError):
        if name.isascii() and "_" not in name and math.isfinite(float(name)):
            return False, float(name), ""
    return True, 0.0, name


def name_labels(labels: pd.Index) -> list[str]:
    """A name for each label, such that the engine keeps them apart and in this order, and its warnings make sense.

    That is the label's own text if possible. The engine would take "a" and "A" for one, so those get a number before.
    """
    names = [str(label) for label in labels]
    keys = [_engine_order(name) for name in names]
    are_apart = len({_engine_order(unicodedata.normalize("NFC", name.casefold())) for name in names}) == len(names)
    are_plain = all(0 < len(name) <= LONGEST_NAME and name.isprintable() and name == name.strip() for name in names)
    if are_apart and are_plain and keys == sorted(keys):
        return names
    digits = len(str(len(names)))
    return [f"{number:0{digits}}: {name[:LONGEST_NAME]!r}" for number, name in enumerate(names)]
