"""What a campaign's method, pool and definition ask of each other."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from mfbo_uq.errors import InputError
from mfbo_uq.study import Definition, Run, Study
from mfbo_uq.study.specs import Discrete, Outcome
from mfbo_uq.study.wording import describe_constraint

if TYPE_CHECKING:
    from mfbo_uq.planning.method import Method

CUSTOM = "custom"  # How a file names a method that was an object.


def check(study: Study, method: "str | Method") -> None:
    """Refuse a study that its own pool, or the method, cannot serve."""
    top, pool = study.definition.top, study.pool
    if top is not None and pool is None:
        raise InputError("top counts the best of a pool. Give its table as candidates.")
    if top is not None and pool is not None and top > len(pool.candidates):
        raise InputError(f"top is {top:,}, but the pool has {len(pool.candidates):,}.")
    _check_method(method, study.definition, study.runs)


def _check_method(method: "str | Method", definition: Definition, runs: Sequence[Run]) -> None:
    """Refuse what only the default model or the default acquisition can take."""
    if method in ("robust", CUSTOM):
        return
    has_own_acquisition = has_own_model = True
    if not isinstance(method, str):
        from mfbo_uq.planning.method import ensemble_of, values_gain

        has_own_acquisition = not values_gain(method)
        has_own_model = ensemble_of(method) is None
    first, *others = definition.objectives
    if has_own_acquisition and (others or first.match is not None):
        raise InputError(
            "This method's acquisition takes one objective, to minimize or maximize. Several "
            "objectives and Match need the default acquisition."
        )
    if has_own_model and (feature := next(_default_only(definition, runs), None)):
        subject = f"The method {method!r}" if isinstance(method, str) else "A Method of your own"
        raise InputError(f"{subject} cannot take {feature}. Use the default method, 'robust'.")


def _default_only(definition: Definition, runs: Sequence[Run]) -> Iterator[str]:
    for p in definition.parameters:
        if p.when is not None:
            yield f"an input that applies only sometimes, such as {p.name!r}"
        if getattr(p, "descriptors", None):
            yield f"descriptors of levels, such as those of {p.name!r}"
        if getattr(p, "resumable", False):
            yield f"a resumable knob, such as {p.name!r}"
        if getattr(p, "scatter", None):
            yield f"an input with scatter, such as {p.name!r}"
    for name in definition.blocks:
        yield f"blocks, such as {name!r}"
    for source in (source for source in definition.sources if source.ignores):
        yield f"a source that ignores an input, such as {source.name!r}"
    for outcome in definition.declared:
        if outcome.low is not None or outcome.high is not None:
            yield f"an outcome's range, such as that of {outcome.name!r}"
        if outcome.error is not None:
            yield f"a column of standard errors, such as {outcome.error!r}"
        if outcome.formula is not None and outcome.name in definition.objective_names:
            yield f"an objective that is a formula, such as {outcome.name!r}"
    if definition.top is not None:
        yield "top"
    for run in (run for run in runs if run.censored):
        yield f"a result that is only a bound, such as that of run {run.run_id}"


def check_feasible(definition: Definition) -> None:
    """Refuse ranges, steps and constraints that leave no design."""
    if definition.rules.constraints:
        from mfbo_uq.planning.encoder import Encoder

        try:
            _ = Encoder(definition, None, "cpu").domain  # It looks for a design as it is built.
        except InputError as error:
            rules = [
                f"{c.name} is defined" if isinstance(c, Outcome) else describe_constraint(c)
                for c in (*definition.rules.constraints, *definition.linear)
            ]
            raise InputError(f"{error} The rules are: {'; '.join(rules)}.") from None
        return
    if not definition.linear:
        return
    from mfbo_uq.feasibility import feasible_point  # SciPy is slow to load.

    inputs = definition.numeric.values()
    point = feasible_point(
        np.array([(p.low, p.high) for p in inputs], dtype=float).T,
        [p.values if isinstance(p, Discrete) else p.step for p in inputs],
        np.array([[c.coefficients.get(p.name, 0.0) for p in inputs] for c in definition.linear]),
        np.array([c.limits for c in definition.linear]).T,
    )
    if point is None:
        raise InputError("No design meets the ranges, steps and linear constraints together.")
