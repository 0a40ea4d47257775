"""Who plays, on which problems and with how many seeds. The slow ones play less."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from benchmarks.league import rivals
from benchmarks.league.ours import Ours
from benchmarks.league.play import Engine
from benchmarks.league.score import BASELINE
from benchmarks.league.suite import DIVISIONS, TASKS
from benchmarks.league.task import Task

DEFAULT = "mfbo_uq"


class Entrant(NamedTuple):
    make: Callable[[Task, int], Engine]
    problems: list[str]
    seeds: int


_USEFUL, _MISLEADING = DIVISIONS["useful"], DIVISIONS["misleading"]
OURS = {
    DEFAULT: Entrant(Ours, list(TASKS), 6),
    "alone": Entrant(partial(Ours, alone=True), _USEFUL, 6),
    "three settings": Entrant(partial(Ours, settings=(1.0, 0.5, 0.0)), DIVISIONS["knobs"], 6),
    "paper": Entrant(partial(Ours, method="paper"), _USEFUL[:2] + _MISLEADING[:1], 2),
}
RIVALS = {
    BASELINE: Entrant(rivals.Baseline, list(TASKS), 6),
    "Optuna": Entrant(rivals.Optuna, list(TASKS), 2),
    "GIBBON": Entrant(rivals.Gibbon, _USEFUL[:4] + _MISLEADING[:2], 2),
    "MOMF": Entrant(rivals.Momf, DIVISIONS["fronts"], 2),
    "MF-HVKG": Entrant(rivals.HypervolumeGradient, DIVISIONS["fronts"], 2),
    "MF-KG": Entrant(rivals.KnowledgeGradient, DIVISIONS["knobs"], 2),
}
ENTRANTS = OURS | RIVALS
