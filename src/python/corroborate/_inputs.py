"""From tables, graphs and paths to a native data set."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from corroborate import _native, _shapes
from corroborate._errors import InputError, SettingsError
from corroborate._shapes import Numbered, is_of
from corroborate._values import TEXT, Kinds, take

# The parts that each kind of input has, and what each holds.
PARTS = {
    "reports": {"agent": "agent", "event": "event", "label": "label", "time": "time"},
    "graph": {"source": "agent", "target": "agent", "weight": "weight"},
    "gold": {"event": "event", "label": "label"},
    "truth": {"event": "event", "label": "label"},
    "groups": {"agent": "agent", "group": "group"},
}
WIDE = {"wide", "by_agent"}
# The ways of reading that apply to tables too.
FOR_TABLES = {*WIDE, "missing"}


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def library_of(table: Any) -> str:
    """The library whose tables the results are to be."""
    if is_of(table, "polars", "DataFrame") or is_of(table, "polars", "LazyFrame"):
        return "polars"
    return "arrow" if hasattr(table, "__arrow_c_stream__") and not isinstance(table, pd.DataFrame) else "pandas"


def numbers(values: Any, name: str) -> list[float]:
    try:
        return list(values.astype(float))
    except (TypeError, ValueError):
        raise InputError(f"the {name} must be numbers") from None


def _flags(columns: Mapping[str, str], reading: Mapping[str, Any]) -> list[str]:
    flags = ["--columns=" + ",".join(f"{role}={name}" for role, name in columns.items())] if columns else []
    for name, value in reading.items():
        flag = "--" + name.replace("_", "-")
        if value is True:
            flags.append(flag)
        elif value is False and name == "header":
            flags.append("--no-header")
        elif value is not False and value is not None:
            flags.append(f"{flag}={','.join(map(str, value)) if isinstance(value, list | tuple) else value}")
    return flags


class Inputs:
    """Gathers a data set, and the kinds of its ids and labels."""

    def __init__(
        self, kinds: Kinds, columns: Mapping[str, str] | None, reading: Mapping[str, Any] | None, removes: bool = False
    ) -> None:
        self.kinds, self.columns = dict(kinds), dict(columns or {})
        self._removes = removes
        self.data = _native.Dataset(_flags(self.columns, reading or {}))
        self._reading = {name.replace("-", "_"): value for name, value in (reading or {}).items()}
        self._has_files = False
        # The reports' agents and events, table by table.
        self._ids: dict[str, list[Any]] = {"agent": [], "event": []}

    @staticmethod
    def check_reading(*parts: "Inputs") -> None:
        if any(set(part._reading) - FOR_TABLES for part in parts) and not any(part._has_files for part in parts):
            raise SettingsError("no file is given, so reading= can have only wide, by_agent and missing")

    def add(self, kind: str, value: Any) -> None:
        if value is None:
            return
        if is_path(value) or (isinstance(value, list | tuple) and value and all(map(is_path, value))):
            for path in [value] if is_path(value) else value:
                self.data.file(kind, path)
            self._has_files = True
        elif kind == "reports" and any(self._reading.get(name) for name in WIDE):
            self._table(kind, _shapes.long_table(value, bool(self._reading.get("by_agent")), self.columns), {})
        elif kind == "reports":
            self._table(kind, _shapes.as_table(value, kind), self.columns)
        else:
            table = (
                _shapes.link_table(value) if kind == "graph" else _shapes.keyed_table(value, kind, list(PARTS[kind]))
            )
            self._table(kind, self._checked(kind, table) if isinstance(table, Numbered) else table, {})

    def add_skills(self, skills: Any) -> None:
        if skills is not None:
            series = _shapes.as_series(skills, "skills").dropna()
            self.data.skills(list(zip(self.texts("agent", series.index), numbers(series, "skills"), strict=True)))

    def texts(self, role: str, values: Any) -> list[str]:
        """How the native side knows some ids or labels."""
        cells, _ = take(pd.Series(values.to_flat_index()), role, like=self.kinds.get(role))
        return list(cells.cast(TEXT).fill_null("").to_pylist())

    def _checked(self, kind: str, numbered: Numbered) -> Any:
        role = next(iter(PARTS[kind].values()))
        for ids in self._ids[role]:
            is_whole = ids.type == pa.int64()
            if not is_whole or not all(0 <= (end.as_py() or 0) < numbered.size for end in pc.min_max(ids).values()):
                raise InputError(
                    f"the {kind} only numbers its {role}s, from 0 to {numbered.size - 1}, and the reports have other "
                    "ids; number them so, or give a table that has the ids"
                )
        return numbered.table

    def _places(self, kind: str, names: list[str], given: Mapping[str, str]) -> list[int]:
        if self._removes and str(given.get("time")) not in names:
            # Rows to remove need no times.
            given = {role: name for role, name in given.items() if role != "time"}
        if missing := [name for name in given.values() if names.count(str(name)) != 1]:
            raise InputError(
                f"the reports do not have one column {missing[0]!r}; they have {', '.join(map(repr, names))}"
            )
        # A column that is named takes its role's own name, from any other that has it.
        roles = {str(name): role for role, name in given.items()}
        try:
            places = _native.columns(kind, [roles.get(name, f"({name})" if name in given else name) for name in names])
        except InputError as error:
            hint = (
                ", or pass columns={'agent': NAME, 'event': NAME, 'label': NAME}. If a row is an event and a column "
                "an agent, pass reading={'wide': True}"
            )
            raise InputError(f"{kind}: {error}{hint if kind == 'reports' else ''}") from None
        return [*places, names.index(str(given["time"]))] if "time" in given else places

    def _table(self, kind: str, table: Any, given: Mapping[str, str]) -> None:
        if isinstance(table, pd.DataFrame):
            levels = [name for name in table.index.names if name is not None and name not in table.columns]
            table = table.reset_index(levels) if levels else table
            names = [str(name) for name in table.columns]
            picked = [
                (table.iloc[:, place], table.dtypes.iloc[place], names[place])
                for place in self._places(kind, names, given)
            ]
        elif is_of(table, "polars", "DataFrame"):
            series = [table.to_series(place) for place in self._places(kind, table.columns, given)]
            picked = [(one.to_arrow(), one.dtype, one.name) for one in series]
        else:
            picked = [
                (table[place], table[place].type, table.column_names[place])
                for place in self._places(kind, table.column_names, given)
            ]
        columns = []
        for (column, native, name), role in zip(picked, PARTS[kind].values(), strict=False):
            cells, found = take(column, name, native, self.kinds.get(role))
            columns.append(cells)
            if role in ("agent", "event", "label") and kind != "truth" and len(cells) > cells.null_count:
                self.kinds[role] = self.kinds.get(role, found).joined(found)
        if kind == "reports":
            self._ids["agent"].append(columns[0])
            self._ids["event"].append(columns[1])
        try:
            self.data.table(kind, pa.record_batch(columns, list(PARTS[kind])[: len(columns)]))
        except pa.ArrowException as error:
            cause = "text that is not UTF-8" if "UTF8" in str(error) else f"damaged Arrow data ({error})"
            raise InputError(f"{kind}: a column holds {cause}") from None
