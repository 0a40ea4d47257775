"""The labels of blocks, such as plates or days."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import count

from mfbo_uq.study import cells
from mfbo_uq.study.runs import Run
from mfbo_uq.study.specs import Level, fold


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
