from pathlib import Path

import pytest
from click.testing import CliRunner

from mfbo_uq import (
    Campaign,
    Categorical,
    Descriptors,
    Discrete,
    Fidelity,
    Integer,
    LinearConstraint,
    Match,
    OutcomeConstraint,
    Real,
    Source,
)
from mfbo_uq.cli import main
from mfbo_uq.study.objectives import Objective
from tests.campaign.helpers import make


@pytest.fixture(autouse=True)
def _campaign(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parameters = [
        Real("T", 20, 80, log=True),
        Integer("n", 1, 9),
        Categorical("solvent", ["water", "DMF"]),
        Categorical("grade", [1, 2]),
    ]
    campaign = make(parameters, [Source("HF", 10, noise=2), Source("LF", 1)], budget=99)
    campaign.tell({"source": "HF", "T": 30, "n": 2, "solvent": "DMF", "grade": 1, "y": 4})
    campaign.save("c.json")


def edit(line):
    return CliRunner().invoke(main, ["edit", "c.json", *line.split()], catch_exceptions=False)


def edited(line):
    result = edit(line)
    assert result.exit_code == 0, result.stderr
    return Campaign.load("c.json")._study.definition


@pytest.mark.parametrize(
    ("line", "parameter"),
    [
        ("--range t=10:90", Real("T", 10, 90, log=True)),
        ("--step T=2.5 --no-log T", Real("T", 20, 80, step=2.5)),
        ("--integer T", Integer("T", 20, 80, log=True)),
        ("--step n=2", Integer("n", 1, 9, step=2)),
        ("--real n", Real("n", 1, 9)),
        ("--step n=0.5", Real("n", 1, 9, step=0.5)),
        ("--range n=0.5:9", Real("n", 0.5, 9)),
        ("--discrete n=8,1,2", Discrete("n", [1, 2, 8])),
        (
            "--fidelity n=9 --fidelity-sources n=hf",
            Fidelity("n", 1, 9, target=9, integer=True, sources=["HF"]),
        ),
        (
            "--add-level solvent=1,4-dioxane --add-level solvent=THF --retire-level solvent=water",
            Categorical("solvent", ["DMF", "1,4-dioxane", "THF"]),
        ),
        ("--add-level grade=3", Categorical("grade", [1, 2, 3])),
        ("--range stir=0:9 --fill stir=5", Real("stir", 0, 9)),
        ("--levels gas=air,N2 --fill gas=air", Categorical("gas", ["air", "N2"])),
    ],
)
def test_a_flag_changes_only_what_it_names(line, parameter):
    assert parameter in edited(line).parameters


def test_it_says_what_it_changed():
    assert edit(
        "--source hf=12 --source DFT=0.5 --retire LF --budget none"
    ).stderr.splitlines() == [
        "Changed the source HF: cost 12, noise 2 (was cost 10, noise 2).",
        "Changed the source LF: cost 1, retired (was cost 1).",
        "Added the source DFT: cost 0.5.",
        "Removed the budget (99).",
    ]
    assert "Nothing changed" in edit("--source HF=12").stderr
    assert edited("--reopen LF --noise HF=none").sources[:2] == (Source("HF", 12), Source("LF", 1))


def test_a_retired_level_can_be_offered_again():
    assert edited("--retire-level solvent=DMF").retired == {"solvent": ("DMF",)}
    assert edited("--add-level solvent=DMF").retired == {}


def test_an_edit_keeps_conditions_descriptors_and_other_rules():
    Path("s.csv").write_text("solvent,polarity\nwater,1\nDMF,0.4\n")
    before = edited("--level-descriptors solvent=s.csv --when n=T>25 --require T<70")
    after = edited("--range n=1:5 --retire-level solvent=DMF --limit heat=:8")
    assert after.parameters[1] == Integer("n", 1, 5, when="T>25")
    assert after.parameters[2].descriptors == {"polarity": (1, 0.4)}
    assert after.constraints[0] == before.constraints[0]
    assert edited("--range T=20:90").retired == {"solvent": ("DMF",)}
    assert edited("--when solvent=T>25").retired == {"solvent": ("DMF",)}


def test_objectives_and_limits_come_and_go():
    definition = edited("--objective hue=match:520 --threshold y=5 --limit heat=:80 --sum T+n=:60")
    assert definition.objectives == (Objective("y", "minimize", 5), Objective("hue", Match(520)))
    assert definition.constraints == (
        OutcomeConstraint("heat", upper=80),
        LinearConstraint({"T": 1, "n": 1}, upper=60),
    )
    definition = edited("--retire y --limit heat=10: --sum n+T=none")
    assert definition.objective_names == ["hue"]
    assert definition.constraints == (OutcomeConstraint("heat", lower=10),)


def test_a_pool_is_given_and_extended():
    make().save("c.json", overwrite=True)
    Path("a.csv").write_text("name,x,bit0,bit1\nA,0.1,0,1\nB,0.2,1,1\n")
    Path("b.csv").write_text("name,x,bit0,bit1\nC,0.3,1,0\nA,0.4,0,1\n")
    definition = edited("--candidates a.csv --id name --descriptors fp=bit*")
    assert definition.parameters[1] == Descriptors("fp", ["bit0", "bit1"])
    assert "3 candidates (was 2 candidates)" in edit("--add-candidates b.csv").stderr
    designs = {c.labels["name"]: c.design for c in Campaign.load("c.json")._study.pool.candidates}
    assert designs == {"A": (0.4, 0), "B": (0.2, 1), "C": (0.3, 2)}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "Say what to change"),
        ("--source DFT=1 --range stir=0:9", "--fill stir="),
        ("--step heat=1", "not a numeric input"),
        ("--add-level T=5", "Unknown category"),
        ("--add-level THF", "INPUT=LEVEL"),
        ("--retire-level solvent=THF", "Unknown level of solvent"),
        ("--range T=0:9", "log scale"),
        ("--limit heat=none", "no limit on heat"),
        ("--retire y", "1 to 4 objectives"),
        ("--objective z=up", "=min, =max or"),
        ("--budget lots", "--budget"),
        ("--sum T+n=500", "No design meets"),
    ],
)
def test_a_bad_edit_is_named_and_leaves_the_file_alone(line, message):
    before, result = Path("c.json").read_bytes(), edit(line)
    assert result.exit_code != 0
    assert message in result.stderr
    assert Path("c.json").read_bytes() == before
