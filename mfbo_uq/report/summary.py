"""Where a campaign stands, in words and one table, for the terminal and the page alike."""

import numbers
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mfbo_uq.analysis.prospects import expected_improvement
from mfbo_uq.campaign import Campaign
from mfbo_uq.errors import InputError
from mfbo_uq.study.cells import is_blank

_HEADINGS = {
    "cost": "cost",
    "runs": "runs",
    "spend": "spend",
    "noise_std": "noise sd",
    "correlation": "corr.",
    "correlation_promising": "top corr.",
    "loo_rmse_with": "error",
    "loo_rmse_without": "without",
    "coverage_with": "cover",
    "coverage_without": "without",
    "verdict": "verdict",
}
LEGEND = (
    "corr.: correlation with the target; top corr.: among the best fifth of designs. "
    "error, cover: the target's leave-one-out error and 95% coverage, with and without the source."
)


def show(value: Any, digits: int = 6) -> str:
    if is_blank(value):
        return "-"
    is_real = isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral)
    # Names from a file must not carry control codes into a terminal.
    return (
        f"{value:.{digits}g}"
        if is_real
        else "".join(c if c.isprintable() else " " for c in str(value))
    )


@dataclass(frozen=True)
class Summary:
    title: str
    facts: list[str]
    best: "pd.Series[Any] | None"
    design: list[tuple[str, str]]
    findings: list[str]
    sources: list[list[str]]  # The header first.
    verdicts: list[str]

    def as_text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.sources, strict=True)]
        table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in self.sources]
        design = [f"  {name} = {value}" for name, value in self.design]
        blocks = [
            [self.title, *self.facts],
            ["Best design:"] * bool(design) + design + self.findings,
            [*table, *LEGEND.replace(". error", ".\nerror").splitlines()],
            self.verdicts,
        ]
        return "\n\n".join("\n".join(block) for block in blocks if block)


def summarize(campaign: Campaign) -> Summary:
    definition, report = campaign.definition, campaign.source_report()
    objective = definition.objective
    statuses = ", ".join(
        f"{n} {status}" for status, n in campaign.runs["status"].value_counts().items()
    )
    budget = (
        "with no budget set" if campaign.budget is None else f"of a budget of {campaign.budget:g}"
    )
    found = None
    try:
        found = best = campaign.best()
    except InputError as error:
        design, findings = [], [str(error).partition(" Ask")[0]]
    else:
        derived = [
            name + ending
            for name in definition.outcomes
            for ending in ("", "_mean", "_std", "_lower", "_upper")
        ]
        design = [(show(name), show(value)) for name, value in best.items() if name not in derived]
        findings = [
            f"{show(name)}: measured {show(best.get(name))}, estimated "
            f"{show(best[name + '_mean'])} "
            f"+/- {show(best[name + '_std'], 2)} (one sd)"
            for name in definition.outcomes
        ]
        gain = show(expected_improvement(campaign.insight), 2)
        findings.append(
            f"Expected improvement in {show(objective)} from the best next target run: {gain}"
        )
    rows = [
        [show(name), *(show(row[c], 6 if c in ("cost", "spend") else 3) for c in _HEADINGS)]
        for name, row in report.astype(object).iterrows()
    ]
    return Summary(
        title=(
            f"{definition.direction.capitalize()} {show(objective)} at "
            f"{show(definition.target_source)}"
        ),
        facts=[f"Runs: {statuses or 'none yet'}.", f"Spent {campaign.spent:g} {budget}."],
        best=found,
        design=design,
        findings=findings,
        sources=[["source", *_HEADINGS.values()], *rows],
        verdicts=[
            f"{show(name)}: {row['reason']}"
            for name, row in report.iterrows()
            if row["verdict"] != "target"
        ],
    )
