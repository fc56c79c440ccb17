"""Times and durations as text. They are spelled as the readers of files spell them, so that the two match."""

import re
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

TEXT = pa.large_string()


def spell(values: Any) -> Any:
    """In UTC and without a zone, with 0, 3, 6 or 9 digits of a second, and a midnight as its date alone."""
    if pa.types.is_timestamp(values.type):
        values = values.cast(pa.timestamp(values.type.unit))
    texts = values.cast(TEXT)
    for pattern, replacement in ((r"(\.(?:\d{3})*?)(?:000)+$", r"\1"), (r"\.$", ""), (" 00:00:00$", "")):
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def parse(texts: Any, kind: Any) -> Any:
    """Values of any type from their text, also where Arrow has no cast for it."""
    if pa.types.is_duration(kind):
        return texts.cast(pa.int64()).cast(kind)
    if pa.types.is_time(kind):
        dated = pc.replace_substring_regex(texts, "^(.+)$", r"1970-01-01 \1")
        return dated.cast(pa.timestamp(kind.unit)).cast(kind)
    if pa.types.is_timestamp(kind) and not pc.any(pc.match_substring_regex(texts, r"(Z|[+-]\d{4})$")).as_py():
        return texts.cast(pa.timestamp(kind.unit)).cast(kind)
    return texts.cast(kind)


def type_named(name: str) -> Any:
    """As `pyarrow.type_for_alias`, which knows no zones."""
    zoned = re.fullmatch(r"timestamp\[(\w+), tz=(.+)\]", name)
    return pa.timestamp(*zoned.groups()) if zoned else pa.type_for_alias(name)
