"""The league's tables and its figure."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from benchmarks import common
from benchmarks.league.entrants import DEFAULT, ENTRANTS
from benchmarks.league.score import BASELINE, Ratio, ratio, scores
from benchmarks.league.suite import DIVISIONS, TASKS


class Standings:
    def __init__(self) -> None:
        self.runs = common.read(common.RESULTS / "league.jsonl")
        self.scores = scores(self.runs)

    def ratio(self, engine: str, other: str, problems: list[str]) -> Ratio | None:
        return ratio(self.scores.get(engine, {}), self.scores.get(other, {}), problems)

    def entries(self) -> Iterator[tuple[str, str, list[common.Record]]]:
        """Each division, each engine that has played in it, and its runs there."""
        for division, problems in DIVISIONS.items():
            for engine in ENTRANTS:
                runs = [r for r in self.runs if r["engine"] == engine and r["problem"] in problems]
                if runs:
                    yield division, engine, runs


def _seeds(runs: list[common.Record]) -> str:
    counts = np.unique([run["problem"] for run in runs], return_counts=True)[1]
    return " to ".join(map(str, sorted({counts.min(), counts.max()})))


def league_table() -> str:
    standings, rows = Standings(), []
    for division, engine, runs in standings.entries():
        problems = sorted({run["problem"] for run in runs})
        steps = sum(run["timed_steps"] for run in runs)
        ratios = [
            "" if ours == theirs else standings.ratio(ours, theirs, problems) or common.NOT_RUN
            for ours, theirs in ((engine, BASELINE), (DEFAULT, engine))
        ]
        time = f"{1e3 * sum(run['seconds'] for run in runs) / steps:,.0f}" if steps else ""
        name = f"**{engine}**" if engine == DEFAULT else engine
        rows.append([division, name, len(problems), _seeds(runs), *ratios, time])
    header = ["Division", "Engine", "Problems", "Seeds", "Its cost over the baseline's"]
    return common.markdown([*header, f"{DEFAULT}'s cost over its", "ms a step"], rows)


def problem_table() -> str:
    standings, rows = Standings(), []
    for division, problems in DIVISIONS.items():
        for name in problems:
            task, found = TASKS[name](), standings.ratio(DEFAULT, BASELINE, [name])
            cheap = ", ".join(f"1/{1 / source.cost:g}" for source in task.sources[1:])
            cost = f"from 1/{1 / task.knob.least_cost:g}" if task.knob else cheap
            what = TASKS[name].__doc__.rstrip(".")
            rows.append([division, f"`{name}`", what, task.inputs, cost, found or common.NOT_RUN])
    header = ["Division", "Problem", "What it is", "Inputs", "Cost of a cheap run"]
    return common.markdown([*header, f"{DEFAULT}'s cost over the baseline's"], rows)


def league_figure() -> Figure | None:
    """Our cost over each other engine's, on the problems that both played. None before we have."""
    standings, rows = Standings(), []
    for division, engine, runs in standings.entries():
        problems = sorted({run["problem"] for run in runs})
        if engine != DEFAULT and (found := standings.ratio(DEFAULT, engine, problems)):
            rows.append((division, f"{engine} ({len(problems)})", found, engine == BASELINE))
    if not rows:
        return None
    divisions = list(dict.fromkeys(row[0] for row in rows))
    groups = [[row[1:] for row in rows if row[0] == division] for division in divisions]
    figure = Figure(figsize=(7.5, 1 + 0.27 * len(rows)), layout="constrained")
    heights = [len(group) for group in groups]
    axes = figure.subplots(len(groups), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    for division, group, ax in zip(divisions, groups, axes, strict=True):
        group.sort(key=lambda row: not row[2])
        for y, (_, found, is_baseline) in enumerate(group):
            colour = "#0072B2" if is_baseline else "#555555"
            ax.plot(found.value, y, "o", color=colour)
            if np.isfinite(found.high):
                ax.plot([found.low, found.high], [y, y], color=colour)
        ax.axvline(1, color="#999999", linewidth=0.8)
        ax.set(xscale="log", ylim=(len(group) - 0.5, -0.5))
        ax.set_yticks(range(len(group)), [label for label, *_ in group])
        ax.set_ylabel(division, rotation=0, weight="bold", ha="right", va="center")
        ax.spines[["top", "right"]].set_visible(False)
        ax.minorticks_off()
    ticks = [0.125, 0.25, 0.5, 1, 2]
    axes[-1].set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes[-1].set_xlabel(f"{DEFAULT}'s cost over each engine's, with 90% intervals")
    axes[0].set_title("Left of the line is cheaper. In brackets: the problems played", size=10)
    figure.align_ylabels()
    return figure
