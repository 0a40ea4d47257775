"""One column's values as a parameter."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from mfbo_uq.errors import DataWarning, InputError, RowError
from mfbo_uq.io.tables.rows import looks_numeric, spreadsheet_error
from mfbo_uq.study import cells
from mfbo_uq.study.specs import (
    Categorical,
    Descriptors,
    Discrete,
    Fidelity,
    Integer,
    Parameter,
    Real,
    fold,
)

_NAMES_FROM = 8  # From this many rows, text that never repeats names things, not levels.
_ELEMENTS = (
    "A[cglmrstu]|B[aeikr]?|C[adeflmorsu]?|Dy|E[rsu]|F[emr]?|G[ade]|H[efgo]?|I[nr]?|Kr?|L[aiu]"
    "|M[gno]|N[abdeiop]?|Os?|P[abdmortu]?|R[abehnu]|S[bceimnr]?|T[abcehilm]|U|V|W|Xe|Yb?|Z[nr]"
)
_FORMULA = re.compile(rf"(({_ELEMENTS})\d*)+")


class Entry(NamedTuple):
    file: str
    row: int
    source: str
    value: Any

    def error(self, column: str, problem: str) -> InputError:
        return RowError(f"{self.file}: Row {self.row}", column, problem)


def is_numeric(values: Sequence[Any]) -> bool:
    """Most of the distinct values are numbers, so the others are slips and not levels."""
    distinct = {str(value): value for value in values if not cells.is_missing(value)}.values()
    return 2 * sum(map(_is_number, distinct)) > len(distinct)


def _is_number(value: Any) -> bool:
    has_leading_zero = isinstance(value, str) and re.fullmatch(r"0\d+", value)
    return not has_leading_zero and looks_numeric(value)


def parameter(
    column: str, entries: Sequence[Entry], hint: Mapping[str, Any], may_be_label: bool
) -> Parameter | str:
    """The parameter, or why the column is none. `entries` are the cells that are not blank."""
    if "levels" in hint:
        return Categorical(column, hint["levels"])
    values = [entry.value for entry in entries]
    if not hint.get("categorical") and (hint or is_numeric(values)):
        return _numeric(column, entries, hint)
    if not entries:
        return "empty"
    repeats = Counter((entry.file, entry.source, fold(entry.value)) for entry in entries)
    longest = max(Counter((entry.file, entry.source) for entry in entries).values())
    if may_be_label and not hint and longest >= _NAMES_FROM and max(repeats.values()) == 1:
        return "no value repeats"
    _refuse_errors(column, entries)
    spelt = Counter(unicodedata.normalize("NFC", str(value).strip()) for value in values)
    texts = [text for text, _ in spelt.most_common()]
    if not hint and len(with_units := [v for v in values if getattr(v, "unit", "")]) > 1:
        _warn(
            f"Column {column!r} was made a category, since its units differ or are missing "
            f"({cells.listing(texts, 4)}). If it is a quantity, write all of it in "
            f"{with_units[0].unit}."
        )
    return Categorical(column, sorted(texts if hint else _levels(column, texts)))


def _levels(column: str, texts: Sequence[str]) -> list[str]:
    """One level for spellings that differ by case, unless they are different compounds."""
    alike: dict[str, list[str]] = {}
    for text in texts:
        alike.setdefault(fold(text), []).append(text)
    levels = []
    for spellings in alike.values():
        differ = len({re.sub(r"[^A-Za-z]", "", text) for text in spellings}) > 1
        are_compounds = differ and all(map(_FORMULA.fullmatch, spellings))
        levels += spellings if are_compounds else spellings[:1]
        if differ:
            fate = (
                "different levels. If they are one, give --levels or spell them alike"
                if are_compounds
                else "one level. --categorical keeps them apart"
            )
            _warn(f"Column {column!r}: {' and '.join(spellings)} were taken as {fate}.")
    return levels


def _refuse_errors(column: str, entries: Sequence[Entry]) -> None:
    for entry in entries:
        if problem := spreadsheet_error(entry.value):
            raise entry.error(column, f"{problem}. If the column is no input, give --ignore")


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)


def _numeric(column: str, entries: Sequence[Entry], hint: Mapping[str, Any]) -> Parameter | str:
    _refuse_errors(column, entries)
    values, log = [], hint.get("log", False)
    for entry in entries:
        try:
            values.append(cells.number(entry.value))
        except InputError as error:
            problem = f"{error}. If the column holds categories, use --categorical"
            raise entry.error(column, problem) from None
    if "discrete" in hint:
        listed = hint["discrete"] or sorted(set(values))
        return Discrete(column, [v if v % 1 else int(v) for v in listed], log=log)
    seen = [*values, *([hint["fidelity"]] if "fidelity" in hint else [])]
    low, high = hint.get("ranges") or (min(seen, default=0), max(seen, default=0))
    if low == high and "ranges" not in hint:
        if "fidelity" in hint:
            raise InputError(f"The knob {column!r} never varies in the table. Give its --range.")
        return "it never varies"
    if not hint and set(values) == {0, 1}:
        return Integer(column, 0, 1)
    step = hint.get("steps")
    # Any other range of one, such as 1 to 2, that was only ever run at its ends is a continuum.
    is_whole = not any(v % 1 for v in (*seen, low, high, step or 0)) and high - low > 1
    is_whole = is_whole and bool(values) and not hint.get("real")
    if "fidelity" in hint:
        if step:
            raise InputError(f"The knob {column!r} cannot have a step.")
        target, sources = hint["fidelity"], hint.get("fidelity_sources")
        return Fidelity(
            column, low, high, target=target, log=log, integer=is_whole, sources=sources
        )
    if "fidelity_sources" in hint:
        raise InputError(f"{column!r} has --fidelity-sources, so it needs --fidelity too.")
    if is_whole:
        return Integer(column, low, high, log=log, step=int(step) if step is not None else 1)
    if step is not None and step > 0 and "ranges" not in hint:
        # Steps count from the low end, and people mean multiples of the step.
        low, high = (float(f"{n * step:.15g}") for n in _steps_around(low, high, step, log))
    return Real(column, low, high, log=log, step=step)


def _steps_around(low: float, high: float, step: float, log: bool) -> tuple[float, float]:
    first, last = round(low / step, 9) // 1, -(round(-high / step, 9) // 1)
    return max(first, 1) if log else first, last


def describe(p: Parameter) -> str:
    if isinstance(p, Categorical):
        return f"categorical, {len(p.levels)} levels: {cells.listing(p.levels)}"
    if isinstance(p, Descriptors):
        return f"descriptors, {len(p.columns):,} columns from {p.columns[0]} to {p.columns[-1]}"
    scale = ", log scale" * p.log
    if isinstance(p, Discrete):
        return f"one of {cells.listing(f'{value:g}' for value in p.values)}{scale}"
    span = f"{p.low:g} to {p.high:g}{scale}"
    if isinstance(p, Fidelity):
        of = f" of {cells.listing(p.sources)}" if p.sources else ""
        return f"{'whole-numbered ' * p.integer}fidelity knob{of}, {span}, target {p.target:g}"
    is_whole = isinstance(p, Integer)
    if is_whole and (p.low, p.high) == (0, 1):
        return "a switch, 0 or 1"
    steps = f", in steps of {p.step:g}" if p.step and (p.step != 1 or not is_whole) else ""
    return f"{'integer' if is_whole else 'real'}, {span}{steps}"
