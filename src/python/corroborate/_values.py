"""Ids and labels on their way in and out. The engine knows them as text, and they come back with their own types."""

import contextlib
import json
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from corroborate import _times
from corroborate._errors import InputError

TEXT = _times.TEXT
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


def cells(values: Any, times_as_files: bool = True) -> Any:
    """As the native side takes them: whole numbers, or else text."""
    if times_as_files and (pa.types.is_timestamp(values.type) or pa.types.is_time(values.type)):
        return _times.spell(values)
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
    # A model of format 2 has its times in Arrow's spelling, which its updates must keep.
    times_as_files: bool = True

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
                values = _times.parse(texts, self.arrow)
                # 007 is not the id 7, but a file's 1.0 and True are the labels 1.0 and True.
                is_loose = pa.types.is_floating(self.arrow) or pa.types.is_boolean(self.arrow)
                is_exact = cells(values, self.times_as_files).cast(TEXT).cast(texts.type).equals(texts)
                if is_exact or (is_loose and len(pc.unique(values)) == len(pc.unique(texts))):
                    return values
        return texts

    def values(self, texts: list[str | None]) -> list[Any]:
        if self.objects:
            return [self.objects.get(text, text) if text else None for text in texts]
        return list(self.restore(pa.array(texts, TEXT)).to_pylist())

    def text(self, value: Any) -> str:
        with contextlib.suppress(InputError):
            return str(take(pd.Series([value]), "", like=self)[0].cast(TEXT)[0].as_py())
        return str(value)

    def conform(self, values: Any, name: str) -> Any:
        """Values of a later column, in this type wherever Python holds the two equal but their texts differ."""
        is_number = (pa.types.is_integer, pa.types.is_floating)
        if pa.types.is_boolean(values.type) and any(test(self.arrow) for test in is_number):
            return values.cast(pa.int64())
        if pa.types.is_boolean(self.arrow) and any(test(values.type) for test in is_number):
            numbers = cells(values)
            if not set(pc.unique(numbers).to_pylist()) <= {0, 1, None}:
                raise InputError(f"the column {name!r} has numbers other than 0 and 1, where the reports have booleans")
            return numbers.cast(pa.int64()).cast(self.arrow)
        if pa.types.is_duration(self.arrow) and pa.types.is_duration(values.type):
            return values.cast(self.arrow)
        return values


def _of_objects(column: Any, name: str, like: Kind) -> tuple[Any, Kind]:
    """For a column of mixed types, tuples or the like. Only its distinct values are looked at one by one."""
    try:
        codes, distinct = pd.factorize(column)
        known = {value: text for text, value in like.objects.items()}
        objects = {known.get(value, str(value)): value for value in distinct}
        texts = pa.array(list(objects), TEXT)
    except UNFIT as error:
        cause = "text that UTF-8 cannot hold" if isinstance(error, UnicodeError) else error
        raise InputError(f"the column {name!r} holds values that cannot be ids or labels: {cause}") from None
    if len(objects) < len(distinct):
        raise InputError(
            f"the column {name!r} holds values that are written alike, such as 1 and '1'; give it one type"
        )
    return texts.take(pa.array(codes, mask=codes < 0)), Kind(objects=objects)


def take(column: Any, name: str, native: Any = None, like: Kind | None = None) -> tuple[Any, Kind]:
    """The cells and the kind of a column of pandas or of Arrow. They are to match an earlier column `like` it."""
    like = like or Kind()
    if like.objects:
        return _of_objects(column if isinstance(column, pd.Series) else column.to_pandas(), name, like)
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
        return cells(like.conform(values, name), like.times_as_files), kind
    except InputError:
        raise
    except UNFIT as error:
        if isinstance(column, pd.Series):
            return _of_objects(column, name, like)
        raise InputError(f"the column {name!r} holds {column.type}, which cannot be ids or labels: {error}") from None


Kinds = dict[str, Kind]


def to_note(kinds: Kinds) -> str:
    """What a saved model keeps of them. docs/storage.md has the form."""

    def record(kind: Kind) -> dict[str, Any]:
        categories = None if kind.categories is None else kind.categories.to_pylist()
        return {
            "type": str(kind.arrow),
            "categories": categories,
            "ordered": kind.is_ordered,
            "times_as_files": kind.times_as_files,
        }

    return json.dumps({"python": 1, "kinds": {role: record(kind) for role, kind in kinds.items()}})


def from_note(note: str) -> Kinds:
    """A note of another program, and a type without a plain name, leave text."""
    kinds: Kinds = {}
    with contextlib.suppress(ValueError, KeyError, TypeError):
        found = json.loads(note)
        for role, record in found["kinds"].items() if found["python"] == 1 else ():
            categories = None if record["categories"] is None else pa.array(record["categories"], TEXT)
            with contextlib.suppress(ValueError):
                kind = Kind(_times.type_named(record["type"]), categories, record["ordered"])
                kinds[role] = replace(kind, times_as_files=record.get("times_as_files", False))
    return kinds
