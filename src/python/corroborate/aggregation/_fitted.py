"""What the classes share: running the engine, and turning its tables into crowd-kit's attributes on first use."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import pandas as pd
import pyarrow as pa

from corroborate._answers import answers_of, name_labels, numbered
from corroborate._errors import Error, SettingsError, warn
from corroborate._fit import Fit, run
from corroborate._inputs import Inputs, numbers
from corroborate._shapes import as_series
from corroborate._values import TEXT, Kind
from corroborate.aggregation.base import BaseClassificationAggregator

# The attributes that a copy or a pickle keeps.
_RESULTS = ("probas", "skills", "errors", "spamming", "thetas", "alphas", "betas")


def refuse(owner: object, **arguments: tuple[Any, Any]) -> None:
    """Each argument comes with the one value that can be honoured."""
    for name, (given, usual) in arguments.items():
        if given is not usual and (usual is None or given != usual):
            raise SettingsError(f"{type(owner).__name__} cannot honour {name} other than {usual!r}; leave it out")


def stopping(n_iter: int, tol: float | None) -> dict[str, Any]:
    if not isinstance(n_iter, int | float) and not hasattr(n_iter, "__index__") or n_iter < 0:
        raise SettingsError("n_iter must be a whole number, 0 or more")
    return {"rounds": n_iter, "tolerance": None if tol is None else min(max(tol, 0.0), 1.0)}


def _on_tasks(true_labels: Any, tasks: pd.Series) -> pd.Series | None:
    """The known labels of the tasks that the data has."""
    if true_labels is None:
        return None
    known, present = as_series(true_labels, "true_labels").dropna(), set(numbered(tasks, sort=False)[1])
    found = known[[task in present for task in known.index]]
    if len(known) and found.empty:
        warn("none of the tasks of true_labels is in the data; check the type of its index")
    return None if found.empty else found


class Aggregator(BaseClassificationAggregator):
    _method: ClassVar[str]
    # The type of `labels_` if there is no data.
    _empty_type: ClassVar[type] = float

    def _options(self) -> dict[str, Any]:
        return {}

    def _gather(self, true_labels: Any, options: dict[str, Any]) -> Inputs:
        """Takes the inputs out of `options`, which leaves the settings."""
        labels, known = self._data["label"], _on_tasks(true_labels, self._data["task"])
        self._codes, self._labels = numbered(labels)
        reported = set(self._labels)
        if known is not None and (new := known[[label not in reported for label in known]]).size:
            codes, self._labels = numbered(pd.concat([labels, new], ignore_index=True).rename("label"))
            self._codes = codes[: len(labels)]
        self._names = name_labels(self._labels)
        kind = Kind(objects=dict(zip(self._names, self._labels, strict=True)))
        inputs = Inputs({"label": kind}, None, options.pop("reading", None))
        inputs.add("reports", self._data)
        inputs.add("gold", known)
        for name in ("graph", "groups", "truth"):
            inputs.add(name, options.pop(name, None))
        inputs.add_skills(options.pop("skills", None))
        if (past := options.pop("past", None)) is not None:
            roles = ("agent", "label", "label")
            texts = [inputs.texts(role, past.index.get_level_values(level)) for level, role in enumerate(roles)]
            inputs.data.past(list(zip(*texts, numbers(past, "initial_error"), strict=True)))
        return inputs

    def _run(self, data: Any, true_labels: Any = None, options: Mapping[str, Any] | None = None) -> Self:
        self._data, self._made = answers_of(data), dict[str, Any]()
        self._fit: Fit | None = None
        if self._data.empty:
            self.labels_ = pd.Series(dtype=self._empty_type, name="agg_label")
            return self
        settings = {"method": self._method, "count_repeats": True, **(options or {})}
        inputs = self._gather(true_labels, settings)
        threads, progress = settings.pop("threads", None), settings.pop("progress", True)
        self._fit = run(inputs, "pandas", settings, threads, progress, for_class=True)
        truths = self._coded(self._fit, "truths")
        tasks = pd.Index(truths["event"], name="task", tupleize_cols=False)
        self.labels_ = pd.Series(self._labels.take(truths["label"].to_numpy(int)), tasks, name="agg_label")
        return self

    def _coded(self, fit: Fit, name: str) -> pd.DataFrame:
        """A table whose labels are their places in `_labels`."""
        table = fit._table(name, label=Kind(categories=pa.array(self._names, TEXT)))
        return table.assign(**{column: table[column].cat.codes for column in ("label", "truth") if column in table})

    def _parameters(self, fit: Fit, role: str) -> pd.DataFrame:
        """What the method has learned, with a row for each worker or task, in their order."""
        rows = fit._table(f"{role} parameters", id=fit._kind(role))
        width = int(rows["index"].max()) + 1 if len(rows) else 1
        ids = pd.Index(rows["id"][::width], name="worker" if role == "agent" else "task", tupleize_cols=False)
        return pd.DataFrame(rows["value"].to_numpy().reshape(-1, width), ids)

    def _result(self, name: str, empty: Any) -> Any:
        if not hasattr(self, "_made"):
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
        for name in _RESULTS:
            try:
                made[name] = getattr(self, f"{name}_", None)
            except Error as error:
                made[name] = error
        return vars(self) | {"_fit": None, "_data": None, "_codes": None, "_made": made}

    def _named(self, codes: Any, name: str | None) -> pd.Index:
        return self._labels.take(pd.Index(codes).to_numpy(int)).rename(name)

    def _make_probas(self, fit: Fit) -> pd.DataFrame:
        if listed := fit.summary["labels"]:
            places = pd.Index(self._names).get_indexer(listed)
            table = self._coded(fit, "truths").iloc[:, -len(listed) :].set_axis(places, axis="columns")
        else:
            rows = self._coded(fit, "candidates")
            rows = rows.assign(event=pd.factorize(rows["event"])[0])
            table = rows.pivot(index="event", columns="label", values="probability").fillna(0.0)
        return table.set_axis(self.labels_.index).set_axis(self._named(table.columns, "label"), axis="columns")

    @property
    def probas_(self) -> pd.DataFrame:
        """Each task's probability of each label."""
        return self._result("probas", pd.DataFrame())

    @property
    def fit_(self) -> Fit:
        """The fit of `corroborate.infer` behind these results, with `blocs`, `explain` and `review`."""
        if (fit := getattr(self, "_fit", None)) is None:
            raise AttributeError(f"{type(self).__name__} has no fit_ before it is fitted to some rows, or in a copy")
        assert isinstance(fit, Fit)
        return fit

    def fit(self, data: Any) -> Self:
        """Fits the model to rows of task, worker and label."""
        return self._run(data, None, self._options())

    def fit_predict_proba(self, data: Any, *more: Any, **named: Any) -> pd.DataFrame:
        """Takes what `fit` does, and returns `probas_`."""
        self.fit_predict(data, *more, **named)
        return self.probas_


class WithSkills(Aggregator):
    def _make_skills(self, fit: Fit) -> pd.Series:
        rows = fit.agents[fit.agents["reports"] > 0]
        return rows.set_index("agent")["reliability"].rename("skill").rename_axis("worker")

    @property
    def skills_(self) -> pd.Series:
        """The chance that each worker's answer is right."""
        return self._result("skills", pd.Series(dtype=float, name="skill"))


class WithErrors(Aggregator):
    def _matrices(self, fit: Fit) -> pd.DataFrame:
        """The engine's confusion matrices: a row for each worker and reported code, and a column for each true code."""
        return self._coded(fit, "confusion").pivot(index=["agent", "label"], columns="truth", values="probability")

    def _as_errors(self, table: pd.DataFrame) -> pd.DataFrame:
        """From a row for each worker and code, and a column for each code."""
        levels = [table.index.get_level_values(0), self._named(table.index.get_level_values(1), None)]
        table = table.set_axis(pd.MultiIndex.from_arrays(levels, names=["worker", "label"]))
        return table.set_axis(self._named(table.columns, None), axis="columns")

    @property
    def errors_(self) -> pd.DataFrame:
        """The chance that a worker gives a label (the rows), under each true label (the columns)."""
        return self._result("errors", pd.DataFrame())

    @property
    def priors_(self) -> pd.Series:
        """Each label's share of the tasks."""
        return self.probas_.mean().rename("prior")
