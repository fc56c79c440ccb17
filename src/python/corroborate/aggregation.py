"""Classes with the interface of `crowdkit.aggregation`.

Each takes a data frame with the columns `task`, `worker` and `label`. docs/python.md lists what differs.
"""

from typing import Any, ClassVar, Self

import pandas as pd

from corroborate._errors import Error, InputError, SettingsError
from corroborate._fit import Fit, infer

__all__ = ["GLAD", "MACE", "CVisit", "DawidSkene", "MajorityVote", "OneCoinDawidSkene", "SVisit"]

_COLUMNS = ["task", "worker", "label"]


def _refuse(owner: object, **arguments: tuple[Any, Any]) -> None:
    """Each argument comes with the one value that can be honoured."""
    for name, (given, usual) in arguments.items():
        if given is not usual and (usual is None or given != usual):
            raise SettingsError(f"{type(owner).__name__} cannot honour {name} other than {usual!r}; leave it out")


def _stopping(n_iter: int, tol: float | None) -> dict[str, Any]:
    return {"rounds": n_iter, "tolerance": None if tol is None else max(tol, 0.0)}


class _Aggregator:
    _method: ClassVar[str]

    labels_: pd.Series
    """Each task's label."""

    def _run(self, data: pd.DataFrame, true_labels: pd.Series | None = None, **options: Any) -> Self:
        if missing := [name for name in _COLUMNS if name not in data.columns]:
            raise InputError(f"the data has no column {missing[0]!r}; it needs task, worker and label")
        self._data, self._made = data[_COLUMNS], dict[str, Any]()
        self._fit: Fit | None = None
        if data.empty:
            self.labels_ = pd.Series(dtype=float, name="agg_label")
            return self
        # Labels go in by their numbers, since the engine would take "a" and "A" for one.
        labels = data["label"]
        if true_labels is not None and (new := true_labels.notna() & ~true_labels.isin(labels.unique())).any():
            labels = pd.concat([labels, true_labels[new]], ignore_index=True)
        codes, self._labels = pd.factorize(labels, sort=True)
        self._codes = pd.arrays.IntegerArray(codes[: len(data)], codes[: len(data)] < 0)
        gold = None
        if true_labels is not None and (known := true_labels[true_labels.index.isin(data["task"])].dropna()).size:
            gold = pd.Series(self._labels.get_indexer(known), known.index)
        self._fit = infer(self._data.assign(label=self._codes), gold=gold, method=self._method, **options)
        truths = self._fit.truths
        tasks = pd.Index(truths["event"], name="task", tupleize_cols=False)
        self.labels_ = pd.Series(self._labels.take(truths["label"].to_numpy(int)), tasks, name="agg_label")
        return self

    def _result(self, name: str, empty: Any) -> Any:
        if not hasattr(self, "labels_"):
            raise AttributeError(f"{type(self).__name__} has no {name}_ before it is fitted")
        if name not in self._made:
            self._made[name] = empty if self._fit is None else getattr(self, f"_make_{name}")(self._fit)
        if isinstance(made := self._made[name], Error):
            raise made
        return made

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a pickle gets the results themselves, in place of the fit that they are made from."""
        if getattr(self, "_fit", None) is None:
            return vars(self)
        made = {}
        for name in ("probas", "skills", "errors"):
            try:
                made[name] = getattr(self, f"{name}_", None)
            except Error as error:
                made[name] = error
        return vars(self) | {"_fit": None, "_data": None, "_codes": None, "_made": made}

    def _named(self, codes: Any, name: str | None) -> pd.Index:
        return self._labels.take(pd.Index(codes).to_numpy(int)).rename(name)

    def _make_probas(self, fit: Fit) -> pd.DataFrame:
        if fit.labels:
            table = fit.truths.iloc[:, -len(fit.labels) :].set_axis(fit.labels, axis="columns")
        else:
            rows = fit.candidates
            table = rows.assign(event=pd.factorize(rows["event"])[0]).pivot(
                index="event", columns="label", values="probability"
            )
        return (
            table.fillna(0.0).set_axis(self.labels_.index).set_axis(self._named(table.columns, "label"), axis="columns")
        )

    def _make_skills(self, fit: Fit) -> pd.Series:
        rows = fit.agents[fit.agents["reports"] > 0]
        return rows.set_index("agent")["reliability"].rename("skill").rename_axis("worker")

    def _make_errors(self, fit: Fit) -> pd.DataFrame:
        table = fit.confusion.pivot(index=["agent", "label"], columns="truth", values="probability")
        table = table[table.index.isin(pd.MultiIndex.from_arrays([self._data["worker"], self._codes]))]
        levels = [table.index.get_level_values(0), self._named(table.index.get_level_values(1), None)]
        table = table.set_axis(pd.MultiIndex.from_arrays(levels, names=["worker", "label"]))
        return table.set_axis(self._named(table.columns, None), axis="columns")

    @property
    def probas_(self) -> pd.DataFrame:
        """Each task's probability of each label."""
        return self._result("probas", pd.DataFrame())

    def fit(self, data: pd.DataFrame) -> Self:
        """Fits the model to rows of task, worker and label."""
        return self._run(data, **self._options())

    def _options(self) -> dict[str, Any]:
        return {}

    def fit_predict(self, data: pd.DataFrame, *more: Any, **named: Any) -> pd.Series:
        """Takes what `fit` does, and returns `labels_`."""
        return self.fit(data, *more, **named).labels_

    def fit_predict_proba(self, data: pd.DataFrame, *more: Any, **named: Any) -> pd.DataFrame:
        """Takes what `fit` does, and returns `probas_`."""
        return self.fit(data, *more, **named).probas_


class _WithSkills(_Aggregator):
    @property
    def skills_(self) -> pd.Series:
        """The chance that each worker's answer is right."""
        return self._result("skills", pd.Series(dtype=float, name="skill"))


class _WithErrors(_Aggregator):
    @property
    def errors_(self) -> pd.DataFrame:
        """For each worker and each label that it has given, the chance of that under each true label."""
        return self._result("errors", pd.DataFrame())

    @property
    def priors_(self) -> pd.Series:
        """Each label's share of the tasks."""
        return self.probas_.mean().rename("prior")


class _Visit(_WithSkills, _WithErrors):
    def __init__(self, graph: Any = None, groups: Any = None, **settings: Any) -> None:
        """Takes the arguments of `corroborate.infer`. The graph's agents are the workers."""
        _refuse(self, **{name: (settings.get(name), None) for name in ("method", "gold", "columns")})
        self.graph, self.groups, self.settings = graph, groups, settings

    def fit(self, data: pd.DataFrame, true_labels: pd.Series | None = None, graph: Any = None) -> Self:
        """`true_labels` are known labels by task. A `graph` stands in for the constructor's."""
        return self._run(
            data, true_labels, graph=self.graph if graph is None else graph, groups=self.groups, **self.settings
        )


class CVisit(_Visit):
    """The default method: the most accurate, with or without a graph."""

    _method = "c-visit"


class SVisit(_Visit):
    """Stochastic VISIT, of Yang, Wang and Tay."""

    _method = "s-visit"


class MajorityVote(_WithSkills):
    """The label with the most votes. A worker's skill is the share of its answers that give that label."""

    _method = "majority"

    def __init__(self, default_skill: float | None = None, on_missing_skill: str = "error") -> None:
        """Both only say what to do with `skills`."""
        self.default_skill, self.on_missing_skill = default_skill, on_missing_skill

    def fit(self, data: pd.DataFrame, skills: pd.Series | None = None) -> "MajorityVote":
        _refuse(self, skills=(skills, None))
        return self._run(data)

    def _make_skills(self, fit: Fit) -> pd.Series:
        return fit._table("records").set_index("agent")["agreement"].rename("skill").rename_axis("worker")


class _Iterative(_WithErrors):
    def __init__(self, n_iter: int = 100, tol: float | None = None, initial_error_strategy: str | None = None) -> None:
        """`tol` is on the mean change of a task's probabilities in an iteration."""
        _refuse(self, initial_error_strategy=(initial_error_strategy, None))
        self.n_iter, self.tol = n_iter, tol

    def _options(self) -> dict[str, Any]:
        return _stopping(self.n_iter, self.tol)


class DawidSkene(_Iterative):
    """A confusion matrix for each worker."""

    _method = "dawid-skene"

    def fit(
        self, data: pd.DataFrame, true_labels: pd.Series | None = None, initial_error: pd.DataFrame | None = None
    ) -> "DawidSkene":
        _refuse(self, initial_error=(initial_error, None))
        return self._run(data, true_labels, **self._options())


class OneCoinDawidSkene(_Iterative, _WithSkills):
    """One skill for each worker."""

    _method = "one-coin"


class MACE(_Aggregator):
    """A worker either knows the label, or spams with its own favourites."""

    _method = "mace"

    def __init__(
        self,
        n_restarts: int = 10,
        n_iter: int = 50,
        method: str = "vb",
        smoothing: float = 0.1,
        default_noise: float = 0.5,
        alpha: float = 0.5,
        beta: float = 0.5,
        random_state: int = 0,
        verbose: int = 0,
    ) -> None:
        """It starts from the votes, so every restart and every `random_state` would give the same fit."""
        _refuse(
            self,
            method=(method, "vb"),
            smoothing=(smoothing, 0.1),
            default_noise=(default_noise, 0.5),
            alpha=(alpha, 0.5),
            beta=(beta, 0.5),
        )
        self.n_restarts, self.n_iter, self.random_state, self.verbose = n_restarts, n_iter, random_state, verbose

    def _options(self) -> dict[str, Any]:
        return _stopping(self.n_iter, 0.0) | {"progress": self.verbose > 0}


class GLAD(_Aggregator):
    """An ability for each worker, and a difficulty for each task."""

    _method = "glad"

    def __init__(
        self,
        n_iter: int = 100,
        tol: float | None = None,
        silent: bool = True,
        labels_priors: pd.Series | None = None,
        alphas_priors_mean: pd.Series | None = None,
        betas_priors_mean: pd.Series | None = None,
        m_step_max_iter: int = 25,
        m_step_tol: float = 0.01,
    ) -> None:
        """`tol` is on the mean change of a task's probabilities in an iteration."""
        _refuse(
            self,
            labels_priors=(labels_priors, None),
            alphas_priors_mean=(alphas_priors_mean, None),
            betas_priors_mean=(betas_priors_mean, None),
            m_step_max_iter=(m_step_max_iter, 25),
            m_step_tol=(m_step_tol, 0.01),
        )
        self.n_iter, self.tol, self.silent = n_iter, tol, silent

    def _options(self) -> dict[str, Any]:
        return _stopping(self.n_iter, self.tol) | {"progress": not self.silent}
