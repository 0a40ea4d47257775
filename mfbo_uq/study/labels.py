"""Whether two labels are one, after a spreadsheet has saved them in its own way."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from functools import lru_cache

from mfbo_uq.study import cells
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
