"""Inputs whose values suggest that nobody sets them: counters, results and computed columns."""

import re
import shlex
import warnings
from collections.abc import Collection, Iterator, Mapping
from itertools import dropwhile

import numpy as np
import pandas as pd
from scipy import special

from mfbo_uq.errors import DataWarning
from mfbo_uq.io.importing.blends import keep_sums
from mfbo_uq.io.importing.dataset import Dataset, Observed
from mfbo_uq.io.importing.labels import words
from mfbo_uq.study.cells import as_number, listing

_LEAST_ROWS = 8
_MOST_COLUMNS = 60  # For the checks that compare every column with every other.
_EXACT = 0.01  # Of a column's spread: what rounding may leave of an exact formula.
_CHANCE = 1e-4  # Many columns are tested, and a clean table should get no warning.
_RESULT = re.compile(
    r"\b(purity|yield|conversion|selectivity|ee|measured|observed|result|response|score|accuracy)\b"
)
_REPLICATE = re.compile(r"\W*(rep|replicate|repeat|run|trial)?\W*\d*\W*$")
_DAYS, _SECONDS = (36_526, 54_789), (946e6, 2524e6)  # 2000 to 2050, as spreadsheets and Unix count.


def warn_of_suspects(
    table: Dataset, inputs: Mapping[str, object], stated: Collection[str], *, is_pool: bool
) -> None:
    """Such columns stay inputs, as their values alone prove nothing."""
    inputs = {name: p for name, p in inputs.items() if name in table.inputs}
    results = table.columns(*table.outcomes)
    numeric = [*results, *(name for name, p in inputs.items() if isinstance(p, Observed))]
    frame = table.frame.assign(**{n: table.frame[n].map(as_number).astype(float) for n in numeric})
    late = list(dropwhile(lambda name: name not in results, frame.columns))
    late = late if inputs.keys() - late else []
    suspects = _suspects(frame[list(inputs)], frame[results], after_results=late, is_pool=is_pool)
    sums = [] if is_pool else keep_sums(table, inputs, ())[1]
    for name, reason in suspects.items():
        if name not in stated and not any(name in total.coefficients for total in sums):
            keep = "--range" if name in numeric else "--categorical"
            warnings.warn(
                f"{table.file}: Column {name!r} {reason}. As an input, you would be asked to set "
                f"it. --ignore {shlex.quote(name)} leaves it out, and {keep} confirms it.",
                DataWarning,
                stacklevel=2,
            )


def _suspects(
    inputs: pd.DataFrame, results: pd.DataFrame, *, after_results: Collection[str], is_pool: bool
) -> dict[str, str]:
    """What each suspect column looks like. Numeric columns are floats, and categories are not."""
    if len(inputs) < _LEAST_ROWS or inputs.shape[1] < 2:
        return {}
    found = {str(name): why for name in inputs if (why := _counts(str(name), inputs))}
    if is_pool:  # Nobody sets a candidate's columns, so they may well be computed or measured.
        return found
    found |= dict(_computed(inputs.drop(columns=list(found)).dropna()))
    for outcome, values in results.items():
        known = inputs.drop(columns=list(found))[values.abs() < 1e100].dropna()
        found |= dict(_measured(known, values[known.index], str(outcome), after_results))
    return found


def _counts(name: str, inputs: pd.DataFrame) -> str:
    column = inputs[name].dropna()
    if column.dtype != float:
        wells = [re.fullmatch(r"([A-P])0?\d\d?", str(value)) for value in set(column)]
        rows = {well[1] for well in wells if well}
        is_grid = all(wells) and {"A", "B"} <= rows and len(wells) >= 3 * len(rows)
        return "looks like the wells of a plate" * is_grid
    values, steps = column.to_numpy(), np.diff(column)
    levels, sizes = np.unique(values, return_counts=True)
    if len(values) < _LEAST_ROWS or len(levels) < 3:
        return ""
    is_dated = any(low < levels[0] and levels[-1] < high for low, high in (_DAYS, _SECONDS))
    if is_dated and (steps >= 0).all() and levels[-1] < 1.05 * levels[0] and (levels % 10).any():
        return "looks like a date"
    if (levels % 1).any():
        return ""
    is_consecutive = (np.diff(levels) == 1).all()
    if len(levels) == len(values):
        is_counter = (steps > 0).all() and np.median(steps) == 1
        return "looks like a counter" * bool(is_counter or (is_consecutive and len(values) >= 12))
    # The first and the last of several rounds or plates are often of another size.
    in_blocks = (steps >= 0).all() and np.ptp(sizes[len(sizes) > 3 : -1]) == 0
    in_cycles = len(levels) >= 6 and np.isin(steps, [1, 1 - len(levels)]).all()
    if is_consecutive and levels[0] in (0, 1) and (in_blocks or in_cycles):
        # A factorial design has the same pattern, but tries the same settings at every level.
        others = inputs.drop(columns=name).drop_duplicates()
        if len(others) * len(levels) != len(inputs.drop_duplicates()):
            return "looks like the number of a plate, a well or a round"
    return ""


def _computed(inputs: pd.DataFrame) -> Iterator[tuple[str, str]]:
    """Columns that follow from earlier ones: as a sum, a product of powers, or by look-up."""
    numbers = inputs.select_dtypes(float).drop_duplicates()
    numbers = numbers.loc[:, numbers.nunique() > 1]
    positive = numbers.loc[:, (numbers > 0).all()]
    for table in (numbers, positive.apply(np.log)):
        if not table.empty:
            # R's diagonal is what least squares on the earlier columns leaves of each column.
            r = np.asarray(np.linalg.qr(_standardised(table.to_numpy()), mode="r"))
            for j in np.flatnonzero(np.abs(np.diag(r))[: max(len(table) - 5, 0)] < _EXACT).tolist():
                weights = np.linalg.lstsq(r[:j, :j], r[:j, j], rcond=_EXACT)[0]
                terms = listing(table.columns[:j][np.abs(weights) > _EXACT], 5)
                yield table.columns[j], f"looks computed from {terms}"
    if inputs.shape[1] > _MOST_COLUMNS or len(inputs) < _LEAST_ROWS:
        return
    sizes, ranks = inputs.nunique(), inputs.select_dtypes(float).rank()
    for name in numbers:
        for other in inputs.columns[: list(inputs).index(name)]:
            if sizes[other] < 3:
                continue
            if 3 * sizes[other] <= len(inputs):
                follows = len(inputs[[other, name]].drop_duplicates()) == sizes[other]
            else:
                follows = other in ranks and abs(ranks[other].corr(ranks[name])) > 1 - 1e-9
            if follows:
                yield str(name), f"looks computed from {other}"
                break


def _measured(
    inputs: pd.DataFrame, result: "pd.Series[float]", outcome: str, after_results: Collection[str]
) -> Iterator[tuple[str, str]]:
    """A setting may explain a result, but only another result is explained by the settings."""
    if len(inputs) < _LEAST_ROWS or result.nunique() < 2 or inputs.shape[1] < 2:
        return
    numbers = inputs.select_dtypes(float)
    varied = numbers.loc[:, 2 * numbers.nunique() > len(numbers)]
    stem = _REPLICATE.sub("", words(outcome))
    for label, likeness in varied.corrwith(result).abs().sort_values(ascending=False).items():
        name, column = str(label), inputs[str(label)]
        is_late, is_namesake = name in after_results, _REPLICATE.sub("", words(name)) == stem
        is_close = likeness > 0.8 and (column - result).abs().mean() < 0.5 * result.std()
        if likeness > 0.5 and (is_namesake or is_close):
            yield name, f"looks like a replicate of {outcome!r}"
        elif (is_late and (likeness > 0.8 or _RESULT.search(words(name)))) or (
            (is_late or likeness > 0.8) and _is_explained(column, inputs.drop(columns=name))
        ):
            yield name, "looks like another result (--objective or --limit makes it one)"
        else:
            continue
        inputs = inputs.drop(columns=name)


def _is_explained(column: "pd.Series[float]", others: pd.DataFrame) -> bool:
    """Whether the others, and their squares, explain most of a column by more than chance."""
    if not 0 < others.shape[1] <= _MOST_COLUMNS:
        return False
    linear = _standardised(pd.get_dummies(others).to_numpy(dtype=float))
    y = _standardised(column.to_numpy())
    for x in (linear, _standardised(np.c_[linear, linear**2])):
        weights, _, rank, _ = np.linalg.lstsq(x, y, rcond=1e-8)
        left, free = float(((y - x @ weights) ** 2).sum()), len(y) - rank - 1
        # This is the p-value of the regression's F test.
        if rank and free > 2 and left < 0.3 and special.betainc(free / 2, rank / 2, left) < _CHANCE:
            return True
    return False


def _standardised(x: np.ndarray) -> np.ndarray:
    """Columns of mean zero and length one."""
    centred = x - x.mean(axis=0)
    return centred / np.maximum(
        np.linalg.norm(centred, axis=0), 1e-12 * np.abs(x).max(axis=0) + 1e-300
    )
