"""Rules, conditions, known outcomes and tiers, as flags."""

import io
import shlex
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

from mfbo_uq import Campaign, CardinalityConstraint, InputConstraint, Outcome, Real
from mfbo_uq.cli import main

DATA = """source,glue,cure,A,B,gap,hold,sem
rig,epoxy,60.5,0,0.5,0.1,12.5,0.5
rig,tape,n/a,0.5,0,0.4,<2,
sum,tape,,0.9,0.2,,7,
sum,epoxy,90,0.2,0.9,-,>40,
rig,tape,,0.1,0,0.2,3,0.1
"""
INIT = "init c.json --data d.csv --objective hold=max --source rig=5 --source sum=1 --target rig"
BLANKS = """--when "cure=glue == 'epoxy'" --source-ignores sum=gap"""
LIBRARY = "name,size,kind,score,assay\np,1,acid,0.5,\nq,4,base,0.7,3\nr,9,acid,0.1,\n"
SCREEN = (
    "init c.json --id name --objective y=max --source assay=9 --source score=0 --retired score "
    "--target assay --candidates l.csv"
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("d.csv").write_text(DATA)
    Path("l.csv").write_text(LIBRARY)
    Path("g.csv").write_text("glue,maker,tack\ntape,P,0.9\nepoxy,Q,0.2\nwax,R,0.4\n")


def cli(command, code=0):
    result = CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def saved():
    return Campaign.load("c.json")


def test_init_and_edit_take_the_same_flags_and_edit_takes_them_back():
    flags = (
        "--require 'A <= 2 * gap' --at-most 1=A,B --level-descriptors glue=g.csv --limit price=:4 "
        "--outcome-range hold=0:50 --outcome-error hold=sem --outcome-formula 'price=A + 3 * B'"
    )
    cli(f"{INIT} {BLANKS} {flags}")
    whole = saved()._study.definition
    assert whole.names == ["glue", "cure", "A", "B", "gap"]
    assert whole.parameters[0].descriptors == {"tack": (0.2, 0.9, 0.4)}
    assert whole.parameters[1] == Real("cure", 60.5, 90, when="glue == 'epoxy'")
    assert whole.constraints[1:] == (
        InputConstraint("A <= 2 * gap"),
        CardinalityConstraint(["A", "B"], upper=1),
    )
    assert whole.outcome("hold") == Outcome("hold", low=0, high=50, error="sem")
    ledger = saved()._study.runs
    assert ledger[0].outcomes == {"hold": 12.5, "price": 1.5}
    cli(
        "edit c.json --drop-rule 'A<=2*gap' --at-most none=B,A --level-descriptors glue=none "
        "--limit price=none --outcome-range hold=none --outcome-error hold=none "
        "--outcome-formula price=none"
    )
    bare = saved()._study.definition
    assert (bare.constraints, bare.declared, bare.parameters[0].descriptors) == ((), (), None)
    cli(f"edit c.json {flags}")
    assert (saved()._study.definition, saved()._study.runs) == (whole, ledger)


@pytest.mark.parametrize("name", ["all.csv", "all.xlsx"])
def test_the_runs_can_be_told_back_and_written_over(name):
    cli(f"{INIT} {BLANKS} --outcome-error hold=sem")
    assert "2,rig,tape,,0.5,0.0,0.4,<2,,completed" in cli("runs c.json").stdout
    cli(f"runs c.json -o {name}")
    assert "nothing new" in cli(f"tell c.json {name}").stderr
    cli(f"runs c.json -o {name}")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--ignore sem --ignore cure --levels gap=0.1,0.2,0.4,-", "'gap'.*--source-ignores"),
        (f"{BLANKS} --outcome-range hold=0:10", "Row 2, column 'hold'.*outside the range"),
        (f"{BLANKS} --outcome-range held=0:10", "Unknown outcome: 'held'"),
        (f"{BLANKS} --require 'C < 1'", "names 'C'"),
        (f"{BLANKS} --level-descriptors glue=g.csv --levels glue=tape,epoxy,tar", "miss.*'tar'"),
    ],
)
def test_bad_input_is_named_and_no_file_is_made(flags, cause):
    assert pd.Series([cli(f"{INIT} {flags}", 1).stderr]).str.contains(cause).all()
    assert not Path("c.json").exists()


@pytest.mark.parametrize("data", ["", "--data l.csv"])
def test_a_wide_sheet_is_recorded_once(data):
    assert "Warning" not in cli(f"{SCREEN} --top 2 {data}").stderr
    assert saved().runs["source"].tolist() == ["score"] * 3 + ["assay"]
    assert (saved()._study.definition.names, saved()._study.definition.top) == (["size", "kind"], 2)
    cli("edit c.json --top none")
    assert saved()._study.definition.top is None


def test_a_flag_can_keep_a_sources_column_from_being_results():
    cli(f"{SCREEN} --range score=0:1 --ignore assay")
    assert (saved()._study.definition.names, saved()._study.runs) == (["size", "kind", "score"], ())


@pytest.mark.parametrize(
    ("init", "edit", "is_offered"),
    [("", "", True), ("--range size=1:9", "", False), ("", "--range size=1:10", False)],
)
def test_only_inferred_ranges_grow_with_the_pool(init, edit, is_offered):
    Path("m.csv").write_text("name,size,kind,score\ns,12,salt,0.3\n")
    cli(f"{SCREEN} {init}")
    said = cli(f"edit c.json --add-candidates m.csv {edit}").stderr
    assert ("will not be suggested" not in said) == is_offered == saved()._study.pool.allowed[-1]
    assert saved().runs["name"].iloc[-1] == "s"


def test_rank_and_trust_replace_only_their_own_output():
    cli(f"{SCREEN} --top 1")
    ranking = pd.read_csv(io.StringIO(cli("rank c.json -n 2").stdout))
    assert ranking["name"].tolist() == saved().ranking(2)["name"].tolist()
    for command in ("rank c.json", "trust c.json l.csv"):
        assert "holds something" in cli(f"{command} -o l.csv", 1).stderr
        cli(f"{command} -o {command[0]}.csv")
        cli(f"{command} -o {command[0]}.csv")
    assert pd.read_csv("t.csv")["score_trust"].between(0, 1).all()
    assert "holds something" in cli("runs c.json -o l.csv", 1).stderr


ALLOYS = "Al,Ti,V,Cr,y\n60,40,,,3\n,25,75,,4\n,,50,50,2\n30,,,70,5\n,,100,,1\n"
ALLOY = "init c.json --data a.csv --objective y=max --source lab=1 --at-most 2=Al:Cr"


def test_a_blank_beside_other_ingredients_is_none_of_it():
    Path("a.csv").write_text(ALLOYS)
    cli(ALLOY)
    assert [(p.low, p.high) for p in saved()._study.definition.parameters][:2] == [(0, 60), (0, 40)]
    assert saved()._study.definition.linear[0].limits == (100, 100)
    Path("b.csv").write_text("Al,Ti,V,Cr,y\n,40,,60,7\n")
    cli("tell c.json b.csv")
    assert [run.design for run in saved()._study.runs[-2:]] == [(0, 0, 100, 0), (0, 40, 0, 60)]
    for text, complaint in ("Al,Ti,V,Cr,y\n,,,,7\n", "is blank"), ("Al,Ti,V,y\n60,40,,7\n", "Cr"):
        Path("b.csv").write_text(text)
        assert complaint in cli("tell c.json b.csv", 1).stderr
    assert "lower bound" not in cli("status c.json").stdout


def test_edit_takes_several_inputs_at_once_as_init_does():
    Path("a.csv").write_text(ALLOYS)
    cli(ALLOY)
    cli("edit c.json --range Al:Cr=0:100 --step Al,Ti=5 --sum Ti:Cr=20:")
    definition = saved()._study.definition
    assert [(p.high, p.step) for p in definition.parameters] == [(100, 5)] * 2 + [(100, 1)] * 2
    assert list(definition.linear[1].coefficients) == ["Ti", "V", "Cr"]
    cli("edit c.json --range Al+Ti=0:1 --fill Al+Ti=0")
    assert saved()._study.definition.names[-1] == "Al+Ti"


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--require 'Al > 5 and Ti > 5' --require 'V > 5'", "Al > 5 and Ti > 5; V > 5"),
        ("--outcome-formula 'price=1 + V' --limit price=:0.5", "price is at most 0.5"),
        ("--range V=0:90 --at-most 1=Al:Cr", "is at most 1"),
    ],
)
def test_rules_that_nothing_satisfies_are_named_and_change_nothing(flags, named):
    Path("a.csv").write_text(ALLOYS)
    assert named in cli(f"{ALLOY} {flags}", 1).stderr.partition("Error")[2]
    assert not Path("c.json").exists()
    cli(ALLOY)
    before = Path("c.json").read_bytes()
    assert named in cli(f"edit c.json {flags}", 1).stderr
    assert Path("c.json").read_bytes() == before


def test_a_label_that_tells_the_candidates_apart_names_them_without_an_id():
    cli(SCREEN.replace("--id name", "--ignore name"))
    assert "Best candidate: q\n" in cli("status c.json").stdout
