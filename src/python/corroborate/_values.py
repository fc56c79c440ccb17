"""Ids and labels on their way in and out. The engine knows them as text, and they come back with their own types."""

import contextlib
import json
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from corroborate._errors import InputError

TEXT = pa.large_string()
NOTHING = pa.scalar(None, TEXT)
UNFIT = (pa.ArrowException, OverflowError, TypeError, ValueError)


def whole(column: Any) -> Any:
    """One array, with the values in place of a dictionary's codes."""
    if pa.types.is_dictionary(column.type):
        chunks = column.chunks if isinstance(column, pa.ChunkedArray) else [column]
        return whole(
            pa.chunked_array([whole(chunk.dictionary).take(chunk.indices) for chunk in chunks], plain(column.type))
        )
    column = column.cast(plain(column.type))
    if isinstance(column, pa.ChunkedArray):
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column


def plain(kind: Any) -> Any:
    """The type in which values of some type are handled here."""
    if pa.types.is_dictionary(kind):
        return plain(kind.value_type)
    return TEXT if pa.types.is_string(kind) or pa.types.is_string_view(kind) else kind


def cells(values: Any) -> Any:
    """As the native side takes them: whole numbers, or else text."""
    if pa.types.is_floating(values.type):
        values = pc.if_else(pc.is_nan(values.cast(pa.float64())), pa.scalar(None, values.type), values)
    # A column of integers with gaps holds floats, and its ids must match those of one without.
    if pa.types.is_integer(values.type) or pa.types.is_floating(values.type):
        with contextlib.suppress(*UNFIT):
            return values.cast(pa.int64())
    return values.cast(TEXT)


@dataclass(frozen=True)
class Kind:
    """The type of the agents, of the events or of the labels."""

    arrow: Any = TEXT
    # As text, in their order.
    categories: Any = None
    is_ordered: bool = False
    # The type in the caller's own library.
    native: Any = None
    # Values that Arrow cannot hold, by their text.
    objects: dict[str, Any] = field(default_factory=dict)

    def joined(self, other: "Kind") -> "Kind":
        """The first column of a kind decides its type."""
        return replace(self, objects=other.objects | self.objects) if other.objects else self

    def restore(self, texts: Any) -> Any:
        """If any text is not what a value of this type would be, all stay text."""
        texts = pc.if_else(pc.equal(texts, ""), NOTHING, texts)
        if self.categories is None:
            return self._typed(texts)
        texts = whole(texts)
        others = pc.unique(texts.filter(pc.invert(pc.is_in(texts, self.categories))))
        categories = pa.concat_arrays([self.categories, others])
        return pa.DictionaryArray.from_arrays(
            pc.index_in(texts, categories), self._typed(categories), ordered=self.is_ordered
        )

    def _typed(self, texts: Any) -> Any:
        if self.arrow != TEXT:
            with contextlib.suppress(*UNFIT):
                values = texts.cast(self.arrow)
                # 007 is not the id 7, but a file's 1.0 and True are the labels 1.0 and True.
                is_loose = pa.types.is_floating(self.arrow) or pa.types.is_boolean(self.arrow)
                if values.cast(TEXT).equals(texts) or (is_loose and len(pc.unique(values)) == len(pc.unique(texts))):
                    return values
        return texts

    def values(self, texts: list[str | None]) -> list[Any]:
        if self.objects:
            return [self.objects.get(text, text) if text else None for text in texts]
        return list(self.restore(pa.array(texts, TEXT)).to_pylist())

    def text(self, value: Any) -> str:
        with contextlib.suppress(*UNFIT):
            if self.objects.get(str(value), NOTHING) != value:
                return str(cells(pa.array([value], self.arrow if self.arrow != TEXT else None)).cast(TEXT)[0].as_py())
        return str(value)


def _of_objects(column: Any, name: str) -> tuple[Any, Kind]:
    """For a column of mixed types, tuples or the like. Only its distinct values are looked at one by one."""
    try:
        codes, distinct = pd.factorize(column)
    except TypeError as error:
        raise InputError(f"the column {name!r} holds values that cannot be ids or labels: {error}") from None
    objects = {str(value): value for value in distinct}
    if len(objects) < len(distinct):
        raise InputError(
            f"the column {name!r} holds values that are written alike, such as 1 and '1'; give it one type"
        )
    return pa.array(list(objects), TEXT).take(pa.array(codes, mask=codes < 0)), Kind(objects=objects)


def take(column: Any, name: str, native: Any = None) -> tuple[Any, Kind]:
    """The cells and the kind of a column of pandas or of Arrow."""
    try:
        array = pa.array(column, from_pandas=True) if isinstance(column, pd.Series) else column
        if isinstance(array.type, pa.BaseExtensionType):
            raise TypeError("it has no plain text")
        values = whole(array)
        kind = Kind(TEXT if pa.types.is_null(values.type) else values.type, native=native)
        if pa.types.is_dictionary(array.type):
            chunks = array.chunks if isinstance(array, pa.ChunkedArray) else [array]
            listed = whole(pa.chunked_array([whole(chunk.dictionary) for chunk in chunks], values.type))
            kind = replace(
                kind, categories=pc.unique(cells(listed).cast(TEXT)).drop_null(), is_ordered=array.type.ordered
            )
        return cells(values), kind
    except UNFIT as error:
        if isinstance(column, pd.Series):
            return _of_objects(column, name)
        raise InputError(f"the column {name!r} holds {column.type}, which cannot be ids or labels: {error}") from None


Kinds = dict[str, Kind]


def to_note(kinds: Kinds) -> str:
    """What a saved model keeps of them. docs/storage.md has the form."""

    def record(kind: Kind) -> dict[str, Any]:
        categories = None if kind.categories is None else kind.categories.to_pylist()
        return {"type": str(kind.arrow), "categories": categories, "ordered": kind.is_ordered}

    return json.dumps({"python": 1, "kinds": {role: record(kind) for role, kind in kinds.items()}})


def from_note(note: str) -> Kinds:
    """A note of another program, and a type without a plain name, leave text."""
    kinds: Kinds = {}
    with contextlib.suppress(ValueError, KeyError, TypeError):
        found = json.loads(note)
        for role, record in found["kinds"].items() if found["python"] == 1 else ():
            categories = None if record["categories"] is None else pa.array(record["categories"], TEXT)
            with contextlib.suppress(ValueError):
                kinds[role] = Kind(pa.type_for_alias(record["type"]), categories, record["ordered"])
    return kinds
