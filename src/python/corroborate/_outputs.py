"""From native tables to the caller's kind of table."""

import contextlib
from typing import Any

import pandas as pd
import pyarrow as pa

from corroborate._values import TEXT, UNFIT, Kind, Kinds, plain

# What each column of text holds, unless it is a name of ours.
ROLES = {"agent": "agent", "event": "event", "id": "id"} | dict.fromkeys(
    ["label", "truth", "rival", "line", "gold", "before", "after", "others_label", "inferred"], "label"
)


def _for_pandas(column: Any, kind: Kind) -> Any:
    if kind.objects:
        codes, texts = pd.factorize(column.to_pandas())
        return pd.Series([*kind.values(list(texts)), None], dtype=object).take(codes).reset_index(drop=True)
    values = kind.restore(column)
    # NumPy's integers and booleans have no gaps.
    if values.null_count and (pa.types.is_integer(values.type) or pa.types.is_boolean(values.type)):
        name = str(values.type).replace("uint", "UInt").replace("int", "Int").replace("bool", "boolean")
        return values.to_pandas(types_mapper=lambda _: pd.api.types.pandas_dtype(name))
    series = values.to_pandas()
    if (
        kind.categories is None
        and values.type == kind.arrow
        and isinstance(kind.native, pd.api.extensions.ExtensionDtype)
    ):
        with contextlib.suppress(*UNFIT):
            return series.astype(kind.native)
    return series


def _for_arrow(column: Any, kind: Kind) -> Any:
    values = kind.restore(column)
    if isinstance(kind.native, pa.DataType) and plain(kind.native) == plain(values.type):
        with contextlib.suppress(*UNFIT):
            return values.cast(kind.native)
    return values


def _for_polars(column: Any, kind: Kind) -> Any:
    import polars as pl

    series = pl.Series(kind.restore(column))
    if isinstance(kind.native, pl.Enum):
        with contextlib.suppress(pl.exceptions.PolarsError):
            return series.cast(pl.String).cast(kind.native)
    return series


def convert(batches: list[Any], kinds: Kinds, library: str) -> Any:
    table = pa.Table.from_batches(batches)
    restore = {"pandas": _for_pandas, "polars": _for_polars, "arrow": _for_arrow}[library]
    columns = {
        name: restore(column, kinds.get(ROLES.get(name, ""), Kind())) if column.type == TEXT else column
        for name, column in zip(table.column_names, table.columns, strict=True)
    }
    if library == "polars":
        import polars as pl

        return pl.DataFrame({name: pl.Series(name, column) for name, column in columns.items()})
    if library == "arrow":
        return pa.table(columns)
    return pd.DataFrame(
        {name: one if isinstance(one, pd.Series) else one.to_pandas() for name, one in columns.items()}, copy=False
    )
