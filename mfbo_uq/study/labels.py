"""When two labels are one: after a spreadsheet has saved them, and as the names of blocks."""

import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import count

from mfbo_uq.study import cells
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import Level, fold

_ORDERS = ("%d %m", "%m %d", "%d %b", "%b %d", "%d %B", "%B %d")
_FORMATS = ("%Y %m %d", *(f"{order} {year}" for order in _ORDERS for year in ("%Y", "%y")))
_DAY_ZERO = datetime(1899, 12, 30)  # Spreadsheets count days from here.


def same_label(a: Level, b: Level) -> bool:
    if a == b:
        return True
    x, y = cells.as_number(a), cells.as_number(b)
    if x is not None and y is not None:
        has_fraction = x % 1 or y % 1  # Whole numbers may be serial numbers.
        return x == y or bool(has_fraction and (cells.same_number(x, y) or cells.same_number(y, x)))
    one, other = (fold(label).removeprefix("'").removesuffix(" 00:00:00") for label in (a, b))
    first, second = _dates(one), _dates(other)
    # Written alike, 3/4/25 is not 4/3/25. Written unlike, either order of day and month may hold.
    if re.sub(r"\d+", "0", one) == re.sub(r"\d+", "0", other):
        return one == other or bool(first.items() & second.items())
    return bool({*first.values()} & {*second.values()})


@lru_cache(maxsize=2**16)
def _dates(text: str) -> dict[str, datetime]:
    """The dates that a text could mean, by format."""
    if re.fullmatch(r"\d{5}(\.0)?", text):
        return {"": _DAY_ZERO + timedelta(float(text))}
    words, found = re.split(r"[-/., ]+", text), {}
    for form in _FORMATS if len(words) == 3 else ():
        with suppress(ValueError):
            found[form] = datetime.strptime(" ".join(words), form)
    return found


def _key(label: Level) -> Hashable:
    number = cells.as_number(label)
    return fold(label) if number is None else number


def with_blocks(columns: Sequence[str], runs: Sequence[Run]) -> list[Run]:
    """Each block keeps its first spelling, so that 2, 2.0 and "2" are one. n/a is no block."""
    runs = list(runs)
    for name in columns:
        first: dict[Hashable, Level] = {}
        labels = dict.fromkeys(run.labels[name] for run in runs if name in run.labels)
        spelt = {v: first.setdefault(_key(v), v) for v in labels if not cells.is_missing(v)}
        for i, run in enumerate(runs):
            if (label := run.labels.get(name)) not in spelt and label is not None:
                runs[i] = replace(run, labels={k: v for k, v in run.labels.items() if k != name})
            elif label is not None and spelt[label] != label:
                runs[i] = replace(run, labels={**run.labels, name: spelt[label]})
    return runs


def new_label(column: str, runs: Sequence[Run]) -> str:
    """A label that no run has yet, such as plate-4 after three plates."""
    used = set(map(_key, {run.labels[column] for run in runs if column in run.labels}))
    labels = (f"{column}-{number}" for number in count(len(used) + 1))
    return next(label for label in labels if _key(label) not in used)
