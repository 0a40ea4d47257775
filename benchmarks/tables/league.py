"""The league's table."""

from collections.abc import Iterator

import numpy as np

from benchmarks import common
from benchmarks.league.entrants import DEFAULT, ENTRANTS
from benchmarks.league.score import BASELINE, Ratio, ratio, scores
from benchmarks.league.suite import DIVISIONS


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
