import pytest

from mfbo_uq import Campaign, Categorical, InputConstraint, InputError, Integer, Outcome, Real
from tests.campaign.helpers import make

INPUTS = [
    Real("x", 0, 200),
    Integer("n", 0, 9),
    Integer("on", 0, 1),
    Categorical("dry", [True, False]),
    Categorical("acid", ["5% +", "none"]),
]


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("n == 0 or 1", r"n in \[2, 4\]"),
        ("n == (2 or 4)", "in full"),
        ("x or n > 3", "'x < 100 and"),
        ("not n", "'n != 0'"),
        ("n", "'n != 0'"),
        ("on and x + n", "takes x \\+ n for"),
        ("(5 if n else 9) < x", "'n != 0'"),
        ("(10 < x) < 100", "chain"),
        ("x < 20 % - n", "remainder"),
        ("n <= 5% x", "remainder"),
        ("n <= 5%", "10% as 0.1"),
    ],
)
def test_a_slip_is_refused_with_the_right_form_wherever_it_stands(text, cure):
    with pytest.raises(InputError, match=cure):
        make(INPUTS, constraints=[InputConstraint(text)])
    with pytest.raises(InputError, match=cure):
        make(INPUTS).revise([Real("z", 0, 1, when=text)])
    with pytest.raises(InputError, match=cure):
        make(INPUTS, outcomes=[Outcome("f", formula=f"1 if {text} else 0")])


@pytest.mark.parametrize(
    "text",
    [
        "on",
        "not dry or x < 9",
        "n % 2 == 0 and 12%n == 0",
        "acid == '5% +'",
        "(x > 0) + (n > 0) <= 1",
        "(x > 0) <= on",
        "dry and (x < 5 if on else True)",
    ],
)
def test_switches_remainders_and_counts_are_no_slips(text):
    make(INPUTS, constraints=[InputConstraint(text)])


def test_a_saved_formula_keeps_its_meaning_through_a_revision(tmp_path):
    path = tmp_path / "c.json"
    make(INPUTS, constraints=[InputConstraint("n != 0 and x < 50")]).save(path)
    path.write_text(path.read_text().replace("n != 0 and", "n and"))
    campaign = Campaign.load(path)
    campaign.revise([Real("x", 0, 300)])
    asked = campaign.ask(4)
    assert asked["n"].min() > 0
    assert asked["x"].max() < 50
