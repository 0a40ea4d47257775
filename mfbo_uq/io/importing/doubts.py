"""Plain signs that a column may not be an input. `init` then asks, and does not guess."""

import re
import shlex
from collections.abc import Collection, Iterator, Sequence
from itertools import takewhile

import pandas as pd

from mfbo_uq.errors import InputError
from mfbo_uq.io.importing.dataset import Dataset
from mfbo_uq.io.importing.inference import Inferred
from mfbo_uq.io.importing.labels import MOSTLY_BLANK, ROWS_TO_TELL, words
from mfbo_uq.study import fold
from mfbo_uq.study.cells import as_number, listing
from mfbo_uq.study.specs import Categorical

_RESULT = re.compile(
    r"\b(purity|yield|conversion|selectivity|ee|measured|observed|result|response|score|accuracy)\b"
)
_REPLICATE = re.compile(r"\W*(rep|replicate|repeat|run|trial)?\W*\d*\W*$")
_WELL = re.compile(r"[A-P]\d\d?")


def refuse_doubts(data: Dataset, found: Inferred, stated: Collection[str]) -> None:
    """Stop, with an --inputs flag to edit, if a column that is not `stated` is in doubt."""
    inputs, results = list(found.inputs), data.columns(*data.outcomes)
    early = list(takewhile(lambda name: name not in results, data.frame.columns))
    is_split = any(name in early for name in inputs)
    doubts = {}
    for name in (name for name in inputs if name not in stated and len(inputs) > 1):
        if is_split and name not in early:
            doubts[name] = "stands after a result, while other inputs stand before it"
        elif sign := _sign(name, data):
            doubts[name] = sign
    categories = [name for name in inputs if isinstance(found.inputs[name], Categorical)]
    doubts |= _namesakes(data, [name for name in inputs if name not in doubts], categories, stated)
    for name, reason in found.labels.items():
        if reason == MOSTLY_BLANK and name in early and data.is_numeric(name):
            doubts[name] = "is mostly blank. If it is an input, fill it in, with 0 for none"
    if doubts:
        flag = _flag([name for name in inputs if name not in doubts] or inputs)
        lines = "".join(f"\n  {name!r} {reason}." for name, reason in doubts.items())
        raise InputError(
            f"{data.file}: it is not clear which columns you set.{lines}\nAdd this flag, edited "
            f"to name all that you set. Any other column is kept as a label.\n  {flag}"
        )


def _sign(name: str, data: Dataset) -> str:
    """What a column's own header or values suggest."""
    stem = _REPLICATE.sub("", words(re.sub(r"[()\[\]@]", " ", name)))
    for outcome in data.outcomes:
        for source in data.sources:
            if stem in (words(f"{source} {outcome}"), words(f"{outcome} {source}")):
                return f"may hold a source's results. If so, name it '{source}:{outcome}'"
        if stem and stem == _REPLICATE.sub("", words(outcome)):
            return f"is named like a replicate of {outcome!r}"
    if _RESULT.search(words(name)):
        return "is named like a result. --objective or --limit makes it one"
    values = data.filled(name)
    if values.nunique() < ROWS_TO_TELL:
        return ""
    if (values.map(as_number).astype(float).diff()[1:] == 1).all():
        return "counts up from row to row"
    is_plate = all(_WELL.fullmatch(str(v)) for v in values) and len({v[0] for v in values}) > 1
    return "looks like the wells of a plate" * is_plate


def _namesakes(
    data: Dataset, inputs: Sequence[str], categories: Sequence[str], stated: Collection[str]
) -> Iterator[tuple[str, str]]:
    """Categories whose repeated values match those of other inputs one to one.

    A compound's name and its formula do, and so do a recipe's name and its amounts.
    """
    table = pd.DataFrame({name: data.frame[name].map(fold) for name in inputs})
    for name in reversed([n for n in inputs if n in categories and n not in stated]):
        count, fixed = table[name].nunique(), table.groupby(name).nunique().max() == 1
        others = [other for other in fixed.index[fixed] if table[other].nunique() > 1]
        # Two levels match two numbers too easily by chance.
        is_telling = count > 2 or any(other in categories for other in others)
        repeats = len(table) - count > 1 and data.repeats(name)
        if others and is_telling and repeats and len(table[others].drop_duplicates()) == count:
            yield name, f"matches {listing(others, 5)} one to one, so it cannot be set separately"
            table = table.drop(columns=name)


def _flag(names: Sequence[str]) -> str:
    """A name with a comma needs a flag of its own."""
    groups = [",".join(n for n in names if "," not in n), *(n for n in names if "," in n)]
    return " ".join(f"--inputs {shlex.quote(group)}" for group in groups if group)
