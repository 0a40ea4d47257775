"""What a campaign seeks."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from mfbo_uq.errors import InputError
from mfbo_uq.study.specs import Match, as_tuple, check_name, finite

Direction = str | Match
MAX_OBJECTIVES = 4


@dataclass(frozen=True)
class Objective:
    """A measured column and its direction. A score below `score(threshold)` is of no interest."""

    name: str
    direction: Direction
    threshold: float | None = None

    def __post_init__(self) -> None:
        check_name(self.name, "an objective")
        named = isinstance(self.direction, str) and self.direction in ("minimize", "maximize")
        if not named and not isinstance(self.direction, Match):
            raise InputError(
                f"direction must be 'minimize', 'maximize' or Match(value), not {self.direction!r}."
            )
        if self.threshold is not None:
            threshold = finite(self.threshold, f"The threshold of {self.name!r}")
            if threshold == self.match:
                raise InputError(
                    f"The threshold of {self.name!r} is the value to match. Give the farthest "
                    "value that is still of interest."
                )
            object.__setattr__(self, "threshold", threshold)

    @property
    def match(self) -> float | None:
        return self.direction.value if isinstance(self.direction, Match) else None

    @property
    def sign(self) -> int:
        return -1 if self.direction == "minimize" else 1

    def score(self, value: Any) -> Any:
        """Larger is better. Takes a number, an array or a tensor."""
        return self.sign * value if self.match is None else -abs(value - self.match)

    def __str__(self) -> str:
        if self.match is None:
            return f"{self.direction} {self.name}"
        return f"bring {self.name} to {self.match:g}"


def read_objectives(objective: Any, direction: Any, thresholds: Any) -> tuple[Objective, ...]:
    """The objectives that `Campaign`'s three arguments describe."""
    names, directions = (
        as_tuple(given, "The objectives")
        if isinstance(given, Iterable) and not isinstance(given, str)
        else [given]
        for given in (objective, direction)
    )
    if not 1 <= len(names) <= MAX_OBJECTIVES:
        raise InputError(
            f"A campaign takes 1 to {MAX_OBJECTIVES} objectives, not {len(names)}. An outcome "
            "that only has to be good enough can be an OutcomeConstraint."
        )
    if len(names) != len(directions):
        raise InputError(
            f"objective lists {len(names)} and direction lists {len(directions)}. Give one "
            "direction for each objective."
        )
    thresholds = {} if thresholds is None else thresholds
    if not isinstance(thresholds, Mapping):
        raise InputError(f"thresholds must be a dict from objective to value, not {thresholds!r}.")
    for name in names:
        check_name(name, "an objective")
    for name in (name for name in thresholds if name not in names):
        raise InputError(
            f"There is a threshold for {name!r}, which is not an objective. The objectives are "
            f"{', '.join(names)}."
        )
    return tuple(
        Objective(name, way, thresholds.get(name))
        for name, way in zip(names, directions, strict=True)
    )
