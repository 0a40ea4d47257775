"""One row of a user's table, as typed values."""

import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field

from mfbo_uq.errors import DataWarning, RowError
from mfbo_uq.study import cells
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.specs import Categorical, Curve, Design, Fidelity, Level, Numeric, Parameter


@dataclass(slots=True)
class Line:
    """Where a row stands in its table, for messages.

    Attributes:
        columns: The campaign's names of the row's columns, blank ones too.
        headers: For a result from a column that is named after a source, the real headers.
    """

    place: str
    columns: Collection[str]
    headers: Mapping[str, str] | None = None

    def error(self, column: str, problem: object) -> RowError:
        return RowError(self.place, (self.headers or {}).get(column, column), str(problem))

    def missing(self, column: str) -> RowError:
        found = cells.listing(self.columns)
        return self.error(column, f"the column is missing. Add it; the columns found are {found}")

    def blank(self, column: str, cure: str) -> RowError:
        return self.error(column, cure) if column in self.columns else self.missing(column)


@dataclass(slots=True, kw_only=True)
class Row(Line):
    """None stands for what the row does not say.

    Attributes:
        inputs: By the parameter's place in a design, the values that are filled in.
        labels: Any other columns, and the candidate's id.
        curve: By outcome, the readings before this one, if the row is the end of a curve.
        is_alone: Whether it was told as one dict, and so is no part of a sheet.
        doubts: What to warn of, once the whole table has been accepted.
    """

    source: str | None
    inputs: Mapping[int, Level]
    labels: Mapping[str, Level]
    run_id: int | None = None
    status: str | None = None
    outcomes: Mapping[str, float] = field(default_factory=dict)
    censored: Mapping[str, str] = field(default_factory=dict)
    errors: Mapping[str, float] = field(default_factory=dict)
    cost: float | None = None
    note: str = ""
    continues: int | None = None
    curve: Mapping[str, Curve] | None = None
    is_alone: bool = False
    doubts: list[str] = field(default_factory=list)

    def design(self, definition: Definition, base: Design | None = None) -> Design:
        """The row's inputs over those of `base`, and blank where a `when` is false."""
        values = [
            self.inputs.get(i, v) for i, v in enumerate(base or [None] * len(definition.names))
        ]
        while None in values:  # A value that is filled in may make another input apply.
            absent = definition.absent(tuple(values), self.source)
            i = next((i for i, v in enumerate(values) if v is None and i not in absent), None)
            if i is None:
                break
            values[i] = self._implied(definition.parameters[i], definition)
        return definition.blanked(tuple(values))

    def _implied(self, p: Parameter, definition: Definition) -> Level:
        """A knob that is left out is at its target, and a blank among ingredients is zero."""
        if isinstance(p, Fidelity):
            return p.target
        others = (name for names in definition.ingredients if p.name in names for name in names)
        is_unused = p.name in self.columns and any(
            definition.names.index(name) in self.inputs for name in others
        )
        if is_unused and isinstance(p, Numeric) and p.snap(0) == 0:
            return cells.parameter_value(p, 0)
        raise self.blank(p.name, _why_needed(p, definition))

    def ending(self, definition: Definition) -> str | None:
        """The status that the row states, or that its results imply."""
        has_result = any(name in self.outcomes for name in definition.deciding)
        return "completed" if has_result and self.status in (None, "pending") else self.status


def _why_needed(p: Parameter, definition: Definition) -> str:
    if p.when is not None:
        return f"it is blank, but applies when {p.when}. Fill it in"
    if others := [source.name for source in definition.sources if p.name in source.ignores]:
        return f"it is blank, as only {cells.listing(others)} allows. Fill it in"
    wanted = f"one of {cells.listing(p.levels)}" if isinstance(p, Categorical) else "a number"
    return (
        f"it is blank. Fill in {wanted}. If it does not apply here, the campaign needs when= or "
        "ignores= (--when, --source-ignores)"
    )


def warn_of_doubts(rows: Iterable[Row], *, stacklevel: int) -> None:
    """One warning for each kind of doubt."""
    places: dict[str, list[str]] = {}
    for row in rows:
        for doubt in row.doubts:
            places.setdefault(doubt, []).append(row.place)
    for doubt, (first, *others) in places.items():
        more = f" and {len(others)} more" if others else ""
        warnings.warn(f"{first}{more}: {doubt}.", DataWarning, stacklevel=stacklevel + 1)
