"""Campaigns that start with no results: from a sheet of factors, or from flags alone."""

from pathlib import Path

import pandas as pd
import pytest

from mfbo_uq import Campaign, Categorical, Discrete, Integer, Real, Source
from tests.cli.test_init import cli

START = "init c.json --overwrite --objective gloss=max"
FACTORS = {
    "oven": [160, 140, 180],
    "thinner": ["none", "xylene", "max", "NA", "butyl acetate"],
    "coats": [1, 2],
    "Notes": ["as last year"],
}
OVEN, COATS = Discrete("oven", [140, 160, 180]), Discrete("coats", [1, 2])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sheet = pd.DataFrame({name: pd.Series(v, dtype=object) for name, v in FACTORS.items()})
    sheet.to_excel("f.xlsx", index=False)
    sheet.to_csv("f.csv", index=False)


def started(flags):
    cli(f"{START} {flags}")
    return Campaign.load("c.json")._study.definition


@pytest.mark.parametrize("file", ["f.xlsx", "f.csv"])
def test_each_column_lists_all_the_values_of_one_input(file):
    thinner = Categorical("thinner", sorted(FACTORS["thinner"]))
    assert started(f"--factors {file}").parameters == (OVEN, thinner, COATS)


@pytest.mark.parametrize(
    ("flags", "parameter"),
    [
        ("--real oven", Real("oven", 140, 180)),
        ("--range oven=100:200 --step oven=5", Integer("oven", 100, 200, step=5)),
        ("--log oven", Discrete("oven", [140, 160, 180], log=True)),
        ("--categorical coats", Categorical("coats", ["1", "2"])),
        ("--range hours=1:4", Real("hours", 1, 4)),
    ],
)
def test_flags_change_and_add_factors(flags, parameter):
    assert parameter in started(f"--factors f.xlsx {flags}").parameters


def test_a_wider_range_must_say_which_values_it_adds():
    started("--factors f.csv")
    assert "--discrete, or add --step" in cli("edit c.json --range oven=100:200", 1).stderr
    assert "one of 160, 180" in cli("edit c.json --range oven=150:200").stderr


def test_a_title_units_and_a_footer_are_no_values():
    Path("f.csv").write_text("Plan\n\noven,coats\nK,-\n140,1\n160,2\n180,\n\nAgreed in May\n")
    definition = started("--factors f.csv")
    assert (definition.parameters, definition.units) == ((OVEN, COATS), {"oven": ("K", 1)})


def test_results_may_come_with_the_factors():
    Path("d.csv").write_text("oven,coats,gloss,haze\n140,2,70,3\n")
    assert started("--factors f.csv --data d.csv --ignore thinner").parameters == (OVEN, COATS)
    assert Campaign.load("c.json").runs["gloss"].tolist() == [70]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("factor,low,high\noven,140,180\ncoats,1,3\n", "a row for each factor"),
        ("oven,coats\n140-180,1\n,2\n", "holds the range 140-180"),
        ("oven,coats\n140,1\nhot,2\n160,\n", "Row 3, column 'oven'.*--categorical"),
        ("oven,source\n140,UV\n160,IR\n", "no input can be named 'source'"),
    ],
)
def test_a_sheet_that_lists_no_values_is_refused(text, message):
    Path("f.csv").write_text(text)
    assert pd.Series([cli(f"{START} --factors f.csv", 1).stderr]).str.contains(message).all()
    assert not Path("c.json").exists()


def test_flags_alone_are_enough_and_the_source_is_the_lab():
    definition = started(
        "--range a,b=0:1 --range n=1:4 --integer n --levels gas=air,N2 --sum a+b=1"
    )
    assert definition.parameters == (
        *(Real(name, 0, 1) for name in "ab"),
        Integer("n", 1, 4),
        Categorical("gas", ["air", "N2"]),
    )
    assert (definition.sources, len(definition.linear)) == ((Source("lab", 1),), 1)


@pytest.mark.parametrize("flags", ["", "--range a=0:1 --inputs a", "--factors f.csv --inputs oven"])
def test_a_start_with_no_inputs_or_no_columns_to_choose_from_is_a_usage_error(flags):
    assert "--data" in cli(f"{START} {flags}", 2).stderr
