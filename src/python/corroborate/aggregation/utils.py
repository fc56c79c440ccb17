"""The helper of `crowdkit.aggregation.utils` that scripts use."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from corroborate import _native
from corroborate._answers import COLUMNS, answers_of, numbered
from corroborate._errors import InputError, MissingColumnError
from corroborate._shapes import as_series

__all__ = ["get_accuracy"]


def get_accuracy(data: Any, true_labels: Any, by: str | None = None) -> Any:
    """The share of the distinct answers to tasks of `true_labels` that are right, weighted by any column `weight`.

    With `by`, such as "worker", it is a series with a share for each value of that column.
    """
    rows, known = answers_of(data, ("weight",)), as_series(true_labels, "true_labels").dropna()
    if by is not None and by not in rows:
        raise MissingColumnError(f"by is {by!r}; give 'worker', 'task' or 'label'")
    if not known.index.is_unique:
        raise InputError("true_labels has a task twice; keep one label for each")
    rows = rows if "weight" in rows else rows.assign(weight=1.0)
    rows = rows[rows["task"].isin(known.index) & rows["label"].notna()]
    rows = rows.sort_values("weight").drop_duplicates(COLUMNS, keep="last")
    is_right = rows["label"].to_numpy(object) == known.reindex(rows["task"]).to_numpy(object)
    groups, names = (np.zeros(len(rows)), None) if by is None else numbered(rows[by])
    columns = {
        "group": groups.astype("uint32"),
        "value": is_right.astype(float),
        "weight": rows["weight"].to_numpy(float),
    }
    means = _native.means(pa.record_batch(columns))
    return next(iter(means), np.nan) if by is None else pd.Series(means, names, dtype=float)
