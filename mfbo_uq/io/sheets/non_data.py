"""Rows under the header that are not data: units, totals, and remarks such as a footer."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from mfbo_uq.errors import InputError
from mfbo_uq.io.sheets.grids import Row
from mfbo_uq.io.sheets.numbers import UNIT, reading
from mfbo_uq.io.tables.rows import looks_numeric
from mfbo_uq.study import fold
from mfbo_uq.study.cells import is_blank, is_missing, is_rounding

Statistic = Callable[[Any], Any]
_TOTAL = re.compile(
    r"(\w+ )?((sub-?)?total[es]?|totaal|(zwischen|gesamt)?summe|gesamt|somme|suma|итого|всего"
    r"|合计|总计|合計|합계)( \w+| ?\(.*\))?"
)
_STATISTICS: dict[str, tuple[Statistic, ...]] = {
    r"sums?( \w+)?|σ": (np.sum,),
    r"(\w+ )?(mean|average|avg)s?( \w+| ?\(.*\))?": (np.mean,),
    "mittelwert|durchschnitt|moyenne|media|promedio|gemiddelde|среднее|平均值?": (np.mean,),
    "overall|all|summary": (np.sum, np.mean),
    "median": (np.median,),
    "min|minimum": (np.min,),
    "max|maximum": (np.max,),
    r"sd|st(an)?d(ard)?\.? ?(dev(iation)?)?|stdev": (np.std, partial(np.std, ddof=1)),
    "count|n": (len,),
}
_SUBTOTAL = ("subtotal", "sub-total", "zwischen")
_SUMMARY = re.compile("|".join([_TOTAL.pattern, *_STATISTICS]))
_NO_UNIT = re.compile(r"[-\u2013\u2014/]+|[(\[].*[)\]]|a\.? ?u\.?|units?:?", re.IGNORECASE)
_RULE = re.compile(r":?[-=_]{3,}:?")
_SAMPLE = 200  # rows
UNITS = "units"
COMMENT = "a comment"  # Marked as such by its writer, so it needs no warning.


class Body:
    """The rows under a header, by number, cut to the named columns."""

    def __init__(self, rows: Mapping[int, Row], words: Collection[str]) -> None:
        self.rows, self.words = rows, words
        self.width = len(next(iter(rows.values()), ()))
        sample = list(rows.values())[:: len(rows) // _SAMPLE + 1]
        self.numeric = [_is_numeric(column) for column in zip(*sample, strict=True)]
        self.textual = [i for i, numeric in enumerate(self.numeric) if not numeric]

    def non_data(self, *, is_factors: bool = False) -> dict[int, str]:
        """What each row that is not data is."""
        found = {number: COMMENT for number, row in self.rows.items() if self._is_comment(row)}
        numbers = [number for number in self.rows if number not in found]
        if numbers and self._is_units(self.rows[numbers[0]]):
            found[numbers[0]] = UNITS
        if is_factors:  # A lone text is the end of the longest list, unless it stands apart.
            apart = [n for n in numbers[1:][-1:] if n - 1 not in self.rows]
            return found | {n: "a remark" for n in apart if self._is_remark(n, is_trailing=True)}
        is_trailing = True
        for number in reversed([number for number in numbers if number not in found]):
            if self._is_remark(number, is_trailing):
                found[number] = "a remark"
            elif number not in self._keywords:
                is_trailing = False
        data = [n for n in numbers if n not in found and n not in self._keywords]
        for number, (column, word) in self._keywords.items():
            if number not in found and self._is_summary(number, column, word, data):
                found[number] = "a summary of the rows above"
            elif number not in found and _TOTAL.fullmatch(word) and data and number > data[-1]:
                raise InputError(
                    f"row {number} says {word!r} but does not add up. If it is no run, delete it. "
                    "If it is one, rename it"
                )
        if data and self._is_unlabelled_total(data[-1], data[:-1]):
            found[data[-1]] = "a summary of the rows above"
        return dict(sorted(found.items()))

    @cached_property
    def _keywords(self) -> dict[int, tuple[int, str]]:
        """The rows with a word such as Total, and its column. One that recurs is a level."""
        found = {}
        for number, row in self.rows.items():
            for i in [_first(row), *self.textual[:3]]:
                word = fold(row[i]).rstrip(":. ") if isinstance(row[i], str) else ""
                if word and word not in self.words and _SUMMARY.fullmatch(word):
                    found[number] = i, word
                    break
        counts = Counter(found.values())
        return {
            number: (i, word)
            for number, (i, word) in found.items()
            if counts[i, word] == 1
            or word.startswith(_SUBTOTAL)
            or (self.numeric[i] and _TOTAL.fullmatch(word))
        }

    def _is_units(self, row: Row) -> bool:
        filled = {i: str(cell).strip() for i, cell in enumerate(row) if not is_blank(cell)}
        over_numbers = [text for i, text in filled.items() if self.numeric[i]]
        if len(self.rows) < 2 or not over_numbers or any(_is_number(row[i]) for i in filled):
            return False
        if all(UNIT.fullmatch(text) or _NO_UNIT.fullmatch(text) for text in filled.values()):
            # Element symbols and dashes also make a run that has no result.
            return len(over_numbers) == len(filled) or not any(
                text in (other[i] for other in list(self.rows.values())[1:])
                or not (_NO_UNIT.fullmatch(text) or any(map(UNIT.fullmatch, over_numbers)))
                for i, text in filled.items()
                if not self.numeric[i]
            )
        # Units that are spelt out, or unknown here, show by standing over every column of numbers.
        words = {text for text in over_numbers if text[0].isalpha() and not is_missing(text)}
        are_words = len(words) > 1 and len(over_numbers) == sum(self.numeric)
        return are_words or (len(over_numbers) > 1 and any(map(UNIT.fullmatch, over_numbers)))

    def _is_remark(self, number: int, is_trailing: bool) -> bool:
        row = self.rows[number]
        first = _first(row)
        if _is_number(row[first]) or is_missing(row[first]) or fold(row[first]) in self.words:
            return False
        text = str(row[first]).strip()
        is_alone = self.width > 1 and all(map(is_blank, row[first + 1 :]))
        if is_alone and first == 0 and self.numeric[0] and not text[0].isdigit():
            return True
        if not is_trailing or self.width < 2:
            return False
        if text[0].isdigit():  # "12 rows exported" is a sentence, and "12 mM" a run left open.
            return is_alone and self.numeric[first] and len(text.split()) > 2
        is_apart = number - 1 not in self.rows and len(self.rows) > 1
        has_gap = any(map(is_blank, row))
        if text.endswith(":") or (is_alone and " " in text and (is_apart or self.width > 2)):
            return has_gap or self.numeric[first]
        is_wordy = self.numeric[first] and not any(map(_is_number, row))
        return is_wordy and (is_apart or (first == 0 and (has_gap or " " in text)))

    def _is_comment(self, row: Row) -> bool:
        if not isinstance(row[0], str) or fold(row[0]) in self.words:
            return False
        is_error = looks_numeric(row[0].rstrip("#"))  # A line of ##### is only a rule.
        if row[0].startswith("#") and self.width > 1 and not is_error:
            return all(map(is_blank, row[1:])) or (
                row[0].startswith("# ") and not any(map(_is_number, row))
            )
        return row[0].startswith("```") or all(_RULE.fullmatch(str(cell).strip()) for cell in row)

    def _is_summary(self, number: int, column: int, word: str, data: Sequence[int]) -> bool:
        above, is_total = [n for n in data if n < number], _TOTAL.fullmatch(word)
        is_out_of_place = self.numeric[column] and (is_total or len(above) == len(data))
        if is_out_of_place or word.startswith(_SUBTOTAL):
            return True
        if not is_total:
            statistics = next(s for name, s in _STATISTICS.items() if re.fullmatch(name, word))
            agreed = list(self._agreements(number, above, statistics, least=2))
            return bool(agreed) and all(agreed)
        sums = self._agreements(number, above, (np.sum, np.mean), least=2)
        return bool(above) and (self._lacks_name(number, above) or any(sums))

    def _lacks_name(self, number: int, above: Sequence[int]) -> bool:
        """Whether a row leaves a column of text blank that every row above it fills."""
        return any(
            is_blank(self.rows[number][i]) and not any(is_blank(self.rows[n][i]) for n in above)
            for i in self.textual
        )

    def _is_unlabelled_total(self, number: int, above: Sequence[int]) -> bool:
        row, count = self.rows[number], 0
        if not all(is_blank(row[i]) for i in self.textual):
            return False
        # A centre point is a row of means too, but it has its name and its settings.
        is_nameless = is_blank(row[0]) or self._lacks_name(number, above)
        statistics = (np.sum, np.mean) if is_nameless else (np.sum,)
        for agrees in self._agreements(number, above, statistics, least=2 if is_nameless else 4):
            if not agrees:
                return False
            count += 1
        return count > 1 or (count == 1 and is_blank(row[0]) and len(above) >= 4)

    def _agreements(
        self, number: int, above: Sequence[int], statistics: Sequence[Statistic], *, least: int
    ) -> Iterator[bool]:
        """For each number in a row, whether it is a statistic of at least `least` above it."""
        for i, cell in enumerate(self.rows[number]):
            if self.numeric[i] and (stated := reading(cell).values):
                column = [reading(self.rows[n][i]).values for n in above]
                yield any(
                    _shows(value, statistic, [values[mark] for values in column if mark in values])
                    for mark, value in stated.items()
                    if sum(bool(values.get(mark)) for values in column) >= least
                    for statistic in statistics
                )


def _shows(stated: float, statistic: Statistic, values: Sequence[float]) -> bool:
    with np.errstate(all="ignore"):
        exact = float(statistic(np.array(values, dtype=float)))
    is_finite = math.isfinite(stated) and math.isfinite(exact)
    return is_finite and (math.isclose(stated, exact, rel_tol=1e-3) or is_rounding(stated, exact))


def _first(row: Row) -> int:
    return next((i for i, cell in enumerate(row) if not is_blank(cell)), 0)


def _is_number(cell: Any) -> bool:
    return bool(looks_numeric(cell) or reading(cell).values)


def _is_numeric(column: Sequence[Any]) -> bool:
    counts = Counter(cell for cell in column if not is_missing(cell))
    numbers = sum(count for cell, count in counts.items() if _is_number(cell))
    if not numbers or numbers == counts.total():
        return numbers > 0
    # In a short table, totals and units could outvote the numbers.
    others = sum(n for cell, n in counts.items() if n == 1 and _may_be_non_data(str(cell).strip()))
    return 2 * numbers >= counts.total() - others


def _may_be_non_data(text: str) -> bool:
    return bool(_SUMMARY.fullmatch(fold(text)) or UNIT.fullmatch(text) or _NO_UNIT.fullmatch(text))
