import math
import pickle
import random
from contextlib import suppress

import numpy as np
import pytest

from mfbo_uq import InputError
from mfbo_uq.study.formula import MAX_DEPTH, MAX_LENGTH, Formula

COLUMNS = {
    "a": np.array([0.0, 0.5, 2.0, -3.0]),
    "b": np.array([1.0, 0.5, -1.0, 4.0]),
    "gas": np.array(["air", "argon", "air", "N2"], dtype=object),
}


def answers(formula, columns):
    return formula.holds(columns) if formula.is_condition else formula.values(columns)


def number(rng, depth):
    if depth == 0:
        return rng.choice(["a", "b", "2", "0.5", "-1"])
    x, y, test = number(rng, depth - 1), number(rng, depth - 1), condition(rng, depth - 1)
    forms = [f"({x} {op} {y})" for op in "+-*"]
    return rng.choice(
        [*forms, f"max({x}, {y}, 0)", f"abs(-{x})", f"({x} if {test} else {y})", test]
    )


def condition(rng, depth):
    if depth == 0:
        return rng.choice(["(gas == 'air')", "(gas not in ['N2', 'air'])", "(a in (0, -3))"])
    x, y, p, q = (build(rng, depth - 1) for build in (number, number, condition, condition))
    forms = [f"{x} {op} {y}" for op in ("<", "<=", ">", ">=", "==", "!=", "< 1 <=")]
    return f"({rng.choice([*forms, f'{p} and {q}', f'{p} or {q}', f'not {p}'])})"


def test_random_formulas_agree_with_python():
    rng = random.Random(0)
    rows = [{name: column.tolist()[i] for name, column in COLUMNS.items()} for i in range(4)]
    for _ in range(300):
        text = rng.choice([number, condition])(rng, rng.randrange(4))
        formula, expected = pickle.loads(pickle.dumps(Formula(text))), [eval(text, r) for r in rows]
        assert answers(formula, COLUMNS).tolist() == expected, text
        assert (formula.violation(COLUMNS) == 0).tolist() == list(map(bool, expected)), text


def test_any_text_is_evaluated_or_refused_in_words():
    rng, evaluated = random.Random(1), 0
    tokens = "a b gas 9 1e308 'air' + - * ** / // % ( ) [ ] , < == in not and or if else min( sqrt("
    tokens = [
        *tokens.split(),
        *"`'\\.#:=\0\n\ud800",
        "None",
        "lambda",
        "True",
        "pi",
        "1j",
        "f'{a}'",
    ]
    for _ in range(4000):
        words = (number(rng, 1) if rng.random() < 0.3 else rng.choice(tokens) for _ in range(7))
        with suppress(InputError):
            formula = Formula(" ".join(list(words)[: rng.randrange(1, 8)]))
            assert answers(formula, COLUMNS).shape == (4,)
            assert (formula.violation(COLUMNS) >= 0).all()
            evaluated += 1
    assert evaluated > 200


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("open('marker', 'w')", "calls 'open'"),
        ("a.real", "may hold only"),
        ("[a for a in b]", "may hold only"),
        ("min(a, key=b)", "may hold only"),
        ("'a' * 10**9", "only compare a text"),
        ("'a' == 'a'", "only compare a text"),
        ("gas < 'b'", "only compare a text"),
        ("gas in 'air'", "needs a list"),
        ("a = 1", "Write =="),
        ("a < 1 # or b", "cannot be read"),
        ("a ^ 2", r"Write \*\*"),
        ("sqrt(a, b)", "2 arguments"),
        ("9" * 400, "too large"),
        ("-" * (MAX_DEPTH + 1) + "a", "nested"),
        ("-" * (MAX_LENGTH - 1) + "a", "nested"),
        ("(" * 1000 + "a" + ")" * 1000, "cannot be read|nested"),
        ("a" * (MAX_LENGTH + 1), "characters"),
        (None, "must be text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_not_in_the_language_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        Formula(text)


def test_huge_powers_and_deep_nesting_end_at_once():
    assert answers(Formula("9**9**9**9"), COLUMNS).tolist() == [math.inf] * 4
    text = "(" * (MAX_DEPTH - 1) + "b" + " > 0)" * (MAX_DEPTH - 1)
    assert answers(Formula(text), COLUMNS).tolist() == [True, True, False, True]


def test_names_are_kept_as_they_are_written():
    formula = Formula("`T (°C)` + µ\n + `in` + min * pi + (k == '`T` # x')")
    assert formula.names == ("T (°C)", "µ", "in", "min", "k")
    columns = {name: np.ones(1) for name in formula.names} | {"k": np.array(["`T` # x"])}
    assert answers(formula, columns) == pytest.approx([4 + math.pi])


@pytest.mark.parametrize(
    ("text", "answer"),
    [
        ("x < 1", None),
        ("not x + 1 < 1", None),
        ("k == 'u'", None),
        ("k not in ['u']", None),
        ("x < 1 and one > 2", False),
        ("x < 1 or one < 2", True),
        ("x < 1 or one > 2", None),
        ("(one if one else x) > 2", False),
        ("sqrt(-one) < 1", False),
        ("not sqrt(-one) < 1", False),
        ("one or 0 / 0 > 1", True),
        ("0.1 + 0.2 <= 0.3", True),
        ("0.3 < 0.1 + 0.2", False),
    ],
)
def test_an_absent_input_is_unknown_but_an_undefined_number_fails(text, answer):
    columns = {"x": np.array([np.nan]), "k": np.array([None]), "one": np.ones(1)}
    formula = Formula(text)
    assert answers(formula, columns)[0] == (answer is True)
    assert (formula.violation(columns)[0] > 0) == (answer is False)


def test_a_violation_grows_with_the_miss():
    misses = Formula("not (a > 1 or a < -9)").violation({"a": np.arange(5)})
    assert misses[:2].tolist() == [0, 0]
    assert (np.diff(misses[1:]) > 0).all()
