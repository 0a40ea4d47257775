"""Tables and figures from the result files. Running this rewrites them in docs/."""

import re
import statistics
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks import calibration, common, paper, race
from mfbo_uq.report.history import step_band

DOCS = Path(__file__).parents[1] / "docs"
SINGLE = "single fidelity"
ENTRANTS = ["robust", SINGLE, "paper", "multi-task", "screening"]


def _with_twins(runs: pd.DataFrame, column: str, label: str) -> pd.DataFrame:
    """Repeat the runs that saw only the target, for the problems that share that target."""
    alone = runs[runs[column] == label]
    twins = [
        alone[alone["problem"] == base].assign(problem=twin)
        for twin, base in race.SAME_TARGET.items()
    ]
    return pd.concat(
        [
            runs,
            *(
                twin
                for twin in twins
                if len(twin) and twin["problem"].iloc[0] in set(runs["problem"])
            ),
        ]
    )


def race_runs() -> pd.DataFrame:
    runs = common.frame(common.RESULTS / "race.jsonl")
    return _with_twins(
        runs.assign(cost=runs["spent"].where(runs["ended"] == "goal", np.inf)), "engine", SINGLE
    )


def _cost(value: float) -> str:
    return f"{value:,.0f}" if np.isfinite(value) else "miss"


def _race_cell(runs: pd.DataFrame) -> str:
    if runs.empty:
        return "not run"
    low, high = np.percentile(runs["cost"], [25, 75], method="nearest")
    reached = f"{np.isfinite(runs['cost']).sum()}/{len(runs)}"
    late = (runs["ended"] == "time").sum()
    spread = f"({_cost(low)} to {_cost(high)})" if np.isfinite(low) else ""
    return f"**{_cost(runs['cost'].median())}** {spread} {reached}".replace(
        "  ", " "
    ) + f", {late} timed out" * bool(late)


def race_table() -> str:
    runs, rows = race_runs(), []
    for title, names in (("useful", race.USEFUL), ("misleading", race.MISLEADING)):
        ratios = []
        for name in names:
            by = {e: runs[(runs["problem"] == name) & (runs["engine"] == e)] for e in ENTRANTS}
            ratios.append(by["robust"]["cost"].median() / by[SINGLE]["cost"].median())
            rows.append([f"`{name}`", f"{ratios[-1]:.2f}x", *map(_race_cell, by.values())])
        rows.append(
            [
                f"*Geometric mean, {title} sources*",
                f"*{statistics.geometric_mean(ratios):.2f}x*",
                *[""] * len(ENTRANTS),
            ]
        )
    return common.markdown(["Problem", "Robust over single fidelity", *ENTRANTS], rows)


def no_data_table() -> str:
    runs = race_runs().query("engine == 'robust from no data'")
    return common.markdown(
        ["Problem", "Total cost"],
        [[f"`{name}`", _race_cell(g)] for name, g in runs.groupby("problem")],
    )


def race_figure(names: list[str], columns: int) -> Figure:
    runs, lines = race_runs(), -(-len(names) // columns)
    figure = Figure(figsize=(3.3 * columns, 2.6 * lines + 0.4), layout="constrained")
    handles = {}
    for place, name in enumerate(names, start=1):
        ax, mine = figure.add_subplot(lines, columns, place), runs[runs["problem"] == name]
        until = 1.6 * mine[mine["engine"] == SINGLE]["spent"].median()
        for index, engine in enumerate(ENTRANTS[:4]):
            if curves := mine[mine["engine"] == engine]["curve"].tolist():
                step_band(ax, curves, engine, index, until=until)
        ax.set(title=name, xlabel="total cost", ylabel="regret", xlim=(0, until))
        ax.locator_params(axis="x", nbins=4)
        ax.spines[["top", "right"]].set_visible(False)
        handles |= {line.get_label(): line for line in ax.lines}
    figure.legend(
        handles.values(), handles.keys(), loc="outside upper center", ncols=4, frameon=False
    )
    return figure


def calibration_table() -> str:
    means = (
        common.frame(common.RESULTS / "calibration.jsonl")
        .groupby(["problem", "target_rows", "model"])
        .mean()
    )
    rows = [
        [
            f"`{name}`",
            n,
            *(
                "{coverage:.1%}, {interval_score:.2f}, {rmse:.2f}".format(**means.loc[name, n, m])
                for m in calibration.MODELS
            ),
        ]
        for name in calibration.CHEAP_ROWS
        for n in (10, 30)
    ]
    return common.markdown(["Data", "Target rows", *calibration.MODELS], rows)


def paper_runs() -> pd.DataFrame:
    runs = _with_twins(common.frame(common.RESULTS / "paper.jsonl"), "method", "SFBO")
    return runs.assign(
        reading=[curve[-1][1] for curve in runs["curve"]],
        true_value=[curve[-1][2] for curve in runs["curve"]],
        found_at=[curve[-1][0] for curve in runs["curve"]],
        target_runs=[counts[0] for counts in runs["runs"]],
    )


def paper_table() -> str:
    runs, rows = paper_runs(), []
    for name in paper.PROBLEMS:
        for method in paper.METHODS:
            if len(g := runs[(runs["problem"] == name) & (runs["method"] == method)]):
                low, high = g["true_value"].quantile([0.25, 0.75])
                value = f"{g['true_value'].median():.2f} ({low:.2f} to {high:.2f})"
                improved = f"{(g['found_at'] > g['start_cost']).sum()}/{len(g)}"
                medians = g[["reading", "found_at", "spent", "target_runs"]].median()
                rows.append(
                    [
                        f"`{name}`",
                        method,
                        f"{medians['reading']:.2f}",
                        value,
                        _cost(medians["found_at"]),
                        _cost(medians["spent"]),
                        f"{medians['target_runs']:g}",
                        improved,
                    ]
                )
    header = [
        "Problem",
        "Method",
        "Best reading",
        "Its true value",
        "Found at cost",
        "Stopped at cost",
        "New target runs",
        "Improved",
    ]
    return common.markdown(header, rows)


def distance_table() -> str:
    runs = paper_runs().query("method == 'MFBO_UQ'")
    medians = {
        name: np.median(runs[runs["problem"] == name]["distances"].tolist(), axis=0)[1:]
        for name in paper.PROBLEMS
    }
    rows = [
        [f"`{name}`", *(f"{d:.2f}" for d in values), *[""] * (4 - len(values))]
        for name, values in medians.items()
    ]
    return common.markdown(["Problem", "LF1", "LF2", "LF3", "LF4"], rows)


def paper_figure() -> Figure:
    runs, figure = paper_runs(), Figure(figsize=(9, 6), layout="constrained")
    for name, ax in zip(paper.PROBLEMS, figure.subplots(2, 2).flat, strict=True):
        for index, method in enumerate(["MFBO_UQ", "SFBO", "MFBO"]):
            g = runs[(runs["problem"] == name) & (runs["method"] == method)]
            step_band(
                ax,
                [np.array(curve)[:, [0, 2]] for curve in g["curve"]],
                method,
                index,
                until=g["spent"].max(),
            )
        ax.set(title=name, xlabel="total cost", ylabel="true value at the best reading")
        ax.locator_params(axis="x", nbins=5)
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return figure


TABLES = {
    t.__name__: t
    for t in (race_table, no_data_table, calibration_table, paper_table, distance_table)
}


def refreshed(page: str) -> str:
    """The page with the table after each `<!-- name -->` comment made anew."""
    return re.sub(
        r"<!-- (\w+) -->\n(\|.*\n)*",
        lambda found: f"<!-- {found[1]} -->\n{TABLES[found[1]]()}\n",
        page,
    )


def main() -> None:
    for path in DOCS.glob("*.md"):
        path.write_text(refreshed(path.read_text(encoding="utf-8")), encoding="utf-8")
    race_figure(race.USEFUL + race.MISLEADING, 4).savefig(DOCS / "race.png", dpi=90)
    race_figure(["wing", "cofs", "hartmann_junk"], 3).savefig(DOCS / "headline.png", dpi=100)
    paper_figure().savefig(DOCS / "paper.png", dpi=90)


if __name__ == "__main__":
    main()
