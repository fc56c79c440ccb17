"""Measures of the answers as a whole, or task by task."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from corroborate import _native
from corroborate._answers import answers_of, numbered
from corroborate._errors import InputError, MissingColumnError
from corroborate._inputs import numbers
from corroborate._shapes import as_series
from corroborate.aggregation import MajorityVote
from corroborate.aggregation.base import BaseClassificationAggregator

__all__ = ["alpha_krippendorff", "consistency", "uncertainty"]


class _NoSkillsError(InputError, AssertionError):
    """crowd-kit asserts this."""


def _skills_of(aggregator: BaseClassificationAggregator) -> Any:
    if not hasattr(aggregator, "skills_"):
        raise _NoSkillsError(f"{type(aggregator).__name__} has no skills_; give workers_skills")
    return aggregator.skills_


def _coded(answers: Any, skills: Any, by: str) -> tuple[_native.Answers, pd.Index, pd.Index]:
    """The answers by number, and the groups and the labels that the numbers stand for."""
    rows = answers_of(answers, () if by in ("task", "worker", "label") else (by,))
    if by not in rows:
        raise MissingColumnError(f"compute_by is {by!r}; give 'task' or 'worker'")
    rows = rows[rows["label"].notna()]
    if rows[["task", "worker", by]].isna().any(axis=None):
        raise InputError("an answer has no task or no worker; fill it in or remove the row")
    of_rows = np.ones(len(rows))
    if skills is not None:
        of_rows = np.array(numbers(as_series(skills, "workers_skills").reindex(rows["worker"]), "workers_skills"))
    if np.isnan(of_rows).any():
        raise _NoSkillsError(f"the worker {rows['worker'][np.isnan(of_rows)].iloc[0]!r} has no skill; give each one")
    (group_codes, groups), (label_codes, labels) = numbered(rows[by]), numbered(rows["label"], sort=False)
    columns = {"group": group_codes.astype("uint32"), "label": label_codes.astype("uint32"), "skill": of_rows}
    return _native.Answers(pa.record_batch(columns)), groups, labels


def uncertainty(
    answers: Any,
    workers_skills: Any = None,
    aggregator: BaseClassificationAggregator | None = None,
    compute_by: str = "task",
    aggregate: bool = True,
) -> Any:
    """The entropy of each task's or worker's answers, or with `aggregate` their mean.

    An answer gives its label the worker's skill, and the other labels the rest. The skills are those given, those of
    the `aggregator`, or else 1.
    """
    if workers_skills is None and aggregator is not None:
        workers_skills = _skills_of(aggregator.fit(answers))
    coded, groups, _ = _coded(answers, workers_skills, compute_by)
    found = pd.Series(coded.uncertainty(), groups, dtype=float)
    return found.mean() if aggregate else found


def consistency(
    answers: Any,
    workers_skills: Any = None,
    aggregator: BaseClassificationAggregator | None = None,
    by_task: bool = False,
) -> Any:
    """The chance, given the workers' skills, that the `aggregator`'s label is true: the mean, or `by_task`.

    The aggregator is by default a vote, and the skills are by default its own.
    """
    aggregator = aggregator or MajorityVote()
    verdicts = aggregator.fit_predict(answers)
    coded, tasks, labels = _coded(answers, _skills_of(aggregator) if workers_skills is None else workers_skills, "task")
    places = {label: place for place, label in enumerate(labels)}
    chances = coded.consistency([places.get(label, len(labels)) for label in verdicts.reindex(tasks)])
    found = pd.Series(chances, tasks, dtype=float)
    return found if by_task else found.mean()


def alpha_krippendorff(answers: Any, distance: Callable[[Any, Any], float] | None = None) -> float:
    """Krippendorff's alpha: 1 where workers always agree, and 0 at chance. By default, unlike labels are 1 apart."""
    coded, _, labels = _coded(answers, None, "task")
    alpha = coded.alpha(None if distance is None else [[distance(a, b) for b in labels] for a in labels])
    if alpha is None:
        raise InputError("alpha needs a task with two answers or more")
    return alpha
