"""Several labels on one task."""

import copy
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from corroborate._answers import answers_of, numbered
from corroborate._errors import InputError, SettingsError
from corroborate.aggregation._votes import MajorityVote
from corroborate.aggregation.base import BaseClassificationAggregator

__all__ = ["BinaryRelevance"]


class _NoAggregatorError(SettingsError, AssertionError):
    """crowd-kit asserts this."""


@dataclass(eq=False)
class BinaryRelevance(BaseClassificationAggregator):
    """Each answer is a list of labels. A copy of `base_aggregator` decides for each label which tasks have it."""

    base_aggregator: BaseClassificationAggregator = field(default_factory=MajorityVote)

    def __post_init__(self) -> None:
        if not isinstance(self.base_aggregator, BaseClassificationAggregator):
            raise _NoAggregatorError("base_aggregator must be a class for one label on a task, such as DawidSkene()")
        self.aggregators_: dict[Any, BaseClassificationAggregator] = {}
        """The fitted copy for each label."""

    def fit(self, data: Any) -> Self:
        """Sets `labels_` to a sorted list for each task."""
        data = answers_of(data).reset_index(drop=True)
        if not data["label"].map(pd.api.types.is_list_like).all():
            raise InputError("BinaryRelevance takes a list of labels in each row, which may be empty")
        self.aggregators_ = {}
        if data.empty:
            self.labels_ = pd.Series(dtype=float, name="agg_label")
            return self
        chosen = data["label"].explode().dropna()
        codes, labels = numbered(chosen)
        tasks = numbered(data["task"])[1]
        found: list[list[Any]] = [[] for _ in tasks]
        for code, label in enumerate(labels):
            votes = data.assign(label=data.index.isin(chosen.index[codes == code]).astype(int))
            self.aggregators_[label] = copy.copy(self.base_aggregator)
            for task in np.flatnonzero(self.aggregators_[label].fit_predict(votes).reindex(tasks)):
                found[task].append(label)
        self.labels_ = pd.Series(found, tasks, name="agg_label")
        return self
