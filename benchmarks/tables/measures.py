"""The tables of step time, calibration, stopping, screening and kills, and the summary."""

from itertools import pairwise
from statistics import fmean, geometric_mean, median

from scipy.stats import binomtest

from benchmarks import calibration, common, kills, responsiveness, screening, stopping
from benchmarks.common import NOT_RUN, Record
from benchmarks.league.entrants import DEFAULT
from benchmarks.league.score import BASELINE
from benchmarks.league.suite import DIVISIONS, TASKS
from benchmarks.steps import PROBLEMS as TIMED
from benchmarks.tables.league import Standings


def _runs(name: str, **wanted: object) -> list[Record]:
    runs = common.read(common.RESULTS / f"{name}.jsonl")
    return [run for run in runs if wanted.items() <= run.items()]


def _mean(runs: list[Record], key: str) -> float:
    return fmean(run[key] for run in runs)


def step_table() -> str:
    rows = []
    for name in TIMED:
        task, cells = TASKS[name](), [NOT_RUN] * 3
        if runs := _runs("steps", problem=name):
            ours, theirs = _mean(runs, DEFAULT), _mean(runs, BASELINE)
            cells = [f"{ours:.0f}", f"{theirs:.0f}", f"{theirs / ours:.1f}x"]
        rows.append([f"`{name}`", task.inputs, task.objectives, *cells])
    header = ["Problem", "Inputs", "Objectives", f"{DEFAULT}, ms", "Baseline, ms", "Faster"]
    return common.markdown(header, rows)


def responsiveness_table() -> str:
    return responsiveness.table(_runs("responsiveness"))


def calibration_table() -> str:
    def cell(**wanted: object) -> str:
        if not (runs := _runs("calibration", **wanted)):
            return NOT_RUN
        means = (_mean(runs, key) for key in ("coverage", "interval_score", "rmse"))
        return "{:.0%}, {:.2f}, {:.2f}".format(*means)

    rows = [
        [f"`{name}`", n, *(cell(problem=name, target_rows=n, model=m) for m in calibration.MODELS)]
        for name in calibration.CHEAP_ROWS
        for n in calibration.TARGET_ROWS
    ]
    return common.markdown(["Data", "Target rows", *calibration.MODELS], rows)


def _share(part: int, whole: int) -> str:
    return f"{part} of {whole} ({part / whole:.0%})" if whole else "none"


def _least_share(part: int, whole: int) -> str:
    """The lower end of an exact 90% interval: few stops prove little, even if all are right."""
    return f"{binomtest(part, whole).proportion_ci(0.9).low:.0%}" if whole else ""


def _stops(runs: list[Record]) -> list[str]:
    if not runs:
        return [NOT_RUN] * 4
    stopped = [run for run in runs if run["stopped"]]
    within = sum(run["shortfall"] <= 1 for run in stopped)
    spent = f"{median(run['spent'] for run in stopped) / stopping.BUDGET:.0%}" if stopped else ""
    right = _share(within, len(stopped)), _least_share(within, len(stopped))
    return [_share(len(stopped), len(runs)), *right, spent]


def stopping_table() -> str:
    runs = _runs("stopping")
    rows = [
        [division, *_stops([run for run in runs if run["problem"] in DIVISIONS[division]])]
        for division in ("useful", "misleading")
    ]
    header = ["Division", "Stopped early", "Within the tolerance", "At least", "Median budget used"]
    return common.markdown(header, [*rows, ["both", *_stops(runs)]])


def _assays(library: str, engine: str) -> list[int]:
    """A search that gave up counts as half as long again as it was allowed."""
    miss = round(1.5 * screening.MAX_ASSAYS)
    return [run["assays"] or miss for run in _runs("screening", library=library, engine=engine)]


def _over_sorting(libraries: list[str]) -> str:
    pairs = [(_assays(name, DEFAULT), _assays(name, "sorting")) for name in libraries]
    if not all(ours and sorting for ours, sorting in pairs):
        return NOT_RUN
    return f"{geometric_mean(geometric_mean(ours) / sorting[0] for ours, sorting in pairs):.2f}"


def screening_table() -> str:
    rows = [
        [
            f"`{name}`",
            next((f"{run['candidates']:,}" for run in _runs("screening", library=name)), ""),
            *(", ".join(map(str, _assays(name, e))) or NOT_RUN for e in ("sorting", DEFAULT)),
            _over_sorting([name]),
        ]
        for name in screening.LIBRARIES
    ]
    total = ["Geometric mean", "", "", "", _over_sorting(list(screening.LIBRARIES))]
    header = ["Library", "Candidates", "Sorting", f"{DEFAULT}, each seed", "Over sorting"]
    return common.markdown(header, [*rows, total])


def funnel_table() -> str:
    rows = []
    for name in screening.TIERED:
        cells = [NOT_RUN] * 5
        if runs := _runs("screening", tiered=name):
            hits = (f"{fmean(each):.1f}" for each in zip(*(r["hits"] for r in runs), strict=True))
            cells = [len(runs), runs[0]["top"], *hits]
        rows.append([f"`{name}`", *cells])
    return common.markdown(["Library", "Seeds", "Hits in it", "Sorting", "By hand", DEFAULT], rows)


def chance_table() -> str:
    runs, rows = [run for run in _runs("screening") if "bins" in run], []
    for i, (low, high) in enumerate(pairwise(screening.CHANCE_EDGES)):
        count, promised, found = (sum(run["bins"][i][j] for run in runs) for j in range(3))
        if count:
            shares = (f"{hits / count:.1%}" for hits in (promised, found))
            rows.append([f"{low:.0%} to {high:.0%}", f"{count:,.0f}", *shares])
    header = ["`chance_top`", "Candidates", "Mean chance", "Were hits"]
    return common.markdown(header, rows or [[NOT_RUN] * 4])


def error_table() -> str:
    def cell(runs: list[Record]) -> str:
        return f"{_mean(runs, 'error'):.2f} / {_mean(runs, 'line_error'):.2f}" if runs else NOT_RUN

    rows = [
        [
            f"`{name}`",
            cell(_runs("screening", sampled=name)),
            cell(_runs("screening", tiered=name)) if name in screening.TIERED else "",
        ]
        for name in screening.LIBRARIES
    ]
    random = f"After {screening.RANDOM_ASSAYS} assays at random"
    return common.markdown(["Library", random, "After the screen in tiers"], rows)


def kill_table() -> str:
    trials = _runs("kills")
    cells = [
        sum(sum(trial["kills"].values()) for trial in trials),
        *(sum(t[key] for t in trials) for key in ("runs", "rescued", "restarted", "solved_twice")),
        sum(trial[key] for trial in trials for key in kills.FAULTS),
    ]
    header = ["Kills", "Runs", "Read on resuming", "Started again", "Solved twice", "Faults"]
    return common.markdown(header, [cells if trials else [NOT_RUN] * len(header)])


def scale_table() -> str:
    rows = []
    for size in screening.SIZES:
        cells = [NOT_RUN] * 3
        for run in _runs("screening", size=size):
            asks = ", ".join(f"{seconds:.1f}" for seconds in run["ask_s"])
            cells = [f"{run['setup_s']:.1f}", asks, f"{run['peak_gb']:.1f}"]
        rows.append([f"{size:,}", *cells])
    return common.markdown(["Candidates", "Setting up, s", "Each `ask(8)`, s", "Peak, GB"], rows)


_DIVISION_LABELS = {
    "useful": "with useful cheap sources",
    "misleading": "with misleading ones",
    "limits": "with limits on outcomes",
    "fronts": "with two objectives",
    "knobs": "with a fidelity knob",
}


def headline_table() -> str:
    standings = Standings()
    rows = [
        [
            f"Cost over single-fidelity BoTorch's, {label} ({len(DIVISIONS[division])} problems)",
            standings.ratio(DEFAULT, BASELINE, DIVISIONS[division]) or NOT_RUN,
        ]
        for division, label in _DIVISION_LABELS.items()
    ]
    speed = NOT_RUN
    if runs := _runs("steps"):
        ours, theirs = (geometric_mean(run[e] for run in runs) for e in (DEFAULT, BASELINE))
        speed = f"{ours:.0f} ms, against BoTorch's {theirs:.0f} ms"
    return common.markdown(["Measure", "Result"], [*rows, ["A step on one core", speed]])
