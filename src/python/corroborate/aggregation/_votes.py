"""The classes that vote, with a weight for each worker."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import pandas as pd

from corroborate._answers import answers_of, numbered
from corroborate._errors import InputError, NotFittedError, SettingsError
from corroborate._fit import Fit
from corroborate._shapes import as_series
from corroborate.aggregation._fitted import Aggregator, WithSkills, stopping


@dataclass(eq=False)
class MajorityVote(WithSkills):
    """The label with the most votes. A worker's skill is the share of its answers that give that label."""

    _method = "majority"
    _empty_type = object

    default_skill: float | None = None
    on_missing_skill: str = "error"
    """What to do with a worker that `skills` lacks: "error", "ignore", or give it `default_skill` with "value"."""

    def fit(self, data: Any, skills: Any = None) -> "MajorityVote":
        """`skills` are the weights of the workers' votes."""
        data = answers_of(data)
        if skills is None or data.empty:
            return self._run(data)
        if self.on_missing_skill not in ("error", "ignore", "value"):
            raise SettingsError(f"on_missing_skill is {self.on_missing_skill!r}; give 'error', 'ignore' or 'value'")
        if (self.on_missing_skill == "value") != (self.default_skill is not None):
            raise SettingsError("give default_skill and on_missing_skill='value' together, or neither")
        skills = as_series(skills, "skills")
        if not skills.index.is_unique:
            raise InputError("skills has a worker twice; keep one skill for each")
        codes, workers = numbered(data["worker"], sort=False)
        skills = skills.reindex(workers)
        lacks_skill = skills.isna().to_numpy()[codes]
        if self.on_missing_skill == "error" and lacks_skill.any():
            raise InputError(
                f"Skill value is missing in {lacks_skill.sum()} assignments, such as those of "
                f"{skills.index[skills.isna()][0]!r}; give every worker one, or set on_missing_skill of MajorityVote"
            )
        if self.on_missing_skill == "ignore":
            tasks, data = data["task"].nunique(), data[~lacks_skill]
            if lost := tasks - data["task"].nunique():
                raise InputError(f"{lost} tasks have no worker with a skill; give one, or use on_missing_skill='value'")
        if self.on_missing_skill == "value":
            skills = skills.fillna(self.default_skill)
        return self._run(data, None, {"skills": skills})

    def _make_skills(self, fit: Fit) -> pd.Series:
        return fit._table("records").set_index("agent")["agreement"].rename("skill").rename_axis("worker")


class _LearnedVote(Aggregator):
    """`fit` learns the skills, and `predict` lets any data vote with them."""

    _empty_type = object
    # A skill is a share of all of a worker's answers, so an answer with a rare label must count.
    _keeps_rare_labels: ClassVar[bool] = True

    skills_: pd.Series
    """The weight of each worker's vote."""

    def _learn(self, data: Any, true_labels: Any = None) -> Self:
        self._run(data, true_labels, self._options() | {"keep_rare_labels": self._keeps_rare_labels})
        found = pd.Series(dtype=float) if self._fit is None else self._parameters(self._fit, "agent")[0]
        self.skills_ = found.rename("skill")
        return self

    def fit(self, data: Any) -> Self:
        """Learns `skills_`."""
        return self._learn(data)

    def predict(self, data: Any) -> pd.Series:
        """Sets `labels_` and `probas_` by a vote of workers whose skills are known, and returns the first."""
        if not hasattr(self, "skills_"):
            raise NotFittedError(f"{type(self).__name__} has no skills yet; call fit first")
        vote = MajorityVote().fit(data, self.skills_)
        vars(self).update({name: value for name, value in vars(vote).items() if name.startswith("_")})
        self.labels_ = vote.labels_
        return self.labels_

    def predict_proba(self, data: Any) -> pd.DataFrame:
        """As `predict`, but returns `probas_`."""
        self.predict(data)
        return self.probas_


@dataclass(eq=False)
class Wawa(_LearnedVote):
    """A worker weighs the share of its answers that agree with the plain vote."""

    _method = "wawa"


@dataclass(eq=False)
class GoldMajorityVote(_LearnedVote):
    """A worker weighs the share of its answers to known tasks that are right."""

    _method = "gold-majority"

    def fit(self, data: Any, true_labels: Any) -> Self:  # type: ignore[override]
        """Learns `skills_`, of the workers that have answered a task of `true_labels`."""
        return self._learn(data, true_labels)

    def fit_predict(self, data: Any, true_labels: Any) -> pd.Series:
        """The known tasks are voted on like the others."""
        return self.fit(data, true_labels).predict(data)


@dataclass(eq=False)
class ZeroBasedSkill(_LearnedVote):
    """Votes again and again, and moves each skill towards the worker's agreement with the last vote."""

    _method = "zero-based-skill"

    n_iter: int = 100
    lr_init: float = 1.0
    lr_steps_to_reduce: int = 20
    lr_reduce_factor: float = 0.5
    eps: float = 1e-5

    def _options(self) -> dict[str, Any]:
        schedule = {
            "rate": self.lr_init,
            "decay_every": self.lr_steps_to_reduce,
            "decay": self.lr_reduce_factor,
            "head_start": self.eps,
        }
        return stopping(self.n_iter, 0.0) | {"zero_based_skill": schedule}


@dataclass(eq=False)
class MMSR(_LearnedVote):
    """Skills from how often each pair of workers agrees. Its start is the same for every `random_state`."""

    _method = "mmsr"
    # Its skills depend on the number of labels.
    _keeps_rare_labels = False

    n_iter: int = 10000
    tol: float | None = None
    """On the mean change of a task's scores in an iteration."""
    random_state: int | None = 0

    def _options(self) -> dict[str, Any]:
        return stopping(self.n_iter, self.tol)

    def fit(self, data: Any) -> Self:
        """Only a worker's last answer to a task counts towards the skills, and all count in the vote."""
        data = answers_of(data)
        last = data.drop_duplicates(["task", "worker"], keep="last")
        self._learn(last)
        if len(last) < len(data):
            self.predict(data)
        return self

    @property
    def scores_(self) -> pd.DataFrame:
        """Each label's share of a task's votes."""
        return self.probas_

    def predict_score(self, data: Any) -> pd.DataFrame:
        """As `predict`, but returns `scores_`."""
        return self.predict_proba(data)

    def fit_predict_score(self, data: Any) -> pd.DataFrame:
        """Fits the model, and returns `scores_`."""
        return self.fit_predict_proba(data)
