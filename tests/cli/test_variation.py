"""The flags for resumable knobs, blocks, replicates and scatter."""

from pathlib import Path

import pytest
from click.testing import CliRunner

from mfbo_uq import Campaign, Fidelity, OutcomeConstraint, Real
from mfbo_uq.cli import main


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cli(line, code=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == code, result.stderr
    return result.stderr


def saved():
    return Campaign.load("c.json")


def definition():
    return saved()._study.definition


def init(header, values, flags=""):
    rows = [f"{value},{x},{x * x}" for value, x in zip(values, [3, 1, 7, 4, 9, 2], strict=True)]
    Path("d.csv").write_text("\n".join([f"{header},x,y", *rows]))
    return cli(f"init c.json --data d.csv --objective y=max {flags}")


@pytest.mark.parametrize(
    ("header", "values", "flags", "is_block"),
    [
        ("Plate", "AABBCC", "", True),
        ("Batch", "121212", "", True),
        ("lot", ["L-07", "L-12"] * 3, "", True),
        ("Batch ID", ["red", "blue"] * 3, "--inputs x", True),
        ("Cook", ["Ann", "Bo"] * 3, "--block cook", True),
        ("batch", [32, 64, 128] * 2, "", False),
        ("plate", ["steel", "brass"] * 3, "", False),
        ("plate", "ABCDEF", "", False),
        ("Plate", "AABBCC", "--ignore Plate", False),
        ("Plate", "AABBCC", "--categorical Plate", False),
        ("Plate", "AABBCC", "--block none", False),
        ("Plate", "AABBCC", "--method paper", False),
    ],
)
def test_init_takes_plates_for_blocks_and_says_so(header, values, flags, is_block):
    assert (f"{header}: a block" in init(header, values, flags)) == is_block
    assert definition().blocks == (header,) * is_block
    assert saved().runs[header].notna().all()


def test_edit_adds_and_removes_blocks_and_a_repeat_gets_a_new_one():
    init("operator", "AABBCC")
    cli("edit c.json --block Operator")
    cli("edit c.json --block day")
    cli("ask c.json --repeat 3 -n 2 -o next.csv")
    assert Path("next.csv").read_text(encoding="utf-8-sig").splitlines() == [
        "run_id,source,x,operator,day,y",
        *(f"{i},lab,7,operator-4,day-1," for i in (7, 8)),
    ]
    assert "cannot be a block" in cli("edit c.json --block x", 1)
    assert "no run '9' to repeat" in cli("ask c.json --repeat 9", 1)
    cli("edit c.json --block none")
    assert definition().blocks == ()


def test_scatter_and_chance_last_until_they_are_taken_back():
    said = init("stress", "958372", "--limit stress=:8 --chance stress=0.99 --scatter x=0.3")
    assert "for 99% of the parts" in said
    cli("edit c.json --range x=0:20 --limit stress=:7")
    assert definition().parameters == (Real("x", 0, 20, scatter=0.3),)
    assert definition().constraints == (OutcomeConstraint("stress", upper=7, chance=0.99),)
    assert "Unknown limit" in cli("edit c.json --chance y=0.9", 1)
    assert "Only a real input" in cli("edit c.json --integer x --scatter x=1", 1)
    cli("edit c.json --scatter x=none --chance stress=none")
    assert (definition().scatter, definition().limits[0].share) == ({}, 0.95)


def test_a_resumable_knobs_target_is_its_high_end():
    cli("init c.json --range x=0:1 --range n=1:9 --resumable n --objective y=min")
    cli("edit c.json --range n=1:20")
    assert definition().parameters[1] == Fidelity("n", 1, 20, target=20, resumable=True)
    cli("edit c.json --resumable none")
    assert definition().parameters[1] == Fidelity("n", 1, 20, target=20)


def test_files_hold_a_curve_as_rows_with_one_run_id():
    Path("d.csv").write_text("run_id,x,n,y\n7,0.1,1,5\n7,0.1,4,3\n8,0.9,1,6\n8,0.9,2,nan\n")
    cli("init c.json --data d.csv --objective y=min --resumable n --source lab=8")
    cli("ask c.json --repeat 1")
    Path("d.csv").write_text("run_id,n,y\n3,1,5.5\n3,2,4.5\n3,3,\n")
    cli("tell c.json d.csv")
    assert saved().runs[["n", "status", "cost"]].to_numpy().tolist() == [
        [4, "completed", 8],
        [2, "failed", 4],
        [2, "completed", 4],
    ]
    assert saved().curves.y.tolist() == [5, 3, 6, 5.5, 4.5]


def test_a_specification_takes_them_all():
    Path("s.toml").write_text(
        'objective = "y"\ndirection = "minimize"\ntarget_source = "lab"\nblocks = ["day"]\n'
        'parameters = [{name = "x", low = 0, high = 1, scatter = 0.1},\n'
        '  {name = "n", low = 1, high = 9, target = 9, resumable = true}]\n'
        'sources = [{name = "lab", cost = 1}]\n'
        'constraints = [{name = "heat", upper = 1, chance = 0.9}]\n'
    )
    cli("init c.json --spec s.toml")
    found = definition()
    assert (found.blocks, found.scatter, found.resumable) == (("day",), {0: 0.1}, 1)
    assert found.limits[0].share == 0.9
