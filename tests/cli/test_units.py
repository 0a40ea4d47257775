"""A column keeps its unit and its scale from one file to the next."""

from pathlib import Path

import openpyxl
import pytest

from mfbo_uq import Campaign
from tests.cli.test_init import cli

START = "init c.json --objective gloss=max"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(text, name="d.csv"):
    Path(name).write_text(text, encoding="utf-8")
    return name


def tell(text, code=0):
    before = Path("c.json").read_bytes()
    said = cli(f"tell c.json {saved(text)}", code).stderr
    assert (Path("c.json").read_bytes() == before) == bool(code)
    return said


def column(name):
    return Campaign.load("c.json").runs[name].tolist()


@pytest.mark.parametrize("first", ["0.2%", "4%", "4"])
def test_a_leap_in_a_percentage_stays_a_leap(first):
    cli(f"{START} --range bake=0:9")
    tell(f"bake,gloss\n1,{first}\n")
    tell("bake,gloss\n2,60%\n")
    assert column("gloss") == [float(first.rstrip("%")), 60]


def test_a_workbooks_fractions_stay_fractions():
    book = openpyxl.Workbook()
    for row in ["bake", "gloss"], [1, 0.9], [5, 0.8]:
        book.active.append(row)
    book.active["B2"].number_format = book.active["B3"].number_format = "0%"
    book.save("d.xlsx")
    cli(f"{START} --data d.xlsx")
    tell("bake,gloss\n2,1%\n3,0.7\n")
    assert "Write 55% or 0.55" in tell("bake,gloss\n4,55\n", 1)
    assert column("gloss") == [0.9, 0.8, 0.01, 0.7]


@pytest.mark.parametrize("flag", ["--data", "--factors", "--candidates"])
@pytest.mark.parametrize("first", ["bake\n5 min\n90 min\n", "bake\nmin\n5\n90\n"])
@pytest.mark.parametrize("later", ["bake,gloss\n5 h,3\n", "bake,gloss\nh,-\n5,3\n"])
def test_another_unit_is_refused_with_both_named(flag, first, later):
    rows = zip(
        first.split("\n")[:-1], ["gloss", *["-"] * (first.count("\n") - 3), 1, 2], strict=True
    )
    cli(
        f"{START} {flag} "
        + saved("".join(f"{a},{b}\n" for a, b in rows) if flag == "--data" else first)
    )
    cli("edit c.json --budget 50")
    said = tell(later, 1)
    assert ("is in h" in said, "in min" in said) == (True, True)


@pytest.mark.parametrize(
    ("first", "later"),
    [("hr", " hours"), ("°C", " C"), (" ml", " mL"), (" mol%", "%"), (" um", "")],
)
def test_another_spelling_or_a_bare_number_is_the_same_unit(first, later):
    cli(f"{START} --data " + saved(f"bake,gloss\n1{first},1\n9{first},2\n"))
    assert "Warning" not in tell(f"bake,gloss\n3{later},5\n4,6\n")
    assert column("bake") == [1, 9, 3, 4]


def test_a_pool_keeps_to_the_units_of_the_results_and_of_itself():
    files = f"--data {saved('bake,gloss' + chr(10) + '5 min,1')} --candidates p.csv"
    saved("bake\n1 h\n2 h\n", "p.csv")
    assert "this column is in min" in cli(f"{START} {files}", 1).stderr
    cli(f"{START} --candidates p.csv")
    assert "this column is in h" in cli("edit c.json --add-candidates d.csv", 1).stderr


def test_a_cheap_source_has_a_unit_of_its_own():
    cli(f"{START} --range bake=0:9 --source lab=5 --source sim=1 --target lab")
    tell("bake,lab,sim\n1,2 nM,7 eV\n2,3 nM,8 eV\n")
    assert "this column is in nM" in tell("bake,source,gloss\n3,lab,1 µM\n", 1)
    assert "this column is in eV" in tell("bake,sim:gloss\n3,1 kJ\n", 1)
