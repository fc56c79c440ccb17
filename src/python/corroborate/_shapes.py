"""From graphs, series, dictionaries and wide frames to plain tables."""

import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from corroborate import _native
from corroborate._errors import InputError

LINK_COLUMNS = ["source", "target", "weight"]
# A dictionary with one of these keys, and a list for it, holds columns.
COLUMN_NAMES = {"agent", "worker", "event", "task", "source"}


@dataclass(frozen=True)
class Numbered:
    """A table made from something that has no ids, and only numbers its agents or events from 0."""

    table: Any
    size: int


def is_of(value: Any, module: str, name: str) -> bool:
    """Without importing a library that the caller has not."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], name))


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def has_columns(value: Any) -> bool:
    return isinstance(value, Mapping) and any(_is_list(value.get(name)) for name in COLUMN_NAMES)


def as_table(value: Any, name: str) -> Any:
    """A table of pandas, Polars or Arrow."""
    if is_of(value, "polars", "LazyFrame"):
        return value.collect()
    if isinstance(value, pd.DataFrame) or is_of(value, "polars", "DataFrame"):
        return value
    is_series = isinstance(value, pd.Series) or is_of(value, "polars", "Series")
    if is_series or not (isinstance(value, Mapping) or hasattr(value, "__arrow_c_stream__")):
        raise TypeError(f"{name} is a {type(value).__name__}; give a table of pandas, Polars or Arrow, or a path")
    try:
        return pd.DataFrame(dict(value)) if isinstance(value, Mapping) else pa.table(value)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(f"{name} is no table: {error}") from None


def as_frame(value: Any, name: str) -> pd.DataFrame:
    table = as_table(value, name)
    return table if isinstance(table, pd.DataFrame) else table.to_pandas()


def as_series(value: Any, name: str) -> pd.Series:
    """From a series, a dictionary, or a table of keys and values. A series of Polars has the keys from 0."""
    if isinstance(value, pd.Series):
        return value
    if is_of(value, "polars", "Series"):
        return value.to_pandas()
    if isinstance(value, Mapping) and not has_columns(value):
        return pd.Series(list(value.values()), pd.Index(list(value), tupleize_cols=False))
    frame = as_frame(value, name)
    if frame.shape[1] == 1:
        return frame.iloc[:, 0]
    kind = "groups" if "skill" in name else "gold"
    keys, values = _native.columns(kind, [str(column) for column in frame.columns])
    return frame.iloc[:, values].set_axis(pd.Index(frame.iloc[:, keys], tupleize_cols=False))


def keyed_table(value: Any, name: str, columns: list[str]) -> Any:
    """Gold, truth or groups."""
    is_positional = is_of(value, "polars", "Series")
    if not (is_positional or isinstance(value, pd.Series | Mapping)) or has_columns(value):
        return as_table(value, name)
    series = as_series(value, name)
    table = pd.DataFrame(dict(zip(columns, [series.index.to_flat_index(), series.array], strict=True)))
    return Numbered(table, len(table)) if is_positional else table


def _edge_table(edges: Iterable[Any]) -> pd.DataFrame:
    if isinstance(edges, np.ndarray) and edges.ndim == 2:
        height, width = edges.shape
        if height == width > 2 and (width > 3 or np.isin(edges, [0, 1]).all()):
            raise InputError("the graph is a square array; if it is a matrix, give scipy.sparse.coo_array(graph)")
        rows = edges.T if height == 2 and width > 3 else edges
        if rows.shape[1] in (2, 3):
            return pd.DataFrame(rows, columns=LINK_COLUMNS[: rows.shape[1]])
    listed = [tuple(edge) if _is_list(edge) else () for edge in edges]
    if odd := [place for place, edge in enumerate(listed) if len(edge) not in (2, 3)]:
        raise InputError(f"link {odd[0] + 1} of the graph is no pair of agents, with or without a weight")
    return pd.DataFrame([(*edge, 1)[:3] for edge in listed], columns=LINK_COLUMNS, dtype=object)


def _of_matrix(matrix: Any) -> Numbered:
    size = matrix.shape[0]
    if matrix.shape != (size, size):
        raise InputError(
            f"the graph has the shape {matrix.shape}; give a square matrix, with a row and a column for each agent"
        )
    matrix.sum_duplicates()
    return Numbered(pa.table([matrix.row, matrix.col, matrix.data.astype(float)], LINK_COLUMNS), size)


def _of_igraph(graph: Any) -> Any:
    is_named = "name" in graph.vs.attributes()
    names = graph.vs["name"] if is_named else range(graph.vcount())
    weights = graph.es["weight"] if "weight" in graph.es.attributes() else [1] * graph.ecount()
    edges = zip(graph.get_edgelist(), weights, strict=True)
    table = _edge_table((names[source], names[target], weight) for (source, target), weight in edges)
    return table if is_named else Numbered(table, graph.vcount())


def link_table(value: Any) -> Any:
    if is_of(value, "networkx", "Graph"):
        return _edge_table(value.edges(data="weight", default=1))
    if is_of(value, "igraph", "Graph"):
        return _of_igraph(value)
    if hasattr(value, "tocoo"):
        return _of_matrix(value.tocoo(copy=True))
    is_view = is_of(value, "networkx.classes.reportviews", "OutEdgeView")
    if isinstance(value, Mapping) and not is_view and not has_columns(value):
        listed = {agent: others if _is_list(others) else [others] for agent, others in value.items()}
        return _edge_table((agent, other) for agent, others in listed.items() for other in others)
    is_table = (
        hasattr(value, "__arrow_c_stream__")
        or isinstance(value, pd.DataFrame)
        or has_columns(None if is_view else value)
    )
    if _is_list(value) and not is_table and not is_of(value, "polars", "LazyFrame"):
        return _edge_table(value() if is_view else value)
    return as_table(value, "graph")


def _name_reports(names: list[str]) -> bool:
    try:
        _native.columns("reports", names)
    except InputError:
        return False
    return True


def _row_ids(frame: pd.DataFrame, role: str, named: str | None) -> pd.DataFrame:
    """The frame, with the ids of its rows for its index."""
    other = "agent" if role == "event" else "event"
    names = [str(column) for column in frame.columns]
    if named is None and _name_reports(names):
        raise InputError("the reports have columns of agent, event and label, so they are not wide; leave out reading=")
    found = [name for name in names if (name == str(named) if named else _name_reports([name, other, "label"]))]
    if len(found) == 1:
        return frame.set_index(frame.columns[names.index(found[0])])
    if found or (named is not None and named not in frame.index.names):
        raise InputError(f"the reports do not have one column of {role}s; name it with columns={{'{role}': NAME}}")
    has_own_index = not isinstance(frame.index, pd.RangeIndex) or frame.index.name is not None
    if not has_own_index and frame.shape[1] > 1:
        first, most_labels = frame.iloc[:, 0], frame.iloc[:, 1:].nunique().max()
        if first.is_unique and len(first) > most_labels + 1:
            raise InputError(
                f"the column {names[0]!r} looks like ids; if it is, pass columns={{'{role}': {names[0]!r}}}, "
                "or else name the index"
            )
    return frame


def long_table(value: Any, by_agent: bool, columns: Mapping[str, str]) -> pd.DataFrame:
    """Reports, from a frame with a label or a gap in every cell."""
    of_rows, of_columns = ("agent", "event") if by_agent else ("event", "agent")
    if extra := set(columns) - {of_rows}:
        raise InputError(f"a wide table takes only its {of_rows} in columns=, and no {min(extra)}; drop other columns")
    frame = _row_ids(as_frame(value, "reports"), of_rows, columns.get(of_rows))
    height, width = frame.shape
    labels = [frame.iloc[:, place] for place in range(width)]
    # The reports go row by row, so that the first of them show all columns to the judge of readings.
    rows, places = np.divmod(np.arange(height * width), max(width, 1))
    table = pd.DataFrame(
        {
            of_rows: frame.index.to_flat_index().take(rows),
            of_columns: frame.columns.to_flat_index().take(places),
            "label": pd.concat(labels).take(places * height + rows).reset_index(drop=True) if labels else [],
        }
    )
    return table[table["label"].notna()]
