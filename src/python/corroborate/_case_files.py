"""The explanations of an agent and of a bloc."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import pyarrow as pa

from corroborate._outputs import convert
from corroborate._values import TEXT, Kinds

COUNT = pa.int64()
# The columns of each list in an explanation.
SCHEMAS: Mapping[str, Mapping[str, Any]] = {
    "events": {
        "event": TEXT,
        "label": TEXT,
        "votes": COUNT,
        "side_reports": COUNT,
        "others_label": TEXT,
        "others_votes": COUNT,
        "others_alike": COUNT,
        "others_reports": COUNT,
        "inferred": TEXT,
        "is_evidence": pa.bool_(),
        "first_time": TEXT,
        "last_time": TEXT,
    },
    "members": {
        "agent": TEXT,
        "flagged": pa.bool_(),
        "evidence": pa.float64(),
        "reports": COUNT,
        "links": COUNT,
        "links_in_bloc": COUNT,
        "searches": COUNT,
        "searches_agreeing": COUNT,
        "first_report": TEXT,
    },
}


@dataclass(frozen=True, repr=False)
class AgentExplanation:
    """An agent's record, and why it is flagged or not. It prints as `corroborate explain --agent` does.

    The fields are the keys that the command writes with `--json`.
    """

    agent: Any
    flagged: bool
    evidence: float
    reports: int
    reports_agreeing: int
    reports_discounted: int
    reliability: float
    links: int
    links_in_bloc: int
    first_report: str | None
    last_report: str | None
    bloc: dict[str, Any] | None = field(hash=False)
    """Its bloc's row of `Fit.blocs`, if it is in one."""
    searches: int
    searches_agreeing: int
    events: Any = field(compare=False)
    """A table of the events on which it has opposed everyone else, with the votes of both sides."""
    _text: str

    def __repr__(self) -> str:
        return self._text


@dataclass(frozen=True, repr=False)
class BlocExplanation:
    """A bloc, how it was found, and what is held against it. It prints as `corroborate explain --bloc` does.

    The fields are the keys that the command writes with `--json`.
    """

    bloc: str
    flagged: bool
    isolated: bool
    found_by: str
    agents: int
    agents_flagged: int
    reports: int
    concert: float
    events_swayed: int
    links_inside: int
    links_outside: int
    private_events: int
    private_reports: int
    first_reports: dict[str, str] | None = field(hash=False)
    members: Any = field(compare=False)
    """A table of its members, with the strongest evidence first."""
    events: Any = field(compare=False)
    """A table of the events on which it has opposed everyone else, with the votes of both sides."""
    _text: str

    def __repr__(self) -> str:
        return self._text


CaseFile = TypeVar("CaseFile", AgentExplanation, BlocExplanation)


def case_file(kind: type[CaseFile], native: tuple[str, str], kinds: Kinds, library: str, **given: Any) -> CaseFile:
    """Builds an explanation from its JSON and its text. `given` has fields in the caller's own types."""
    record, text = native
    found = json.loads(record) | given | {"_text": text}
    for name in SCHEMAS.keys() & found.keys():
        batch = pa.RecordBatch.from_pylist(found[name], pa.schema(SCHEMAS[name].items()))
        found[name] = convert([batch], kinds, library)
    return kind(**{one.name: found[one.name] for one in fields(kind)})
