import io
import re
import subprocess
import sys

import pandas as pd
import pytest
from click.testing import CliRunner

from mfbo_uq import Campaign, problems
from mfbo_uq.cli import main

DATA = (
    "source,heat,layers,solvent,y\nHF,1.5,1,NA,3.5\nHF,20,4,001,1\nLF,7.25,2,=A1,2\n"
    "LF,9,8,None,4\nLF,3,3,1e3,5\n"
)
INIT = (
    "init c.json --data d.csv --objective y --minimize --source HF=10 --source LF=1 --target HF "
    "--seed 0"
)
SPEC = """
objective = "y"
direction = "maximize"
target_source = "HF"
budget = 500
parameters = [
  { name = "a", low = 0, high = 1 },
  { name = "b", type = "integer", low = 0, high = 3 },
  { name = "c", levels = ["p", "q"] },
]
sources = [{ name = "HF", cost = 10, noise = 0.1 }, { name = "LF", cost = 1 }]
constraints = [{ coefficients = { a = 1, b = 1 }, upper = 1.5 }, { name = "g", lower = 0 }]
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "d.csv").write_text(DATA)
    return tmp_path


def cli(command, *more, fails=False):
    result = CliRunner().invoke(main, [*command.split(), *map(str, more)], catch_exceptions=False)
    assert (result.exit_code != 0) == fails, result.output
    return result


def table(text):
    return pd.read_csv(io.StringIO(text), keep_default_na=False, dtype={"solvent": str})


def test_a_hoip_campaign_through_the_command_line_alone(data, folder):
    problem = problems.load("hoip", data)
    problem.start(0).to_csv("d.csv", index=False)
    problem.table.drop(columns="energy").to_csv("pool.csv", index=False)
    cli(
        "init c.json --data d.csv --candidates pool.csv --objective energy --minimize --source "
        "HF=15 --source LF1=10 --source LF2=5 --target HF --budget 1800 --seed 0"
    )
    for _ in range(5):
        cli("ask c.json -n 3 -o next.csv")
        asked = pd.read_csv("next.csv")
        assert asked["energy"].isna().all()
        asked["energy"] = [problem.truth(run, run["source"]) for run in asked.to_dict("records")]
        asked.to_csv("next.csv", index=False, sep=";", decimal=",", encoding="utf-16")
        assert "Recorded: 3 completed" in cli("tell c.json next.csv").stderr
    runs = table(cli("runs c.json").stdout)
    assert len(runs.drop_duplicates(["source", *problem.names])) == 65
    assert runs.query("source == 'HF'")["energy"].idxmin() >= 50
    assert "the chance that some design beats the best" in cli("status c.json").stdout


def test_init_says_what_it_inferred_and_flags_correct_it():
    said = cli(INIT).stderr
    for line in (
        "heat: real, 1.5 to 20",
        "layers: integer, 1 to 8",
        "5 levels: 001, 1e3, =A1, NA, None",
    ):
        assert line in said
    said = cli(
        INIT,
        *[
            "--overwrite",
            "--range",
            "HEAT=1:100",
            "--log",
            "heat",
            "--categorical",
            "layers",
            "--ignore",
            "solvent",
            "--ignore",
            "note",
        ],
    ).stderr
    for line in ("heat: real, 1 to 100, log scale", "layers: categorical", "solvent: a label"):
        assert line in said


def test_awkward_levels_survive_the_whole_round(folder):
    cli(INIT)
    cli("runs c.json -o all.csv")
    assert "nothing new" in cli("tell c.json all.csv").stderr
    assert Campaign.load("c.json").runs["solvent"].tolist() == ["NA", "001", "=A1", "None", "1e3"]
    assert table(cli("runs c.json").stdout)["solvent"].tolist() == [
        "NA",
        "001",
        "'=A1",
        "None",
        "1e3",
    ]
    cli("report c.json")
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert all(f"<td>{level}</td>" in page for level in ("NA", "001", "=A1", "None", "1e3"))


def test_init_from_a_specification(folder):
    (folder / "s.toml").write_text(SPEC, encoding="utf-8-sig")
    cli("init c.json --spec s.toml")
    asked = table(cli("ask c.json -n 4").stdout)
    assert list(asked) == ["run_id", "source", "a", "b", "c", "y", "g"]
    assert (asked["a"] + asked["b"] <= 1.5).all()
    assert len(table(cli("runs c.json --pending").stdout)) == 4
    assert "No run of the target" in cli("status c.json").stdout


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("low = 0, high = 1 ", "low = 0 ", "'a'.*high"),
        ("budget", "budjet", "budjet"),
        ("upper = 1.5", "upper = -1", "No design meets"),
        ("]\nsources", "\nsources", "line"),
    ],
)
def test_a_faulty_specification_is_named(folder, old, new, message):
    (folder / "s.toml").write_text(SPEC.replace(old, new))
    assert re.search(message, cli("init c.json --spec s.toml", fails=True).stderr)
    assert not (folder / "c.json").exists()


def test_importing_a_file_twice_is_noticed():
    cli(INIT)
    assert "already in the campaign" in cli("tell c.json d.csv").stderr
    assert len(Campaign.load("c.json").runs) == 5


def test_untold_results_and_the_campaign_are_never_written_over(folder):
    cli(INIT)
    cli("ask c.json -o next.csv")
    (folder / "next.csv").write_text(filled := (folder / "next.csv").read_text().rstrip() + "1.5\n")
    content = (folder / "c.json").read_bytes()
    for command in (
        "ask c.json -o next.csv",
        "ask c.json -o c.json",
        "runs c.json -o next.csv",
        "report c.json -o c.json",
        INIT,
    ):
        cli(command, fails=True)
    assert (folder / "next.csv").read_text() == filled
    assert (folder / "c.json").read_bytes() == content


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("status nope.json", "Cannot read nope.json"),
        ("runs d.csv", "not a campaign"),
        ("tell c.json nope.csv", "Cannot read nope.csv"),
        ("ask c.json -o no/such.csv", "no/"),
        ("ask c.json --device nowhere", "nowhere"),
        ("init e.json --data d.csv", "--objective"),
        (INIT.replace("LF=1", "LF"), "NAME=COST"),
        (INIT.replace("LF=1", "MF=1"), "d.csv: Row 4, column 'source'"),
        (INIT + " --ignore colour", "no input column 'colour'"),
        ("demo nope", "Unknown problem"),
        ("demo hoip", "--data"),
        ("demo hoip --data .", "published at"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(folder, command, message):
    cli(INIT)
    content = (folder / "c.json").read_bytes()
    result = cli(command, fails=True)
    assert message in result.stderr
    assert not result.stdout
    assert (folder / "c.json").read_bytes() == content


def loaded_by(*lines):
    """The modules that a fresh process holds after these commands."""
    script = (
        "import sys; from mfbo_uq.cli import main\n"
        "for line in sys.argv[1:]: main(line.split(), standalone_mode=False)\n"
        "print(*sys.modules)"
    )
    shown = subprocess.check_output([sys.executable, "-c", script, *lines], text=True)
    return set(shown.splitlines()[-1].split())


def test_help_loads_neither_pandas_nor_torch():
    loaded = loaded_by("--help", *(f"{name} --help" for name in main.commands))
    assert loaded & {"click", "numpy", "pandas", "torch"} == {"click"}


def test_telling_and_listing_load_no_torch():
    cli(INIT)
    assert loaded_by("tell c.json d.csv", "runs c.json") & {"pandas", "torch"} == {"pandas"}


def test_the_demo_finds_the_optimum():
    shown = cli("demo").stdout
    found, optimum = (
        float(re.search(f"{label}: (.*)", shown)[1]) for label in ("best design", "True optimum")
    )
    assert optimum <= found < optimum + 2
    assert "noise sd" in shown


def test_the_demo_runs_the_papers_method_on_public_data(data):
    assert (
        "True optimum: -16.79" in cli("demo hoip --method paper --budget 600 --data", data).stdout
    )
