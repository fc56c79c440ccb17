"""From tables, graphs and paths to a native data set."""

import os
import sys
from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from corroborate import _native
from corroborate._errors import InputError, SettingsError
from corroborate._values import Kinds, take

# The parts that each kind of input has, and what each holds.
PARTS = {
    "reports": {"agent": "agent", "event": "event", "label": "label"},
    "graph": {"source": "agent", "target": "agent", "weight": "weight"},
    "gold": {"event": "event", "label": "label"},
    "groups": {"agent": "agent", "group": "group"},
}


def is_of(value: Any, module: str, name: str) -> bool:
    """Without importing a library that the caller has not."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def library_of(table: Any) -> str:
    """The library whose tables the results are to be."""
    if is_of(table, "polars", "DataFrame") or is_of(table, "polars", "LazyFrame"):
        return "polars"
    return "arrow" if hasattr(table, "__arrow_c_stream__") and not isinstance(table, pd.DataFrame) else "pandas"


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

    def __init__(self, kinds: Kinds, columns: Mapping[str, str] | None, reading: Mapping[str, Any] | None) -> None:
        self.kinds, self.columns = dict(kinds), dict(columns or {})
        self.data = _native.Dataset(_flags(self.columns, reading or {}))
        self._has_reading, self._has_files, self._agents = bool(reading), False, list[Any]()

    @staticmethod
    def check_reading(*parts: "Inputs") -> None:
        if any(part._has_reading for part in parts) and not any(part._has_files for part in parts):
            raise SettingsError("reading= is for files, and none is given; reshape the table itself")

    def add(self, kind: str, value: Any) -> None:
        if value is None:
            return
        if is_path(value) or (isinstance(value, list | tuple) and value and all(map(is_path, value))):
            for path in [value] if is_path(value) else value:
                self.data.file(kind, path)
            self._has_files = True
        elif kind == "graph" and is_of(value, "networkx", "Graph"):
            self._table(
                kind, pd.DataFrame(list(value.edges(data="weight", default=1)), columns=list(PARTS[kind]), dtype=object)
            )
        elif kind == "graph" and hasattr(value, "tocoo"):
            self._matrix(value.tocoo(copy=True))
        elif kind in ("gold", "groups") and isinstance(value, pd.Series | Mapping):
            first, second = PARTS[kind]
            keys, values = (value.index, value.array) if isinstance(value, pd.Series) else (value, list(value.values()))
            keys = keys if isinstance(keys, pd.Index) else pd.Index(list(keys), tupleize_cols=False)
            self._table(kind, pd.DataFrame({first: keys.to_flat_index(), second: values}))
        elif is_of(value, "polars", "LazyFrame"):
            self._table(kind, value.collect())
        elif isinstance(value, pd.DataFrame) or (
            hasattr(value, "__arrow_c_stream__") and not isinstance(value, pd.Series)
        ):
            self._table(kind, value)
        else:
            raise TypeError(f"{kind} is a {type(value).__name__}; give a table of pandas, Polars or Arrow, or a path")

    def _matrix(self, matrix: Any) -> None:
        size = matrix.shape[0]
        if matrix.shape != (size, size):
            raise InputError(
                f"the graph has the shape {matrix.shape}; give a square matrix, with a row and a column for each agent"
            )
        for agents in self._agents:
            if agents.type != pa.int64() or not all(
                0 <= (end.as_py() or 0) < size for end in pc.min_max(agents).values()
            ):
                raise InputError(
                    f"a matrix numbers its agents from 0 to {size - 1}, and the reports have other ids; "
                    "number them so, or give the graph as a table of pairs"
                )
        matrix.sum_duplicates()
        self._table("graph", pa.table([matrix.row, matrix.col, matrix.data.astype(float)], list(PARTS["graph"])))

    def _places(self, kind: str, names: list[str]) -> list[int]:
        given = self.columns if kind == "reports" else {}
        if missing := [name for name in given.values() if names.count(str(name)) != 1]:
            raise InputError(
                f"the reports do not have one column {missing[0]!r}; they have {', '.join(map(repr, names))}"
            )
        # A column that is named takes its role's own name, from any other that has it.
        roles = {str(name): role for role, name in given.items()}
        try:
            return _native.columns(kind, [roles.get(name, f"({name})" if name in given else name) for name in names])
        except InputError as error:
            hint = ", or pass columns={'agent': NAME, 'event': NAME, 'label': NAME}" if kind == "reports" else ""
            raise InputError(f"{kind}: {error}{hint}") from None

    def _table(self, kind: str, table: Any) -> None:
        if isinstance(table, pd.DataFrame):
            levels = [name for name in table.index.names if name is not None and name not in table.columns]
            table = table.reset_index(levels) if levels else table
            names = [str(name) for name in table.columns]
            picked = [
                (table.iloc[:, place], table.dtypes.iloc[place], names[place]) for place in self._places(kind, names)
            ]
        elif is_of(table, "polars", "DataFrame"):
            series = [table.to_series(place) for place in self._places(kind, table.columns)]
            picked = [(one.to_arrow(), one.dtype, one.name) for one in series]
        else:
            table = pa.table(table)
            picked = [
                (table[place], table[place].type, table.column_names[place])
                for place in self._places(kind, table.column_names)
            ]
        columns = []
        for (column, native, name), role in zip(picked, PARTS[kind].values(), strict=False):
            cells, found = take(column, name, native)
            columns.append(cells)
            if role in PARTS["reports"] and len(cells) > cells.null_count:
                self.kinds[role] = self.kinds.get(role, found).joined(found)
        if kind == "reports":
            self._agents.append(columns[0])
        self.data.table(kind, pa.record_batch(columns, list(PARTS[kind])[: len(columns)]))
