"""A campaign as a document of plain values: format 1 of the file, and the TOML specification."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from mfbo_uq.errors import InputError
from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.pool import Candidate, Pool
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import (
    Categorical,
    Design,
    Integer,
    Level,
    LinearConstraint,
    OutcomeConstraint,
    Real,
    Source,
)

FORMAT = 1
_PARAMETERS = {"real": Real, "integer": Integer, "categorical": Categorical}
_CONSTRAINTS = {"linear": LinearConstraint, "outcome": OutcomeConstraint}


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class WarmStart(_Strict):
    """A fit's result, with a digest of its data and the row count at the last fresh starts."""

    data: str
    fresh_at: int
    values: dict[str, list[float]]


Memory = dict[str, WarmStart]


class _Candidate(_Strict):
    source: str | None = None
    design: dict[str, Level]
    labels: dict[str, Level] = {}


class _Run(_Strict):
    run_id: int
    source: str
    status: Literal["pending", "completed", "failed", "cancelled"]
    origin: Literal["outside", "start", "search"]
    cost: float = Field(ge=0)
    design: dict[str, Level]
    outcomes: dict[str, float] = {}
    labels: dict[str, Level] = {}
    note: str = ""


class Settings(_Strict):
    parameters: list[dict[str, Any]]
    sources: list[dict[str, Any]]
    target_source: str
    objective: str
    direction: str
    constraints: list[dict[str, Any]] = []
    budget: float | None = None
    method: str = "robust"
    seed: int | None = None

    def arguments(self) -> dict[str, Any]:
        """What `Campaign` takes, but for the candidates."""
        return {name: getattr(self, name) for name in Settings.model_fields} | {
            "parameters": [_build(item, _PARAMETERS, "parameter") for item in self.parameters],
            "sources": [
                _build({**item, "type": "source"}, {"source": Source}, "source")
                for item in self.sources
            ],
            "constraints": [_build(item, _CONSTRAINTS, "constraint") for item in self.constraints],
        }


class Specification(Settings):
    """`candidates` and `data` name tables, relative to the specification."""

    candidates: str | None = None
    data: str | None = None


class Document(Settings):
    format: int
    runs: list[_Run]
    candidates: list[_Candidate] | None
    warm_starts: Memory = {}

    def pool(self, definition: Definition) -> Pool | None:
        if self.candidates is None:
            return None
        return Pool(
            definition,
            [Candidate(c.source, _design(c, definition), c.labels) for c in self.candidates],
        )

    def ledger(self, definition: Definition) -> list[Run]:
        for number, run in enumerate(self.runs, start=1):
            if run.run_id != number:
                raise InputError(f"run {number} is missing or out of order")
            if run.status == "completed" and definition.objective not in run.outcomes:
                raise InputError(f"run {number} is completed but has no {definition.objective}")
        return [Run(**{**dict(run), "design": _design(run, definition)}) for run in self.runs]


def _design(entry: _Run | _Candidate, definition: Definition) -> Design:
    if entry.design.keys() != set(definition.names) or entry.source not in (
        None,
        *definition.source_names,
    ):
        raise InputError(
            f"{entry.design} at {entry.source!r} does not fit the parameters and sources"
        )
    return tuple(cells.parameter_value(p, entry.design[p.name]) for p in definition.parameters)


def _build(entry: dict[str, Any], kinds: dict[str, Any], what: str) -> Any:
    fields = dict(entry)
    implied = (
        "categorical" if "levels" in fields else "linear" if "coefficients" in fields else None
    )
    kind = fields.pop("type", implied or ("real" if what == "parameter" else "outcome"))
    if not isinstance(kind, str) or kind not in kinds:
        raise InputError(f"Unknown type of {what} {kind!r}. Choose from {', '.join(kinds)}.")
    try:
        return kinds[kind](**fields)
    except TypeError as error:
        problem = (
            str(error).partition("() ")[2].replace("positional ", "").replace("argument", "field")
        )
        raise InputError(f"The {what} {fields.get('name', fields)!r}: {problem}.") from None


Model = TypeVar("Model", bound=BaseModel)


def validated(kind: type[Model], content: object) -> Model:
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from None


def parse(content: bytes) -> Document:
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid JSON ({error})") from None
    found = document.get("format") if isinstance(document, dict) else None
    if type(found) is not int or found < 1:
        raise InputError("it has no format number")
    if found > FORMAT:
        raise NewerFormatError(f"it has format {found}, and this mfbo_uq reads up to {FORMAT}")
    return validated(Document, document)


class NewerFormatError(InputError):
    """The file was written by a later release."""


def document(
    definition: Definition, pool: Pool | None, runs: Sequence[Run], memory: Memory, **settings: Any
) -> dict[str, Any]:
    types = {cls: kind for kind, cls in (_PARAMETERS | _CONSTRAINTS).items()}

    def named(design: Design) -> dict[str, Level]:
        return dict(zip(definition.names, design, strict=True))

    def filled(entry: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in entry.items() if value not in (None, "", {})}

    return {
        "format": FORMAT,
        "objective": definition.objective,
        "direction": definition.direction,
        "target_source": definition.target_source,
        **settings,
        "parameters": [{"type": types[type(p)], **asdict(p)} for p in definition.parameters],
        "sources": [asdict(source) for source in definition.sources],
        "constraints": [{"type": types[type(c)], **asdict(c)} for c in definition.constraints],
        "runs": [filled({**vars(run), "design": named(run.design)}) for run in runs],
        "candidates": pool
        and [filled({**c._asdict(), "design": named(c.design)}) for c in pool.candidates],
        "warm_starts": {name: warm.model_dump() for name, warm in memory.items()},
    }
