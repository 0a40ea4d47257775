"""Parameters, sources, outcomes, constraints and directions as entries of a file, and back."""

from collections.abc import Mapping
from dataclasses import MISSING, Field, fields
from typing import Any

from mfbo_uq.errors import InputError
from mfbo_uq.study import specs

KINDS: dict[str, dict[str, Any]] = {
    "parameter": {
        "real": specs.Real,
        "integer": specs.Integer,
        "categorical": specs.Categorical,
        "discrete": specs.Discrete,
        "fidelity": specs.Fidelity,
        "descriptors": specs.Descriptors,
    },
    "constraint": {
        "outcome": specs.OutcomeConstraint,
        "linear": specs.LinearConstraint,
        "input": specs.InputConstraint,
        "cardinality": specs.CardinalityConstraint,
    },
    "outcome": {"outcome": specs.Outcome},
    "source": {"source": specs.Source},
}
_IMPLIED_BY = {
    "levels": "categorical",
    "values": "discrete",
    "target": "fidelity",
    "columns": "descriptors",
    "coefficients": "linear",
    "formula": "input",
    "names": "cardinality",
}
_TYPES = {cls: kind for what in ("parameter", "constraint") for kind, cls in KINDS[what].items()}


def entry(spec: Any) -> dict[str, Any]:
    """The fields of a spec, but for those that are at their defaults."""
    values = {f.name: v for f in _fields(type(spec)) if (v := getattr(spec, f.name)) != f.default}
    return {"type": _TYPES[type(spec)], **values} if type(spec) in _TYPES else values


def _fields(kind: Any) -> list[Field[Any]]:
    return sorted(fields(kind), key=lambda field: field.name == "when")


def build(given: Mapping[str, Any], what: str) -> Any:
    """The parameter, source or constraint of an entry. Its fields may imply its `type`."""
    values, kinds = dict(given), KINDS[what]
    implied = [kind for key, kind in _IMPLIED_BY.items() if key in values and kind in kinds]
    kind = values.pop("type", [*implied, *kinds][0])
    if not isinstance(kind, str) or kind not in kinds:
        raise InputError(f"Unknown type of {what} {kind!r}. Choose from {', '.join(kinds)}.")
    known = {field.name: field.default is MISSING for field in _fields(kinds[kind])}
    subject = f"The {what} {values.get('name', values)!r}"
    for name in (name for name in values if name not in known):
        raise InputError(f"{subject} has an unknown field {name!r}. It takes {', '.join(known)}.")
    for name in (name for name, needed in known.items() if needed and name not in values):
        raise InputError(f"{subject} is missing the field {name!r}.")
    return kinds[kind](**values)


def build_direction(given: Any) -> Any:
    if isinstance(given, list):
        return [build_direction(item) for item in given]
    if isinstance(given, dict):
        if given.keys() != {"match"}:
            raise InputError(f"A value to match is written {{match = 520}}, not {given!r}.")
        return specs.Match(given["match"])
    return given
