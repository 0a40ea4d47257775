"""A campaign as a document of plain values: the file's formats, and the TOML specification."""

import json
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, Discriminator, Field, Tag, ValidationError

from mfbo_uq.errors import InputError
from mfbo_uq.io.store import entries, packing
from mfbo_uq.study import Candidate, Definition, Design, Level, Pool, Run, Study
from mfbo_uq.study.chains import check_chains
from mfbo_uq.study.objectives import read_objectives

FORMAT = 4  # Each format only adds keys, so an older file opens with their defaults.
_ONE, _MANY = "(one)", "(many)"  # The two forms that runs and candidates come in.


class NewerFormatError(InputError):
    """The file was written by a later release."""


class _Strict(BaseModel):
    model_config = packing.Strict.model_config


class WarmStart(_Strict):
    """A fit's result, with a digest of its data and the row count at the last fresh starts."""

    data: str
    fresh_at: int
    values: dict[str, list[float]]


Memory = dict[str, WarmStart]


class _Candidate(_Strict):
    source: str | None = None
    design: dict[str, Level | None]
    labels: dict[str, Level] = {}


class _Run(_Strict):
    run_id: int
    source: str
    status: Literal["pending", "completed", "failed", "cancelled", "excluded"]
    origin: Literal["outside", "start", "search"]
    cost: float = Field(ge=0)
    design: dict[str, Level | None]
    outcomes: dict[str, float] = {}
    censored: dict[str, Literal["<", ">"]] = {}
    errors: dict[str, Annotated[float, Field(ge=0)]] = {}
    labels: dict[str, Level] = {}
    note: str = ""
    batch: int | None = None
    continues: int | None = None
    curve: dict[str, list[Annotated[list[int | float], Field(min_length=2, max_length=2)]]] = {}


_Runs = Annotated[
    Annotated[_Run, Tag(_ONE)] | Annotated[packing.KnownValues, Tag(_MANY)],
    Discriminator(lambda item: _MANY if isinstance(item, dict) and "candidates" in item else _ONE),
]
_Candidates = Annotated[
    Annotated[list[_Candidate] | None, Tag(_ONE)] | Annotated[packing.PackedPool, Tag(_MANY)],
    Discriminator(lambda item: _MANY if isinstance(item, dict) else _ONE),
]


class Settings(_Strict):
    parameters: list[dict[str, Any]]
    sources: list[dict[str, Any]]
    target_source: str
    objective: Any
    direction: Any
    thresholds: dict[str, float] | None = None
    constraints: list[dict[str, Any]] = []
    outcomes: list[dict[str, Any]] = []
    top: int | None = None
    id: str | None = None
    blocks: list[str] = []
    budget: float | None = None
    method: str = "robust"
    seed: int | None = None

    def arguments(self) -> dict[str, Any]:
        """What `Campaign` takes, but for the candidates."""
        built = {
            f"{what}s": [entries.build(item, what) for item in getattr(self, f"{what}s")]
            for what in entries.KINDS
        }
        given = {name: getattr(self, name) for name in Settings.model_fields}
        return given | built | {"direction": entries.build_direction(self.direction)}

    def definition(self, **history: Any) -> Definition:
        given = self.arguments()
        shared = ("parameters", "sources", "target_source", "constraints", "top", "id", "blocks")
        goals = read_objectives(self.objective, given["direction"], self.thresholds)
        same = {name: given[name] for name in shared}
        return Definition(objectives=goals, declared=given["outcomes"], **same, **history)


class Specification(Settings):
    """`candidates` and `data` name tables, relative to the specification."""

    candidates: str | None = None
    data: str | None = None


class _Unit(_Strict):
    unit: str
    scale: Annotated[float, Field(gt=0)]


class Document(Settings):
    format: int
    retired: dict[str, list[Level]] = {}
    priced_from: dict[str, int] = {}
    inferred: list[str] = []
    units: dict[str, _Unit] = {}
    runs: list[_Runs]
    candidates: _Candidates
    warm_starts: Memory = {}

    def study(self) -> Study:
        definition = self.definition(
            retired={name: tuple(levels) for name, levels in self.retired.items()},
            priced_from=self.priced_from,
            inferred=self.inferred,
            units={name: (entry.unit, entry.scale) for name, entry in self.units.items()},
        )
        pool = self._pool(definition)
        return Study(definition, pool, tuple(self._runs(definition, pool)))

    def _pool(self, definition: Definition) -> Pool | None:
        if isinstance(self.candidates, packing.PackedPool):
            return self.candidates.pool(definition)
        if self.candidates is None:
            return None
        found = [
            Candidate(c.source, _design(c, definition, None), c.labels) for c in self.candidates
        ]
        packing.check_blanks(definition, found)
        return Pool(definition, found)

    def _runs(self, definition: Definition, pool: Pool | None) -> list[Run]:
        runs: list[Run] = []
        for entry in self.runs:
            if entry.run_id != len(runs) + 1:
                raise InputError(f"run {len(runs) + 1} is missing or out of order")
            if isinstance(entry, packing.KnownValues):
                runs += entry.runs(pool)
                continue
            curve = {k: tuple(sorted((s, v) for s, v in pairs)) for k, pairs in entry.curve.items()}
            read: dict[str, Any] = {"design": _design(entry, definition, pool), "curve": curve}
            runs.append(Run(**dict(entry) | read))
            is_bare = entry.status == "completed" and definition.objective not in entry.outcomes
            if is_bare and self.format == 1:
                raise InputError(f"run {len(runs)} is completed but has no {definition.objective}")
            if not {*entry.censored, *entry.errors} <= entry.outcomes.keys():
                raise InputError(f"run {len(runs)} has a bound or an error without its result")
        packing.check_blanks(definition, runs)
        check_chains(definition, runs)
        return runs


def _design(entry: _Run | _Candidate, definition: Definition, pool: Pool | None) -> Design:
    sources = (None, *definition.source_names)
    if entry.design.keys() != set(definition.names) or entry.source not in sources:
        raise InputError(
            f"{entry.design} at {entry.source!r} does not fit the parameters and sources"
        )
    matrices = {} if pool is None else pool.descriptors
    return tuple(
        packing.read_value(p, entry.design[p.name], matrices) for p in definition.parameters
    )


Model = TypeVar("Model", bound=BaseModel)


def validated(kind: type[Model], content: object) -> Model:
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]
        path = [str(step) for step in first["loc"] if step not in (_ONE, _MANY)]
        raise InputError(f"{'.'.join(path)}: {first['msg']}") from None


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


def document(study: Study, memory: Memory, **settings: Any) -> dict[str, Any]:
    """The campaign in the newest format."""
    definition, pool, goals = study.definition, study.pool, study.definition.objectives

    def line(run: Run) -> dict[str, Any]:
        values = {name: getattr(run, name) for name in Run.__dataclass_fields__}
        return _filled(values | {"design": dict(zip(definition.names, run.design, strict=True))})

    directions = [g.direction if g.match is None else {"match": g.match} for g in goals]
    optional = {
        "thresholds": {g.name: g.threshold for g in goals if g.threshold is not None},
        "outcomes": [entries.entry(outcome) for outcome in definition.declared],
        **{name: getattr(definition, name) for name in ("top", "id", "retired", "priced_from")},
        "blocks": list(definition.blocks),
        "inferred": list(definition.inferred),
        "units": {name: {"unit": u, "scale": s} for name, (u, s) in definition.units.items()},
    }
    listed = study.runs if pool is None else packing.packed_runs(study.runs, pool)
    return {
        "format": FORMAT,
        "objective": definition.objective_names if len(goals) > 1 else goals[0].name,
        "direction": directions if len(goals) > 1 else directions[0],
        "target_source": definition.target_source,
        **settings,
        **_filled(optional),
        "parameters": [entries.entry(p) for p in definition.parameters],
        "sources": [entries.entry(source) for source in definition.sources],
        "constraints": [entries.entry(c) for c in definition.constraints],
        "runs": [line(item) if isinstance(item, Run) else item for item in listed],
        "candidates": pool and packing.columns_of(pool),
        "warm_starts": {name: warm.model_dump() for name, warm in memory.items()},
    }


def _filled(entry: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entry.items() if value not in (None, "", {}, [])}
