"""Formulas that Python reads in another way than their author meant."""

import ast
import re
from collections.abc import Collection, Iterator

from mfbo_uq.study.definition import Definition
from mfbo_uq.study.formula import TOKEN, Formula, is_condition
from mfbo_uq.study.specs import Categorical, Discrete, Parameter

_PERCENTAGE = re.compile(r"%\s*[+-]|(?<![\w.])[\d.]+%\s")


def refuse_slips(new: Definition, old: Definition | None = None) -> None:
    """Only formulas that are new are checked, so that a saved one keeps its meaning."""
    saved = old.rules.all_formulas if old else []
    switches = {p.name for p in new.parameters if _is_switch(p)}
    for formula in (formula for formula in new.rules.all_formulas if formula not in saved):
        for slip in _slips(formula, switches, is_rule=formula not in new.formulas.values()):
            formula.refuse(slip)


def _is_switch(p: Parameter) -> bool:
    if isinstance(p, Categorical | Discrete):
        return set(p.levels if isinstance(p, Categorical) else p.values) <= {0, 1}
    return [getattr(p, name, None) for name in ("low", "high", "step")] == [0, 1, 1]


def _slips(formula: Formula, switches: Collection[str], *, is_rule: bool) -> Iterator[str]:
    if _PERCENTAGE.search(
        TOKEN.sub(lambda found: "x" if found["text"] or found["quoted"] else found[0], formula.text)
    ):
        yield "uses %, which gives a remainder. Write 10% as 0.1, or as 10 for an input in percent"
    truths = [formula.tree] if is_rule else []
    for node in ast.walk(formula.tree):
        match node:
            case ast.BoolOp(_, values):
                truths += values
            case ast.UnaryOp(ast.Not(), test) | ast.IfExp(test):
                truths.append(test)
            case ast.Compare(left, _, [*middle, ast.Tuple(options)]):
                sides = [left, *middle, *options]
                numbers = [side.value for side in sides if isinstance(side, ast.Constant)]
                if any(map(is_condition, sides)) and not set(numbers) <= {0, 1}:
                    yield "compares true or false with a number. Write a chain as 10 < T < 100"
    for node in (node for node in truths if not _is_truth(node, switches)):
        text = ast.unparse(node)
        forms = f"'{text} < 100 and ...', or '{text} != 0'"
        if isinstance(node, ast.Constant):
            forms = "'n == 2 or n == 4', or 'n in [2, 4]'"
        yield f"takes {text} for true or false. Write each comparison in full, as in {forms}"


def _is_truth(node: ast.expr, switches: Collection[str]) -> bool:
    match node:
        case ast.Name(name):
            return name in switches
        case ast.Constant(value):
            return isinstance(value, bool)
        case ast.IfExp(_, body, orelse):
            return _is_truth(body, switches) and _is_truth(orelse, switches)
    return is_condition(node)
