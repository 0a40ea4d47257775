"""A campaign in a notebook. It shows facts only, so displaying one never fits a model."""

from collections.abc import Sequence
from html import escape

from mfbo_uq.io.tables.frames import table, tally
from mfbo_uq.study.definition import Definition
from mfbo_uq.study.runs import Run, front, is_feasible, is_target_run


def as_html(definition: Definition, runs: Sequence[Run], title: str) -> str:
    parts = [
        f"<p><b>{escape(title)}</b></p>",
        tally(definition, runs).reset_index().to_html(index=False),
    ]
    done = [r for r in runs if r.status == "completed" and is_target_run(definition, r)]
    first, *others = definition.objectives
    done = front(definition, done) if others else [r for r in done if is_feasible(definition, r)]
    done = [run for run in done if first.name in run.outcomes]
    top = sorted(done, key=lambda run: -first.score(run.outcomes[first.name]))[
        : 20 if others else 5
    ]
    if top:
        labels = list(dict.fromkeys(name for run in top for name in run.labels))
        best = table(definition, top, labels, results=True).drop(
            columns=["source", "status", "cost", "note"]
        )
        parts += ["<p>Best readings at the target</p>", best.to_html(index=False)]
    return "\n".join(parts)
