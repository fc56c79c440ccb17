"""`infer`, `load`, and the fit that both return."""

import html
import json
import operator
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NoReturn

import pyarrow as pa

from corroborate import _native
from corroborate._case_files import AgentExplanation, BlocExplanation, case_file
from corroborate._errors import SettingsError, warn
from corroborate._inputs import Inputs, library_of
from corroborate._outputs import convert
from corroborate._progress import Progress, watching
from corroborate._values import TEXT, Kind, Kinds, from_note, to_note

Path = str | os.PathLike[str]
MOST_THREADS = 512


@dataclass(frozen=True, repr=False)
class Explanation:
    """Why an event has its label. It prints as `corroborate explain` does."""

    event: Any
    label: Any
    confidence: float
    rival: Any
    """The label that another variant prefers, or else the second likeliest."""
    decided_by: str
    reports: Any = field(compare=False)
    """A table of agent, label, weight, reports, reliability, bloc and in_concert."""
    _text: str

    def __repr__(self) -> str:
        return self._text


class Fit:
    """What inference has found. It never changes.

    Its tables have the columns of the command's files of the same names. They are of the library that the reports
    came in, and are made when they are first asked for.
    """

    def __init__(self, model: _native.Model, kinds: Kinds, library: str) -> None:
        self._model, self._kinds, self._library = model, kinds, library
        self.summary: dict[str, Any] = json.loads(model.summary())
        """The record of the run, as in summary.json."""
        for warning in self.summary["warnings"]:
            warn(warning)

    def _table(self, name: str, rows: int = 0, **kinds: Kind) -> Any:
        """Some of its columns may be asked for as other `kinds`."""
        return convert(self._model.table(name, rows), self._kinds | kinds, self._library)

    def _kind(self, role: str) -> Kind:
        return self._kinds.get(role, Kind())

    @cached_property
    def labels(self) -> list[Any]:
        """The labels, in the order of the columns of probabilities. It is empty beyond 1,000 labels."""
        return self._kind("label").values(self.summary["labels"])

    @cached_property
    def truths(self) -> Any:
        """Each event's label, its confidence, its reports, and the probability of each label."""
        return self._table("truths")

    @cached_property
    def candidates(self) -> Any:
        """A row for each event and each label that it may have. It serves for any number of labels."""
        return self._table("candidates")

    @cached_property
    def agents(self) -> Any:
        """Each agent's reliability, communities and bloc, and whether it is flagged."""
        return self._table("agents")

    @cached_property
    def confusion(self) -> Any:
        """For each agent and true label, the chance of each reported label."""
        return self._table("confusion")

    @cached_property
    def blocs(self) -> Any:
        """The groups that were found, and whether each is coordinated or isolated."""
        return self._table("blocs")

    @cached_property
    def swayed(self) -> Any:
        """The events that a bloc would have turned."""
        return self._table("swayed")

    @cached_property
    def review(self) -> Any:
        """The hundred events most worth checking. Fill in some of its column `gold`, and pass it as `gold=`."""
        return self.to_review(100)

    @cached_property
    def changes(self) -> Any:
        """The events whose label was changed by the update that made this fit."""
        return self._table("changes")

    @cached_property
    def flag_changes(self) -> Any:
        """The agents that were flagged or cleared by the update that made this fit."""
        return self._table("flag changes")

    def to_review(self, count: int) -> Any:
        """As `review`, for another number of events."""
        if count < 0:
            raise SettingsError(f"count is {count}; give 0 or more")
        return self._table("review", count)

    def explain(self, event: Any) -> Explanation:
        """The reports behind one event's label, each with its weight in the verdict."""
        record, text = self._model.explain(self._kind("event").text(event))
        found = json.loads(record)
        numbers = [("weight", pa.float64()), ("reports", pa.int64()), ("reliability", pa.float64())]
        schema = pa.schema([("agent", TEXT), ("label", TEXT), *numbers, ("bloc", TEXT), ("in_concert", pa.bool_())])
        reports = convert([pa.RecordBatch.from_pylist(found["reports"], schema)], self._kinds, self._library)
        label, rival = self._kind("label").values([found["label"], found["rival"]])
        return Explanation(event, label, found["confidence"], rival, found["decided_by"], reports, text)

    def explain_agent(self, agent: Any) -> AgentExplanation:
        """An agent's record, its bloc, and the events on which it has opposed everyone else."""
        native = self._model.explain_agent(self._kind("agent").text(agent))
        return case_file(AgentExplanation, native, self._kinds, self._library, agent=agent)

    def explain_bloc(self, bloc: str) -> BlocExplanation:
        """How a bloc was found, its members, and the events on which it has opposed everyone else."""
        return case_file(BlocExplanation, self._model.explain_bloc(str(bloc)), self._kinds, self._library)

    def save(self, folder: Path) -> None:
        """Keeps the model in a folder, for `load` and for the command's `update` and `explain`."""
        if warning := self._model.save(folder, to_note(self._kinds)):
            warn(warning)

    def update(
        self,
        reports: Any = None,
        graph: Any = None,
        gold: Any = None,
        groups: Any = None,
        *,
        remove_reports: Any = None,
        remove_links: Any = None,
        columns: Mapping[str, str] | None = None,
        reading: Mapping[str, Any] | None = None,
        progress: Progress = True,
    ) -> "Fit":
        """Returns a new fit, with some rows added and some removed. `groups` replace all that there were."""
        added = Inputs(self._kinds, columns, reading)
        for kind, value in (("reports", reports), ("graph", graph), ("gold", gold), ("groups", groups)):
            added.add(kind, value)
        removed = Inputs(self._kinds, columns, reading, removes=True)
        removed.add("reports", remove_reports)
        removed.add("graph", remove_links)
        Inputs.check_reading(added, removed)
        with watching(progress) as watcher:
            model = self._model.update(added.data, removed.data, watcher)
        return Fit(model, added.kinds, self._library)

    def to_html(self) -> str:
        """The report page."""
        return self._model.page()

    def _repr_html_(self) -> str:
        # In a frame, the page's styles and the notebook's leave each other alone.
        style = "width:100%;height:40em;border:0"
        return f'<iframe sandbox title="corroborate" style="{style}" srcdoc="{html.escape(self.to_html())}"></iframe>'

    def __getstate__(self) -> NoReturn:
        raise TypeError("a fit cannot be pickled; pickle its tables, or use its save() and corroborate.load()")

    def __repr__(self) -> str:
        counts = self.summary["counts"]
        sizes = ", ".join(f"{counts[name]} {name}" for name in ("events", "agents", "reports", "links"))
        return f"<Fit of {self.summary['method']}: {sizes}>"


def _threads(threads: int | None) -> int | None:
    if threads is not None and not 1 <= operator.index(threads) <= MOST_THREADS:
        raise SettingsError(f"threads is {threads}; give a value from 1 to {MOST_THREADS}")
    return threads


def _json(settings: Mapping[str, Any]) -> str:
    given = {name: value for name, value in settings.items() if value is not None}
    parts = []
    for name, value in given.items():
        try:
            # NumPy's numbers are no numbers to json.
            parts.append(json.dumps({name: value}, allow_nan=False, default=lambda number: number.item())[1:-1])
        except (AttributeError, TypeError, ValueError):
            raise SettingsError(
                f"{name} is a {type(value).__name__}; a setting is a finite number, a boolean, text or a dictionary of them"
            ) from None
    return "{" + ", ".join(parts) + "}"


def run(
    inputs: Inputs,
    library: str,
    settings: Mapping[str, Any],
    threads: int | None = None,
    progress: Progress = True,
    for_class: bool = False,
) -> Fit:
    """Fits gathered inputs. With `for_class`, messages name the arguments of the classes."""
    Inputs.check_reading(inputs)
    with watching(progress) as watcher:
        model = _native.Model.infer(inputs.data, _json(settings), for_class, _threads(threads), watcher)
    return Fit(model, inputs.kinds, library)


def infer(
    reports: Any,
    graph: Any = None,
    gold: Any = None,
    groups: Any = None,
    *,
    truth: Any = None,
    skills: Any = None,
    columns: Mapping[str, str] | None = None,
    reading: Mapping[str, Any] | None = None,
    threads: int | None = None,
    progress: Progress = True,
    **settings: Any,
) -> Fit:
    """Infers the true label of each event.

    Each input is a table of pandas, Polars or Arrow, or one or more paths.

    Args:
        reports: Rows of agent, event and label.
        graph: Pairs of linked agents; also a list or an array of them, a graph of NetworkX or igraph, or a SciPy
            sparse matrix over agents 0 to n - 1.
        gold: Rows of event and known label; also a series or a dictionary by event.
        groups: Rows of agent and group; also a series or a dictionary by agent.
        truth: As `gold`, but only to score against, in `summary["score"]`.
        skills: The weight of each agent's vote, under `method="majority"`; a series or a dictionary.
        columns: The names of the reports' `agent`, `event` and `label`, where they are not usual ones. With a `time`,
            an agent's latest label wins.
        reading: The command's flags for reading files, such as `{"wide": True}`.
        threads: By default, all cores. The result does not depend on it.
        progress: Whether a long run shows its progress on standard error; or a function that is told of it.
        settings: Those of configs/default.toml, such as `method="s-visit"`, `seed=1` or `c_visit={"ramp": 0.03}`.
    """
    inputs = Inputs({}, columns, reading)
    for kind, value in (("reports", reports), ("graph", graph), ("gold", gold), ("groups", groups), ("truth", truth)):
        inputs.add(kind, value)
    inputs.add_skills(skills)
    return run(inputs, library_of(reports), settings, threads, progress)


def load(folder: Path, *, tables: str = "pandas", threads: int | None = None, progress: Progress = True) -> Fit:
    """Opens a model that `Fit.save` or the command has saved. `tables` is "pandas", "polars" or "arrow"."""
    if tables not in ("pandas", "polars", "arrow"):
        raise SettingsError(f"tables is {tables!r}; give 'pandas', 'polars' or 'arrow'")
    with watching(progress) as watcher:
        model = _native.Model.open(folder, _threads(threads), watcher)
    return Fit(model, from_note(model.note()), tables)
