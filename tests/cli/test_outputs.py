"""`ask`, `tell`, `runs` and `predict`, and the files that they write."""

import errno
import io
import os
import zipfile
from contextlib import redirect_stderr
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from openpyxl import load_workbook
from openpyxl.comments import Comment
from openpyxl.workbook.defined_name import DefinedName

from mfbo_uq import Campaign, Real, Source, progress
from mfbo_uq.cli import exchange
from mfbo_uq.io.store import storage
from mfbo_uq.io.tables.frames import rounded
from tests.cli.test_init import cli


@pytest.fixture(autouse=True)
def campaign(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    campaign = Campaign(
        [Real("x", 0, 1), Real("oven", 100, 200)],
        [Source("flask", 4), Source("plate", 1)],
        target_source="flask",
        objective="y",
        direction="minimize",
        seed=0,
    )
    campaign.tell({"source": "flask", "x": 0.5, "oven": 150, "y": 2.0})
    campaign.save("c.json")
    return campaign


def table(result):
    return pd.read_csv(io.StringIO(result.stdout))


def line(count):
    x = np.linspace(0, 1, count)
    return pd.DataFrame({"source": "flask", "x": x, "oven": 150, "y": 1 + 2 * x})


def hidden_sheet(book):
    book.create_sheet("raw").append([1.5])
    book["raw"].sheet_state = "hidden"


@pytest.mark.parametrize(
    "change",
    [
        hidden_sheet,
        lambda book: book.create_sheet("to do"),
        lambda book: setattr(book.active["B2"], "hyperlink", "recipe.pdf"),
        lambda book: setattr(book.active.oddFooter.left, "text", "Bench 2"),
        lambda book: setattr(book.properties, "description", "Second try"),
        lambda book: book.defined_names.add(DefinedName("limit", attr_text="80")),
        lambda book: book.active.cell(2, 12, 0.25),
        lambda book: book.active.append(["Checked by the night shift"]),
        lambda book: (book.active.insert_rows(1), book.active.cell(1, 1, "Week 12")),
        lambda book: setattr(book.active["A2"], "comment", Comment("smelt odd", "")),
        lambda book: book.active.append([None, "flask", 0.5, 150, 2.0, None, None, "a new note"]),
    ],
)
def test_nothing_that_was_added_to_a_workbook_is_lost(change):
    cli("runs c.json -o n.xlsx")
    book = load_workbook("n.xlsx")
    book.save("n.xlsx")
    cli("runs c.json -o n.xlsx")
    change(book)
    book.save("n.xlsx")
    content = Path("n.xlsx").read_bytes()
    for command in ("runs", "ask"):
        assert "n.xlsx" in cli(f"{command} c.json -o n.xlsx", 1).stderr
    assert Path("n.xlsx").read_bytes() == content


def test_a_part_that_nobody_listed_is_kept():
    cli("runs c.json -o n.xlsx")
    with zipfile.ZipFile("n.xlsx", "a") as archive:
        archive.writestr("future/part.bin", "1")
    assert "future/part.bin" in cli("runs c.json -o n.xlsx", 1).stderr


@pytest.mark.parametrize("engine", ["openpyxl", "xlsxwriter"])
def test_a_plain_workbook_may_be_replaced_but_not_by_text(campaign, engine):
    campaign.runs.to_excel("n.xlsx", index=False, engine=engine)
    Path("n.bak").write_bytes(Path("n.xlsx").read_bytes())
    cli("runs c.json -o n.xlsx")
    assert "its format" in cli("runs c.json -o n.bak", 1).stderr


@pytest.mark.parametrize("name", ["n.xlsm", "n.XLS", "n.xlsb", "n.xltx", "n.ods"])
def test_text_is_not_passed_off_as_another_kind_of_workbook(name):
    assert ".xlsx, .csv or .tsv" in cli(f"ask c.json -o {name}", 1).stderr
    assert not Path(name).exists()
    assert len(Campaign.load("c.json")._study.runs) == 1


def test_predictions_stop_at_the_second_digit_of_their_uncertainty():
    value = 1234.56789
    predicted = pd.DataFrame(dict.fromkeys(["y_mean", "y_lower", "y_upper"], [value] * 4))
    shown = rounded(predicted.assign(y_std=[0.01234, 345.6, 0, np.nan]), ["y"])
    assert shown["y_upper"].tolist() == [1234.568, 1230, 1234.57, 1234.57]
    assert shown["y_std"].tolist()[:2] == [0.012, 350]


def test_a_file_may_be_replaced_once_all_of_it_was_told():
    line(3).assign(lot="a").to_csv("d.csv", index=False)
    cli("runs c.json -o d.csv", 1)
    cli("tell c.json d.csv --replicates")
    cli("runs c.json --pending -o d.csv")
    cli("runs c.json -o d.csv")
    assert len(pd.read_csv("d.csv")) == 4


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_a_pipe_is_written_to():
    os.mkfifo("pipe")
    reader = os.open("pipe", os.O_RDONLY | os.O_NONBLOCK)
    cli("runs c.json -o pipe")
    assert os.read(reader, 1000).decode() == cli("runs c.json").stdout
    os.close(reader)


@pytest.mark.parametrize("full", ["c.json", "n.csv"])
def test_on_a_full_disk_the_record_and_the_output_agree(monkeypatch, full):
    def move(draft, path):
        if path.name == full:
            raise OSError(errno.ENOSPC, "No space left on device")
        os.replace(draft, path)

    content = Path("c.json").read_bytes()
    monkeypatch.setattr(storage, "_move", move)
    assert full in cli("ask c.json -o n.csv", 1).stderr
    assert Path("c.json").read_bytes() == content
    assert not Path("n.csv").exists()


def test_a_batch_by_source_with_a_fixed_input_and_reasons():
    cli("ask c.json --batch flask=1 --batch plate=2 --fix oven=180 --explain -o n.csv")
    asked = pd.read_csv("n.csv")
    assert sorted(asked["source"]) == ["flask", "plate", "plate"]
    assert set(asked["oven"]) == {180}
    assert list(asked)[:5] == ["run_id", "source", "x", "oven", "y"]
    assert asked["why"].notna().all()
    asked.assign(y=1.0).to_csv("n.csv", index=False)
    cli("tell c.json n.csv")
    assert "why" not in Campaign.load("c.json").runs
    cli("runs c.json -o n.csv")


@pytest.mark.parametrize(
    ("flags", "code"), [("--batch flask=1 -n 2", 2), ("--batch flask=x", 2), ("--fix oven=900", 1)]
)
def test_a_faulty_request_suggests_nothing(flags, code):
    assert not cli(f"ask c.json {flags}", code).stdout


def test_a_script_can_tell_waiting_from_the_end():
    asked = table(cli("ask c.json --source flask --budget 8 --exit-code"))
    assert "budget" in cli("ask c.json --exit-code", 4).stderr
    asked.assign(y=1.0).to_csv("n.csv", index=False)
    cli("tell c.json n.csv")
    assert table(cli("ask c.json --exit-code", 3)).empty
    cli("ask c.json")


def test_ask_gives_the_planners_reason_for_nothing():
    pd.DataFrame({"x": [1, 2], "y": [3, 4]}).to_csv("d.csv", index=False)
    cli("init p.json --data d.csv --candidates d.csv --objective y=min --source lab=1")
    campaign = Campaign.load("p.json")
    campaign.ask()
    said = cli("ask p.json").stderr
    assert campaign._last_decision.reason in said
    assert "budget" not in said


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_batch_shows_progress_on_a_terminal_only(monkeypatch, is_terminal):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    with redirect_stderr(screen):
        exchange.ask.main(["c.json", "-n", "2", "--source", "plate"], standalone_mode=False)
    assert ("/2, " in screen.getvalue()) == is_terminal


def test_tell_names_a_suspect_result():
    results = line(14)
    results.loc[4, "y"] *= 100
    results.to_csv("d.csv", index=False)
    assert "Warning: run 6 has y = 161.538" in cli("tell c.json d.csv").stderr


@pytest.mark.parametrize("trouble", [RuntimeError("no fit"), KeyboardInterrupt()])
def test_results_are_kept_whatever_becomes_of_the_check(monkeypatch, trouble):
    def suspects(_):
        raise trouble

    monkeypatch.setattr(Campaign, "suspects", suspects)
    line(10).to_csv("d.csv", index=False)
    assert "not checked" in cli("tell c.json d.csv").stderr
    assert len(Campaign.load("c.json")._study.runs) == 11
    assert "not checked" not in cli("tell c.json d.csv").stderr
    assert "not checked" not in cli("tell c.json d.csv --replicates --no-check").stderr


def test_predict_adds_columns_to_the_users_table(campaign):
    campaign.tell(line(6))
    campaign.save("c.json")
    Path("d.csv").write_text("lot;X;oven\n=A1;0,25;150\nb;0,75;150\n")
    predicted = table(cli("predict c.json d.csv"))
    assert predicted[["lot", "X"]].to_numpy().tolist() == [["'=A1", 0.25], ["b", 0.75]]
    assert predicted["y_mean"].tolist() == pytest.approx([1.5, 2.5], abs=0.1)
    assert all(float(f"{std:.2g}") == std for std in predicted["y_std"])
    for _ in range(2):
        cli("predict c.json d.csv -o p.csv")
    pd.read_csv("p.csv").assign(y=1.4).to_csv("p.csv", index=False)
    for name in ("p.csv", "d.csv", "c.json"):
        cli(f"predict c.json d.csv -o {name}", 1)
    Path("d.csv").write_text("x,oven\nhalf,150\n")
    assert "d.csv: Row 2, column 'x'" in cli("predict c.json d.csv", 1).stderr
