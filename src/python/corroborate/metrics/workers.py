"""Measures of the workers."""

from typing import Any

from corroborate.aggregation import MajorityVote
from corroborate.aggregation.base import BaseClassificationAggregator
from corroborate.aggregation.utils import get_accuracy

__all__ = ["accuracy_on_aggregates"]


def accuracy_on_aggregates(
    answers: Any, aggregator: BaseClassificationAggregator | None = None, aggregates: Any = None, by: str | None = None
) -> Any:
    """The share of the answers that agree with `aggregates`, or else with the `aggregator`, by default a vote.

    With `by="worker"` it is a series with a share for each worker.
    """
    if aggregates is None:
        aggregates = (aggregator or MajorityVote()).fit_predict(answers)
    return get_accuracy(answers, aggregates, by)
