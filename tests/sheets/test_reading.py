import io
import zipfile

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import Workbook, load_workbook
from pandas.testing import assert_frame_equal

from mfbo_uq import Categorical, DataWarning, InputError, Real, Source
from mfbo_uq.cli.files import read_for, tell_table
from mfbo_uq.io.sheets import reading
from mfbo_uq.io.sheets.writing import write_table
from mfbo_uq.io.tables import limits
from tests.campaign.helpers import make

CLEAN = "source,T (°C),solvent,y\nHF,20.5,Äther,-1.25\nLF,1200.25,DMF,1.234\nLF,30,DMF,1e-05\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def told(tmp_path, content, levels=("Äther", "DMF"), **options):
    campaign = make([Real("T (°C)", 0, 2000), Categorical("solvent", levels)])
    (path := tmp_path / "results").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    tell_table(campaign, path, read_for(campaign, path, reading.Dialect(**options), are_runs=True))
    return campaign.runs


def workbook(**sheets):
    book, content = Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


TYPED = [
    ["source", "T (°C)", "solvent", "y"],
    ["HF", 20.5, "Äther", -1.25],
    ["LF", "1200.25", "DMF", 1.234],
    ["LF", 30, "DMF", 1e-5],
]
VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "decomposed accents": CLEAN.replace("Ä", "A\u0308"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "quoted decimal commas": "\n".join(
        '"' + line.replace(";", '","') + '"' for line in GERMAN.splitlines()
    ),
    "thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "german thousands": GERMAN.replace("1200", "1.200"),
    "french thousands": GERMAN.replace("1200", "1\u202f200"),
    "a separator hint": "sep=;\n" + GERMAN,
    "titles": "Results, March\nsource: the lab book;;;\n\n" + GERMAN,
    "empty rows": CLEAN.replace("\n", "\n,,,\n\n"),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "a margin": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
    "spaces and case": CLEAN.upper().replace(",", " , ").replace("\n", "\u00a0\n"),
    "a true minus": CLEAN.replace("-1.25", "\u22121.25"),
    "a repeated header": CLEAN.replace("LF,30", CLEAN.splitlines()[0] + "\nLF,30"),
    "a comment": CLEAN + "# checked twice\n########\n",
    "xlsx": workbook(Notes=[["nothing here"]], Data=[["Results"], [], *TYPED]),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_reads_like_the_clean_file(tmp_path, name):
    clean = told(tmp_path, CLEAN)
    assert clean["y"].tolist() == [-1.25, 1.234, 1e-5]
    assert_frame_equal(told(tmp_path, VARIANTS[name]), clean)


def test_a_guessed_encoding_is_named(tmp_path):
    with pytest.warns(DataWarning, match="read as Windows-1252"):
        assert_frame_equal(told(tmp_path, CLEAN.encode("cp1252")), told(tmp_path, CLEAN))


def archive(name="content.xml", text="<ods/>"):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr(name, text)
    return content.getvalue()


REFUSED = {
    "Row 5, column 'solvent': unknown level 'DMS'": "Title\n" + CLEAN.replace("30,DMF", "30,DMS"),
    "Row 2, column 'y': '-1.25 eV' is not": CLEAN.replace("-1.25", "-1.25 eV"),
    "Row 2, column 'y': 'inf'": CLEAN.replace("-1.25", "inf"),
    "Row 2, column 'y': '1e999' is infinite": CLEAN.replace("-1.25", "1e999"),
    "Row 2, column 'y': the column is missing": CLEAN.replace(",y", ",why"),
    "two columns have this name": CLEAN.replace(",y", ",y,Y"),
    "row 2 has more cells than the header.*decimal comma": CLEAN.replace("-1.25", "-1,25"),
    "'1.234' could mean 1.234 or 1234": GERMAN.replace("1,234", "1.234"),
    "'1,234' could mean": "source\tT (°C)\tsolvent\ty\nHF\t20\tDMF\t1,234\n",
    "quotation mark in row 3 is never closed": CLEAN.replace("1.234", '"1.234'),
    "it is empty": "\n\n",
    "no rows under the header": CLEAN.splitlines()[0],
    "not text": bytes(range(256)),
    "old .xls": b"\xd0\xcf\x11\xe0" + bytes(99),
    "not a readable .xlsx": archive(),
    "the sheets A, B all look like the table": workbook(A=TYPED, B=TYPED),
    "Row 2, column 'y': '=1\\+1'": workbook(A=[TYPED[0], ["HF", 1, "DMF", "=1+1"]]),
    "'#DIV/0!' is a spreadsheet's error. Mend the formula": CLEAN.replace("-1.25", "#DIV/0!"),
    "'#BEZUG!' is a spreadsheet's error": CLEAN.replace("Äther", "#BEZUG!"),
    "Widen the column": CLEAN.replace("20.5", "######"),
    "over 16,384 columns": CLEAN + "," * 20_000,
    "it unpacks to 20 MB": archive("xl/sharedStrings.xml", " " * 20_000_000),
    # Neither file could be read to its end, so these refusals come first.
    "rows are more than the 20,000 runs": CLEAN + "LF,1,DMF,2\n" * 21_000 + '"',
    "more than the 20,000": archive("xl/worksheets/s.xml", "<v>1</v></row>" * 21_000),
    "over 1,000,000 rows": "a\n" * 1_000_002,
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_safely_is_named(tmp_path, message):
    with pytest.raises(InputError, match=message):
        told(tmp_path, REFUSED[message])


def test_a_sheet_can_be_chosen(tmp_path):
    assert len(told(tmp_path, workbook(A=TYPED, B=TYPED[:2]), sheet="b")) == 1


def test_too_many_cells_are_refused_before_any_is_parsed(tmp_path, monkeypatch):
    monkeypatch.setitem(limits.MAX_SIZE, "cells", 15)
    with pytest.raises(InputError, match="over 15 cells"):
        told(tmp_path, '"' + CLEAN)


def test_a_huge_file_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="the most that is supported"):
        told(tmp_path, CLEAN)


def test_levels_that_a_spreadsheet_turned_into_numbers(tmp_path):
    content = CLEAN.replace("Äther", "1").replace("DMF", "1.00E+03")
    assert told(tmp_path, content, ["001", "1e3"])["solvent"].tolist() == ["001", "1e3", "1e3"]


@pytest.mark.parametrize("ending", ["csv", "tsv", "xlsx"])
def test_awkward_names_stay_text(tmp_path, ending):
    levels = ["NA", "None", "001", "1e3", "=A1", "'=A1", "-x", "@SUM(A1)", "a;=b", '="q"', "#5"]
    levels += ["a\r=1", "b\r\n=1", "c\n=1", "d_x000D_e", "f\x01g"]
    campaign = make([Categorical("=kind", levels)], [Source("HF", 1), Source("+LF", 1)])
    table = pd.DataFrame(
        {"=kind": levels, "source": "+LF", "y": -1.5, "note": "=cmd|' /C calc'!A0"}
    )
    write_table(table, path := tmp_path / f"t.{ending}")
    if ending == "xlsx":
        assert all(cell.data_type != "f" for row in load_workbook(path).active for cell in row)
    else:
        cells = pd.read_csv(
            path,
            sep="\t" if ending == "tsv" else ",",
            dtype=str,
            header=None,
            keep_default_na=False,
        ).stack()
        assert set(cells[cells.str.match("[=+@-]")]) == {"-1.5"}
    campaign.tell(read_for(campaign, path))
    assert campaign.runs[list(table)].to_numpy().tolist() == table.to_numpy().tolist()


@given(st.lists(st.floats(-1e99, 1e99), min_size=1, max_size=6), st.booleans())
def test_any_numbers_survive_either_decimal_mark(tmp_path_factory, values, commas):
    text = "source;T (°C);solvent;y\n" + "".join(
        f"HF;{i}.5;DMF;{v!r}\n" for i, v in enumerate(values)
    )
    assert (
        told(tmp_path_factory.mktemp("f"), text.replace(".", ",") if commas else text)["y"].tolist()
        == values
    )
