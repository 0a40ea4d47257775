"""Columns that keep the books, and so are no inputs: ids, dates, comments and the like."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from mfbo_uq.io.importing.dataset import Dataset
from mfbo_uq.io.sheets.reading import FREE_TEXT
from mfbo_uq.study.cells import as_number

_THING = (
    r"(run|sample|exp|expt|experiment|trial|test|entry|row|record|specimen|case|job|measurement"
    r"|obs|rep|replicate|serial|versuch)"
)
_STAGE = (  # Or, if it does not count up, an amount.
    r"(iter|iteration|round|repeat|batch|seq|sequence|order|counter|generation|block|session)"
)
_VESSEL = r"(plate|well|vial|tube|tray|rack|lane|slot|platte)"
_ID = re.compile(
    r"(.* )?(id|uuid|barcode)|id .*|#|no|nr|n°|№|idx|unnamed( \d+)*|(row |level )?index|s no"
    r"|(lab ?)?(notebook|eln)( .*)?|page"
    rf"|({_THING}|{_STAGE}|{_VESSEL}|lot) (no|nr|num|number|name|code|label|index|order|#)"
)
_COUNTER = re.compile(rf"{_THING}|lot|name|number")
_BLOCK = re.compile(r"(plate|batch|block|lot)( (id|no|nr|num|number|name|code|barcode|#))?")
_DATE = re.compile(
    r"(.* )?(date|datum|fecha|datetime|timestamp|time stamp)( (time|of .*|\w+ed|\(.*))?"
)
_PERSON = re.compile(r"operator|analyst|technician|author|user|initials|\w+ed by")
_OF_A_RESULT = r"(mean|std|sd|stdev|sem|se|var|variance|err|error|uncertainty|lower|upper|pred)"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY, _YEAR = r"([0-2]?\d|3[01])", r"(19|20)\d\d"
_DATED = re.compile(
    rf"({_YEAR}[-/.]{_DAY}[-/.]{_DAY}|{_DAY}[-/.]{_DAY}[-/.]{_YEAR}|{_DAY}[ -]{_MONTH}[ -]\d\d+"
    rf"|{_MONTH} {_DAY},? {_YEAR}|{_DAY}[/.]{_DAY}[/.][23]\d"
    rf"|{_YEAR}(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01]))([ T].*)?",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?( ?[AP]M)?")
ROWS_TO_TELL = 8
MOSTLY_BLANK = "mostly blank"
ANOTHER_RESULT = "it is empty where the results are, so it is a result too"


def words(name: str) -> str:
    """A header as lower-case words: SampleID, sample_id and Sample-Id. are alike."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?=#)|[_.:/-]", " ", name)
    return " ".join(spaced.casefold().split())


def why_no_input(table: Dataset, column: str) -> str:
    """What a column holds, if it is plainly no input; otherwise nothing."""
    values, is_numeric = table.filled(column).tolist(), table.is_numeric(column)
    if not values:
        return "empty"
    if reason := _bookkeeping(column, values, table.outcomes, column == table.frame.columns[0]):
        return reason
    empty = table.lacks([column]) if is_numeric else table.frame[column].isna().to_numpy()
    # A single open row shows little, unless a status says why it is open.
    is_telling = table.open.sum() > (not table.columns("status")) and not table.open.all()
    if is_numeric and is_telling and empty[table.open].all():
        return ANOTHER_RESULT
    if 2 * empty.sum() > len(empty):
        return MOSTLY_BLANK
    if not is_numeric and len(set(values)) >= ROWS_TO_TELL and not table.repeats(column):
        return "no value repeats"
    return ""


def is_block(table: Dataset, column: str) -> bool:
    """Whether a column names the plates or batches that several runs share.

    A plate may also be a material or a thickness, and a batch an amount, such as 32 or 64.
    """
    values = table.filled(column).tolist()
    if not (header := _BLOCK.fullmatch(words(column))) or len(set(values)) == len(values):
        return False
    if header[2]:
        return True
    if not table.is_numeric(column):
        return all(re.fullmatch(r".*\d.*|(.*[ _-])?[A-Z]+", str(value)) for value in values)
    numbers = sorted({as_number(value) or 0 for value in values})
    is_count = all(b - a == 1 for a, b in pairwise(numbers)) and numbers[0] <= 1
    is_id = header[1] in ("plate", "lot") or is_count or why_no_input(table, column) == "an id"
    return is_id and not any(number % 1 for number in numbers)


def _bookkeeping(name: str, values: Sequence[Any], results: Sequence[str], first: bool) -> str:
    header, numbers = words(name), [as_number(value) for value in values]
    whole = [int(n) for n in numbers if n is not None and abs(n) < 1e18 and n == int(n)]
    is_text, is_whole = all(n is None for n in numbers), len(whole) == len(values)
    steps = {b - a for a, b in pairwise(whole)} if is_whole else {None}
    never_repeats = len(set(values)) == len(values) and (is_text or is_whole)
    # "Ligand ID" that recurs names a level, and "ID" with fractions is an inner diameter.
    is_level = not never_repeats and header.endswith(" id") and not _COUNTER.match(header)
    if _ID.fullmatch(header) and name != "NO" and not is_level and (is_whole or None in numbers):
        return "an id"
    is_counter = _COUNTER.fullmatch(header)
    if (is_counter and never_repeats) or (
        steps <= {0, 1} and (is_counter or re.fullmatch(_STAGE, header))
    ):
        return "an id"
    is_coded = is_whole or (all(re.fullmatch(r".*\d|[A-Z]", str(v)) for v in values) and is_text)
    if is_coded and re.fullmatch(rf"{_VESSEL}( (pos|position|row|col|column))?", header):
        return "a plate or a place on it"
    if first and steps == {1} and whole[0] in (0, 1) and len(whole) >= ROWS_TO_TELL:
        return "it counts the rows"
    if _DATE.fullmatch(header) or 2 * sum(bool(_DATED.fullmatch(str(v))) for v in values) > len(
        values
    ):
        return "a date"
    if header == "time" and never_repeats and all(_CLOCK.fullmatch(str(v)) for v in values):
        return "a time of day"
    is_wordy = FREE_TEXT.search(header) or _PERSON.fullmatch(header) or header == "why"
    if FREE_TEXT.fullmatch(header) or (is_wordy and None in numbers):
        return "a remark"
    if header == "priority":
        return "the order of work"
    if any(re.fullmatch(rf"{re.escape(words(y))} \(?{_OF_A_RESULT}\)?", header) for y in results):
        return "it describes a result"
    return ""
