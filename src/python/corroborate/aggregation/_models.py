"""The classes that fit a model of the workers."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from corroborate._answers import answers_of, numbered
from corroborate._errors import InputError, SettingsError, warn
from corroborate._fit import Fit
from corroborate._shapes import as_frame
from corroborate.aggregation._fitted import Aggregator, WithErrors, WithSkills, refuse, stopping

# The least count in a confusion matrix of Dawid and Skene, as in the engine and in crowd-kit.
_LEAST_COUNT = 1e-10


def _normalised(table: pd.DataFrame) -> pd.DataFrame:
    """Scales each worker's rows so that every column sums to 1."""
    return table / table.groupby(level=0, observed=True, sort=False).transform("sum")


class _Visit(WithSkills, WithErrors):
    def __init__(self, graph: Any = None, groups: Any = None, **settings: Any) -> None:
        """Takes the arguments of `corroborate.infer`. The graph's agents are the workers."""
        refuse(self, **{name: (settings.get(name), None) for name in ("method", "gold", "columns")})
        self.graph, self.groups, self.settings = graph, groups, settings

    def fit(self, data: Any, true_labels: Any = None, graph: Any = None) -> Self:
        """`true_labels` are known labels by task. A `graph` stands in for the constructor's."""
        inputs = {"graph": self.graph if graph is None else graph, "groups": self.groups}
        return self._run(data, true_labels, {"count_repeats": False, **inputs, **self.settings})

    def _make_errors(self, fit: Fit) -> pd.DataFrame:
        """These models give some chance to labels that a worker has never used, so every label has a row."""
        table = self._matrices(fit)
        # The engine rounds to six decimals, which adds up over many labels.
        return self._as_errors(_normalised(table[table.index.get_level_values(0).isin(self._data["worker"])]))

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            return repr(value) if isinstance(value, int | float | str) else f"<{type(value).__name__}>"

        given = {"graph": self.graph, "groups": self.groups, **self.settings}
        arguments = [f"{name}={shown(value)}" for name, value in given.items() if value is not None]
        return f"{type(self).__name__}({', '.join(arguments)})"


class CVisit(_Visit):
    """The default method: the most accurate, with or without a graph."""

    _method = "c-visit"


class SVisit(_Visit):
    """Stochastic VISIT, of Yang, Wang and Tay."""

    _method = "s-visit"


@dataclass(eq=False)
class _Iterative(WithErrors):
    n_iter: int = 100
    tol: float | None = None
    """On the mean change of a task's probabilities in an iteration."""
    initial_error_strategy: str | None = None

    def _options(self) -> dict[str, Any]:
        return stopping(self.n_iter, self.tol)


def _past_counts(initial_error: Any, strategy: str, data: pd.DataFrame) -> pd.Series:
    """Checks a table in the form of `errors_`, and gives its cells by worker, true label and label."""
    if strategy not in ("assign", "addition"):
        raise SettingsError(f"Invalid initial_error_strategy: {strategy!r}; give 'assign' or 'addition'")
    table, keys = as_frame(initial_error, "initial_error"), ["worker", "label"]
    if set(keys) <= set(table.columns):
        table = table.set_index(keys)
    if list(table.index.names) != keys:
        raise InputError(f"The index of initial_error must be: {keys}, and it is {list(table.index.names)}")
    if not all(pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes):
        raise InputError("initial_error must hold numbers")
    if strategy == "assign":
        lacking = data["worker"][~pd.MultiIndex.from_frame(data[keys]).isin(table.index)].nunique()
        if lacking:
            raise InputError(
                f"All the workers in data should be in initial_error, with every label that they give; {lacking} are not"
            )
        if (table <= 1).all(axis=None) and not np.allclose(table.groupby("worker", observed=True).sum(), 1):
            raise InputError(
                "The sum of each worker's error matrix in initial_error should be 1.0 for each true label, unless they are counts"
            )
    labels = set(data["label"].unique())
    if not labels & set(table.columns) or not labels & set(table.index.get_level_values("label")):
        raise InputError("initial_error has none of the data's labels; check the types of its columns and its index")
    return pd.concat(dict(table.items())).dropna().reorder_levels([1, 0, 2])


class DawidSkene(_Iterative):
    """A confusion matrix for each worker."""

    _method = "dawid-skene"

    def fit(self, data: Any, true_labels: Any = None, initial_error: Any = None) -> "DawidSkene":
        """`initial_error` has the form of `errors_`, in counts or in chances. It gives the first iteration its matrices."""
        data, options = answers_of(data), self._options()
        if initial_error is not None and not data.empty:
            if self.initial_error_strategy is None:
                warn("initial_error is not used without an initial_error_strategy; give 'assign' or 'addition'")
            else:
                options["past"] = _past_counts(initial_error, self.initial_error_strategy, data)
                options["dawid_skene"] = {"add_past": self.initial_error_strategy == "addition"}
        return self._run(data, true_labels, options)

    def _expected_counts(self, fit: Fit) -> pd.DataFrame:
        """For each worker and each code that it has given, the sum of the probabilities of those tasks."""
        probas, is_answered = self._make_probas(fit), self._codes >= 0
        answers, labels = self._data[is_answered], len(self._labels)
        worker_codes, workers = numbered(answers["worker"])
        task_codes, tasks = numbered(answers["task"], sort=False)
        rows, pairs = pd.factorize(worker_codes * labels + self._codes[is_answered], sort=True)
        places = probas.index.get_indexer(tasks)[task_codes]
        columns = zip(self._labels.get_indexer(probas.columns), probas.to_numpy().T, strict=True)
        counts = {code: np.bincount(rows, column[places]) for code, column in columns}
        index = pd.MultiIndex.from_arrays([workers.take(pairs // labels), pairs % labels])
        return pd.DataFrame(counts, index).sort_index(axis="columns")

    def _make_errors(self, fit: Fit) -> pd.DataFrame:
        """As in crowd-kit, a worker has rows only for the labels that it has given, and those share all the chance."""
        first, labels = self._parameters(fit, "agent"), len(self._labels)
        if first.empty:
            return self._as_errors(_normalised(self._expected_counts(fit).clip(lower=_LEAST_COUNT)))
        cells = first.to_numpy().reshape(-1, labels, labels).transpose(0, 2, 1).reshape(-1, labels)
        table = pd.DataFrame(cells, pd.MultiIndex.from_product([first.index, range(labels)]))
        return self._as_errors(table[table.any(axis="columns")])


class OneCoinDawidSkene(_Iterative, WithSkills):
    """One skill for each worker."""

    _method = "one-coin"

    def _make_errors(self, fit: Fit) -> pd.DataFrame:
        """As in crowd-kit, the rows of labels that a worker has never given are left out, and the rest is not scaled."""
        table = self._matrices(fit)
        return self._as_errors(table[table.index.isin(pd.MultiIndex.from_arrays([self._data["worker"], self._codes]))])


@dataclass(eq=False)
class MACE(Aggregator):
    """A worker either knows the label, or spams with its own favourites.

    It starts from the votes, so `n_restarts`, `default_noise` and `random_state` change nothing. Nor does
    `smoothing`, as in crowd-kit.
    """

    _method = "mace"

    n_restarts: int = 10
    n_iter: int = 50
    method: str = "vb"
    smoothing: float = 0.1
    default_noise: float = 0.5
    alpha: float = 0.5
    beta: float = 0.5
    random_state: int = 0
    verbose: int = 0

    def _options(self) -> dict[str, Any]:
        if self.method not in ("vb", "em"):
            raise SettingsError(f"method is {self.method!r}; give 'vb' or 'em'")
        mace = {"variational": self.method == "vb", "spamming": self.alpha, "knowing": self.beta}
        return stopping(self.n_iter, 0.0) | {"progress": self.verbose > 0, "mace": mace}

    def _by_appearance(self, fit: Fit) -> Any:
        return self._parameters(fit, "agent").reindex(numbered(self._data["worker"], sort=False)[1]).to_numpy()

    def _make_spamming(self, fit: Fit) -> Any:
        return self._by_appearance(fit)[:, :2]

    def _make_thetas(self, fit: Fit) -> Any:
        if not fit.summary["labels"]:
            raise SettingsError(f"{len(self._labels)} labels are too many for thetas_")
        return self._by_appearance(fit)[:, 2:][:, pd.unique(self._codes[self._codes >= 0])]

    @property
    def spamming_(self) -> Any:
        """An array of each worker's chance of spamming and of knowing. Workers come as they first appear in the data."""
        return self._result("spamming", np.empty((0, 2)))

    @property
    def thetas_(self) -> Any:
        """An array of each worker's chance of each label in spam. Both come as they first appear in the data."""
        return self._result("thetas", np.empty((0, 0)))


@dataclass(eq=False)
class GLAD(Aggregator):
    """An ability for each worker, and a difficulty for each task."""

    _method = "glad"

    n_iter: int = 100
    tol: float | None = None
    """On the mean change of a task's probabilities in an iteration."""
    silent: bool = True
    labels_priors: pd.Series | None = None
    alphas_priors_mean: pd.Series | None = None
    betas_priors_mean: pd.Series | None = None
    m_step_max_iter: int = 25
    m_step_tol: float = 0.01

    def __post_init__(self) -> None:
        refuse(
            self,
            labels_priors=(self.labels_priors, None),
            alphas_priors_mean=(self.alphas_priors_mean, None),
            betas_priors_mean=(self.betas_priors_mean, None),
            m_step_max_iter=(self.m_step_max_iter, 25),
            m_step_tol=(self.m_step_tol, 0.01),
        )

    def _options(self) -> dict[str, Any]:
        return stopping(self.n_iter, self.tol) | {"progress": not self.silent}

    def _make_alphas(self, fit: Fit) -> pd.Series:
        return self._parameters(fit, "agent")[0].rename("alpha")

    def _make_betas(self, fit: Fit) -> pd.Series:
        return self._parameters(fit, "event")[0].rename("beta")

    @property
    def alphas_(self) -> pd.Series:
        """Each worker's ability."""
        return self._result("alphas", pd.Series(dtype=float, name="alpha"))

    @property
    def betas_(self) -> pd.Series:
        """The logarithm of each task's ease."""
        return self._result("betas", pd.Series(dtype=float, name="beta"))

    @property
    def priors_(self) -> pd.Series:
        """The prior over the labels, which is uniform."""
        labels = self.probas_.columns
        return pd.Series(1 / max(len(labels), 1), labels, name="prior")


@dataclass(eq=False)
class KOS(Aggregator):
    """Karger, Oh and Shah's message passing, for two labels. It starts from the votes, whatever the `random_state`."""

    _method = "kos"
    _empty_type = object

    n_iter: int = 100
    random_state: int = 0

    def _options(self) -> dict[str, Any]:
        return stopping(self.n_iter, 0.0)
