"""What `init` makes of a table."""

import io
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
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
)
from mfbo_uq.cli import main
from mfbo_uq.io.importing.blends import find_blends

SPEED = [1.5, 7.25, 3.0, 9.5, 2.25, 6.0, 4.5, 8.0, 5.5]
WEAR = [3.1, 0.4, 2.2, 1.9, 2.7, 0.2, 1.0, 0.9, 0.5]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cli(command, code=0):
    result = CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def init(flags="", files="--data d.csv", goal="--objective wear=min", code=0, **columns):
    """The campaign's definition, and what was said."""
    if columns:
        pd.DataFrame({"speed": SPEED, **columns, "wear": columns.get("wear", WEAR)}).to_csv(
            "d.csv", index=False
        )
    said = cli(f"init c.json --overwrite {files} {goal} --source rig=1 {flags}", code).stderr
    return None if code else Campaign.load("c.json")._study.definition, said


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("SampleID", [104, 7, 55, 56, 57, 3, 9, 10, 11]),
        ("Exp. no.", range(31, 40)),
        ("run_id", [f"R{i}" for i in range(9)]),
        ("Notebook page", [31, 31, 32, 35, 35, 36, 40, 41, 41]),
        ("Batch", [1, 1, 1, 2, 2, 2, 3, 3, 3]),
        ("made", ["3 Jan 2025", "4 Jan 2025", "5 Jan 2025"] * 3),
        ("when", ["3/1/25", "3/2/25", "13.02.25"] * 3),
        ("Plate", ["P1", "P2", "P1"] * 3),
        ("well", ["A1", "B1", "C1"] * 3),
        ("seq", range(51, 60)),
        ("stamp", [20250601, 20250602, 20250701] * 3),
        ("Date", [45001, 45002, 45003] * 3),
        ("Lab notes", ["fine", "cloudy", "fine"] * 3),
        ("Operator", ["AB", "CD", "AB"] * 3),
        ("extra", ["x", "x", *[None] * 7]),
        ("wear_sd", np.linspace(0.1, 0.2, 9)),
    ],
)
def test_bookkeeping_is_kept_as_a_label_unless_a_flag_says_otherwise(name, values):
    assert init(**{name: values})[0].names == ["speed"]
    assert Campaign.load("c.json").runs.shape[1] == 8
    if name != "run_id":
        assert name in init(f"--categorical '{name}'", **{name: [1, 2, 3] * 3})[0].names


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("batch", [32, 64, 128] * 3),
        ("plate", ["steel", "glass", "brass"] * 3),
        ("layers", [4, 1, 7, 2, 9, 3, 8, 5, 6]),
        ("ID", [1.5, 2.5, 4.0] * 3),
        ("Ligand ID", ["L1", "L2", "L3"] * 3),
        ("refractive index", np.linspace(1.3, 1.6, 9)),
        ("date fibre (%)", [5, 10, 15] * 3),
        ("ratio", ["1:10", "1:20", "1:30"] * 3),
        ("facet", ["(100)", "(110)", "(111)"] * 3),
    ],
)
def test_an_input_that_resembles_bookkeeping_stays_one(name, values):
    assert init(**{name: values})[0].names == ["speed", name]


def bench(seed, count=30):
    rng = np.random.default_rng(seed)
    heat, time = rng.choice([40, 60, 80, 100], count), rng.uniform(1, 9, count).round(1)
    table = pd.DataFrame({"heat": heat, "time": time, "gas": rng.choice([*"xyz"], count)})
    return table.assign(wear=(heat / 10 + time + rng.normal(size=count) / 2).round(2)), rng


@pytest.mark.parametrize(
    ("name", "place", "column", "sign"),
    [
        ("volts", 4, lambda t, rng: rng.normal(size=30), "stands after a result"),
        ("Purity (%)", 3, lambda t, rng: rng.normal(size=30), "is named like a result"),
        ("wear_2", 3, lambda t, rng: rng.normal(size=30), "is named like a replicate"),
        ("wear (rig)", 3, lambda t, rng: rng.normal(size=30), "may hold a source's results"),
        ("q", 1, lambda t, _: t.index + 301, "counts up"),
        (
            "q",
            1,
            lambda t, _: [f"{'ABC'[i % 3]}{i % 5 + 1}" for i in t.index],
            "looks like the wells",
        ),
        ("formula", 3, lambda t, _: t.gas.map({"x": "He", "y": "N2", "z": "Ar"}), "matches gas"),
        ("recipe", 0, lambda t, _: t.gas + t.heat.astype(str), "matches heat, gas"),
        ("wax", 2, lambda t, _: t.time.where(t.index < 9), "is mostly blank"),
    ],
)
def test_a_column_in_doubt_stops_init_and_the_printed_flag_settles_it(name, place, column, sign):
    table, rng = bench(0)
    table.insert(place, name, column(table, rng))
    table.to_csv("d.csv", index=False)
    said = init(code=1)[1]
    assert f"{name!r} {sign}" in said
    assert not Path("c.json").exists()
    assert init(said.splitlines()[-1])[0].names == ["heat", "time", "gas"]
    assert Campaign.load("c.json").runs[name].count() == table[name].count()
    assert name not in init(f"--ignore '{name}'")[0].names
    if name != "wax":
        assert name in init(f"--inputs 'heat:gas,{name}'")[0].names
        assert name in init(f"--categorical 'gas,{name}'")[0].names
        assert name in init(files="--candidates d.csv")[0].names


def test_the_printed_flag_works_whatever_the_names():
    names = ["p, bar", "it's hot", "A+B", "x:y"]
    columns = {name: np.roll(SPEED, i) for i, name in enumerate(names)}
    pd.DataFrame({**columns, "wear": WEAR, "hum": WEAR}).to_csv("d.csv", index=False)
    assert init(init(code=1)[1].splitlines()[-1])[0].names == names


def test_inputs_overrules_what_would_be_taken_for_a_label():
    assert init("--inputs speed,tray", tray=[1, 2, 3] * 3, hum=SPEED)[0].names == ["speed", "tray"]
    assert init("--inputs speed --range hum=0:10")[0].names == ["speed", "hum"]
    assert init("--inputs speed:gap", fan=[5] * 9, gap=[None] * 9)[0].names == ["speed"]


@pytest.mark.parametrize("values", [(1, 2), (4, 5), (-1, 0), (0, 1)])
@pytest.mark.parametrize("flags", ["", "--range coats={}:{}"])
def test_two_neighbouring_whole_numbers_stay_whole(values, flags):
    definition, _ = init(flags.format(*values), coats=[*values * 4, values[0]])
    assert definition.parameters[1] == Integer("coats", *values)


def test_clean_tables_need_no_list_of_inputs():
    tables = [bench(seed, count)[0] for seed in range(4) for count in (8, 12, 40)]
    tables += [t.sort_values(by) for t in tables[:3] for by in ("heat", "wear")]
    tables += [t[["wear", "gas", "heat", "time"]] for t in tables[:3]]
    tables.append(pd.concat([tables[1]] * 2))
    grid = pd.MultiIndex.from_product([[1, 2, 3], range(1, 7)], names=["coats", "passes"])
    tables.append(grid.to_frame(index=False).assign(wear=np.arange(18) ** 0.5))
    for i, table in enumerate(tables):
        table.to_csv("d.csv", index=False)
        assert "Warning" not in init()[1], i


def test_each_column_is_listed():
    definition, said = init(fan=[0, 1, 1] * 3, tray=[1, 2, 3] * 3)
    assert definition.parameters[1] == Integer("fan", 0, 1)
    assert "speed: real, 1.5 to 9.5" in said
    assert "fan: a switch, 0 or 1" in said
    assert "tray: a label, not an input" in said
    assert init("--real fan --range tray=1:3")[0].parameters[1:] == (
        Real("fan", 0, 1),
        Integer("tray", 1, 3),
    )


@pytest.mark.parametrize("error", ["#DIV/0!", "#N/A", "#¡VALOR!", "Err:502"])
@pytest.mark.parametrize("others", [SPEED[1:], ["air", "argon"] * 4])
def test_a_formulas_error_is_no_level(error, others):
    said = init(code=1, feed=[error, *others])[1]
    assert f"Row 2, column 'feed': {error!r} is a spreadsheet's error" in said
    assert "--categorical" not in said


@pytest.mark.parametrize("form", ["{} min", "{}%", "{}°C", "{} mg/mL", "{} cycles"])
def test_amounts_with_a_unit_are_numbers_now_and_later(form):
    definition, _ = init(dose=[form.format(n) for n in (5, 10, 20)] * 3)
    assert definition.parameters[1] == Integer("dose", 5, 20)
    Path("e.csv").write_text(f"speed,dose,wear\n2,{form.format(15)},1\n", encoding="utf-8")
    cli("tell c.json e.csv --no-check")
    assert Campaign.load("c.json").runs["dose"].iloc[-1] == 15


def test_mixed_units_are_refused_unless_they_are_called_categories():
    said = init(code=1, dose=["30 min", "1 h", "2 h"] * 3)[1]
    assert "'1 h' is in h, but this column is in min" in said
    assert isinstance(init("--categorical dose")[0].parameters[1], Categorical)


def test_spellings_that_differ_by_case_are_announced():
    definition, said = init(gas=["Hf", "HF", "argon", "Argon", "argon", "Hf", "HF", "Hf", "HF"])
    assert definition.parameters[1].levels == ("HF", "Hf", "argon")
    assert "Hf and HF were taken as different" in said
    assert "argon and Argon were taken as one" in said


def test_a_blend_keeps_its_sum_unless_told_otherwise():
    a, b, c = (100 * np.random.default_rng(1).dirichlet([2, 2, 2], 9)).round(1).T
    whole = LinearConstraint({"a": 1, "b": 1, "c": 1}, lower=100, upper=100)
    definition, said = init(a=a, b=b, c=c)
    assert definition.constraints == (whole,)
    assert "a + b + c is 100" in said
    assert not init("--no-sum")[0].constraints
    assert init("--sum a:c=100")[0].constraints == (whole,)
    assert init("--sum a+b=:90")[0].constraints == (LinearConstraint({"a": 1, "b": 1}, upper=90),)


def test_a_share_that_was_only_ever_all_or_nothing_is_no_switch():
    a = np.array([0, 0, 1, 0.5, 0.25, 0.75, 0.1, 0.3, 0.8])
    c = np.eye(9)[0]
    assert init(a=a, b=1 - a - c, c=c)[0].parameters[3] == Real("c", 0, 1)


def test_shares_rounded_to_whole_numbers_are_not_integers():
    a, b, c = np.array([[33, 33, 33], [50, 50, 0], [10, 20, 70], [0, 67, 33], [80, 5, 15]]).T
    definition, _ = init(speed=SPEED[:5], wear=WEAR[:5], a=a, b=b, c=c)
    assert definition.parameters[1] == Real("a", 0, 80)
    assert len(definition.constraints) == 1


def test_blends_are_found_among_other_columns_and_never_invented():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        others = rng.random((20, 3)) * [1, 0.01, 300] + [0, 0, 100]
        assert not find_blends(np.c_[others, rng.random((20, 4))].round(3))
        table = np.c_[rng.dirichlet([1] * 4, 20).round(2), others]
        order = rng.permutation(7)
        (blend,) = find_blends(table[:, order])
        assert (sorted(order[list(blend.columns)]), blend.total) == ([0, 1, 2, 3], 1), seed
        two = np.c_[rng.dirichlet([1] * 3, 20), rng.dirichlet([1] * 2, 20)].round(3)
        assert sorted(b.columns for b in find_blends(two)) == [(0, 1, 2), (3, 4)], seed


def test_a_sheet_of_mostly_open_rows_is_a_pool_and_its_other_result_no_input():
    done = [*WEAR[:5], *["PENDING"] * 25]
    table = pd.DataFrame({"speed": np.arange(30) / 4, "wear": done, "noise": done})
    table.to_csv("d.csv", index=False)
    assert init()[0].names == ["speed"]
    campaign = Campaign.load("c.json")
    assert (len(campaign._study.pool.candidates), len(campaign._study.runs)) == (30, 5)
    assert not campaign._study.pool.labels


def test_a_campaign_is_rebuilt_from_its_own_runs():
    init(status=[*["done"] * 7, "failed", "pending"], wear=[*WEAR[:7], None, None])
    runs = Campaign.load("c.json").runs
    cli("runs c.json -o all.xlsx")
    init(files="--data all.xlsx")
    pd.testing.assert_frame_equal(Campaign.load("c.json").runs, runs)


def test_a_pool_and_results_in_one_workbook_each_find_their_sheet():
    with pd.ExcelWriter("b.xlsx") as book:
        for title, rows in (("old", 3), ("new", 9)):
            pd.DataFrame({"speed": SPEED[:rows]}).to_excel(book, sheet_name=title, index=False)
    assert "--sheet" in init(files="--candidates b.xlsx", code=1)[1]
    init("--sheet new", files="--candidates b.xlsx")
    assert len(Campaign.load("c.json")._study.pool.candidates) == 9


def test_the_table_is_never_replaced_by_its_campaign():
    init(wear=WEAR)
    cli("init d.csv --overwrite --data d.csv --objective wear=min --source rig=1", 1)
    assert Path("d.csv").read_text().startswith("speed")


def test_objectives_limits_and_thresholds():
    goal = "--objective wear=min --objective hue=match:520 --objective life --maximize"
    flags = "--threshold WEAR=3 --limit heat=:80"
    definition, _ = init(flags, goal=goal, hue=SPEED, life=SPEED, heat=SPEED)
    found = [(o.name, o.direction, o.threshold) for o in definition.objectives]
    assert found == [("wear", "minimize", 3), ("hue", Match(520), None), ("life", "maximize", None)]
    assert definition.constraints == (OutcomeConstraint("heat", upper=80),)
    assert definition.names == ["speed"]


def test_steps_listed_numbers_and_knobs():
    flags = (
        "--step speed=2 --step n=5 --discrete size --discrete gap=1,2,4,8 --fidelity mesh=64 "
        "--log mesh --fidelity-sources mesh=RIG"
    )
    thrice = {"n": [5, 10, 30], "size": [0.5, 2, 1], "gap": [1, 2, 4], "mesh": [4, 8, 16]}
    definition, _ = init(flags, **{name: values * 3 for name, values in thrice.items()})
    assert definition.parameters == (
        Real("speed", 0, 10, step=2),
        Integer("n", 5, 30, step=5),
        Discrete("size", [0.5, 1, 2]),
        Discrete("gap", [1, 2, 4, 8]),
        Fidelity("mesh", 4, 64, target=64, log=True, integer=True, sources=["rig"]),
    )


@pytest.mark.parametrize("flags", ["", "--id smiles", "--descriptors bit='bit_*'"])
def test_a_fingerprint_is_one_parameter_and_one_line(flags):
    bits = [f"bit_{i}" for i in range(520)]
    pool = pd.DataFrame(np.random.default_rng(0).integers(2, size=(12, 520)), columns=bits)
    pool.assign(smiles=["C" * n for n in range(1, 13)]).to_csv("p.csv", index=False)
    Path("d.csv").write_text("smiles,wear\nCC,1\nCCC,2\n")
    definition, said = init(flags, files="--data d.csv --candidates p.csv")
    assert (definition.parameters, definition.id) == ((Descriptors("bit", bits),), "smiles")
    assert len(said.splitlines()) == 4
    assert "bit_0" not in pd.read_csv(io.StringIO(cli("runs c.json").stdout))


@pytest.mark.parametrize(
    ("flags", "code", "message"),
    [
        ("--objective life=most", 2, "=min, =max or =match:VALUE"),
        ("--objective wear=max", 2, "two directions"),
        ("--objective life", 2, "--minimize"),
        ("--limit heat=:", 2, "COLUMN=LOW:HIGH"),
        ("--limit heat=:80", 1, "'heat'"),
        ("--threshold life=1", 1, "Unknown objective: 'life'"),
        ("--step speed=0", 1, "above zero"),
        ("--sum speed+feed=1", 1, "no input column 'feed'"),
        ("--id smiles", 1, "no column 'smiles'"),
        ("--encoding martian", 1, "not text in martian"),
    ],
)
def test_a_faulty_flag_is_named(flags, code, message):
    assert message in init(flags, code=code, wear=WEAR)[1]
    assert not Path("c.json").exists()
