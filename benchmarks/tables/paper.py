"""The tables and the figure of docs/lmgp.md."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks import common, paper
from mfbo_uq.report.history import step_band


def paper_runs() -> pd.DataFrame:
    runs = common.frame(common.RESULTS / "paper.jsonl")
    # SFBO sees only the target, which the two readings of HOIP share.
    twins = runs.query("method == 'SFBO' and problem == 'hoip'").assign(problem="hoip_coded")
    runs = pd.concat([runs, twins])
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
                        f"{medians['found_at']:,.0f}",
                        f"{medians['spent']:,.0f}",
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
