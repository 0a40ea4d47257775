"""Inputs, sources, outcomes and constraints in words."""

from mfbo_uq.study import cells
from mfbo_uq.study.specs import (
    CardinalityConstraint,
    Categorical,
    Constraint,
    Descriptors,
    Discrete,
    Fidelity,
    InputConstraint,
    Integer,
    LinearConstraint,
    Outcome,
    OutcomeConstraint,
    Parameter,
    Real,
    Source,
)


def describe_parameter(p: Parameter) -> str:
    """The values that an input takes, such as "real, 0 to 1, in steps of 0.1"."""
    if isinstance(p, Categorical):
        return f"categorical, {len(p.levels)} levels: {cells.listing(p.levels)}"
    if isinstance(p, Descriptors):
        return f"descriptors, {len(p.columns):,} columns from {p.columns[0]} to {p.columns[-1]}"
    scale = ", log scale" * p.log
    if isinstance(p, Discrete):
        return f"one of {cells.listing(f'{value:.12g}' for value in p.values)}{scale}"
    span = f"{p.low:.12g} to {p.high:.12g}{scale}"
    if isinstance(p, Fidelity):
        of = f" of {cells.listing(p.sources)}" if p.sources else ""
        kind = f"{'whole-numbered ' * p.integer}fidelity knob{of}"
        return f"{kind}, {span}, target {p.target:.12g}{', resumable' * p.resumable}"
    is_whole = isinstance(p, Integer)
    if is_whole and (p.low, p.high) == (0, 1):
        return "a switch, 0 or 1"
    steps = f", in steps of {p.step:.12g}" if p.step and (p.step != 1 or not is_whole) else ""
    scatter = f", scatter {p.scatter:.12g}" if isinstance(p, Real) and p.scatter else ""
    return f"{'integer' if is_whole else 'real'}, {span}{steps}{scatter}"


def describe_limits(lower: float | None, upper: float | None) -> str:
    """Such as "at most 80". At least one of the two is given."""
    if lower is None or upper is None:
        return f"at most {upper:.12g}" if lower is None else f"at least {lower:.12g}"
    return f"{lower:.12g}" if lower == upper else f"from {lower:.12g} to {upper:.12g}"


def describe_constraint(constraint: Constraint) -> str:
    """Such as "heat is at most 80"."""
    if isinstance(constraint, InputConstraint):
        return constraint.formula
    return f"{limited(constraint)} is {describe_demand(constraint)}"


def describe_demand(
    constraint: LinearConstraint | OutcomeConstraint | CardinalityConstraint,
) -> str:
    """Such as "at most 160, for 99% of the parts"."""
    chance = getattr(constraint, "chance", None)
    share = f", for {100 * chance:.12g}% of the parts" if chance else ""
    return describe_limits(constraint.lower, constraint.upper) + share


def limited(constraint: LinearConstraint | OutcomeConstraint | CardinalityConstraint) -> str:
    """What a constraint limits."""
    return constraint.name if isinstance(constraint, OutcomeConstraint) else constraint.terms


def describe_source(source: Source) -> str:
    noise = "" if source.noise is None else f", noise {source.noise:.12g}"
    ignores = f", without {' or '.join(source.ignores)}" if source.ignores else ""
    return f"cost {source.cost:.12g}{noise}{ignores}{'' if source.queryable else ', retired'}"


def describe_outcome(outcome: Outcome) -> str:
    ends = outcome.low, outcome.high
    known = [describe_limits(*ends)] if ends != (None, None) else []
    known += [f"with its standard error in {outcome.error}"] if outcome.error else []
    return outcome.formula or ", ".join(known) or "measured"
