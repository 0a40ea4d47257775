"""What people put around and into a table."""

import datetime
import io

import pytest
import xlsxwriter

from mfbo_uq import InputError
from mfbo_uq.io.sheets.expected import Expected
from mfbo_uq.io.sheets.reading import Dialect, parse
from mfbo_uq.study.cells import as_number, number

RUNS = "lot,speed,wear\nA,10,1.5\nB,20,2.5\nC,35,4\nD,50,8\n"
ROWS = [["A", 10, 1.5], ["B", 20, 2.5], ["C", 35, 4], ["D", 50, 8]]
WEAR = Expected(["wear"], results=["wear"], sizes={"wear": []})


def read(content, expected=WEAR, **dialect):
    content = content.encode() if isinstance(content, str) else content
    return parse(content, expected, Dialect(**dialect))


def values(sheet):
    return [[v if as_number(v) is None else as_number(v) for v in r] for r in sheet.table.values]


def wear(content, expected=WEAR, **dialect):
    return [number(cell) for cell in read(content, expected, **dialect).table["wear"]]


def book(fill):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content) as workbook:
        sheet = workbook.add_worksheet()
        sheet.write_row(0, 0, ["lot", "speed", "wear"])
        for i, row in enumerate(ROWS, 1):
            sheet.write_row(i, 0, row)
        fill(sheet, lambda style: workbook.add_format({"num_format": style}))
    return content.getvalue()


@pytest.mark.parametrize(
    "tail",
    [
        "Total,115,16",
        "Grand total:,115,4",
        "Summe,,16",
        "Mean,28.8,4\nSD,17.5,2.86\nMax,50,8",
        ",Average,4",
        ",115,16",
        ",28.75,4",
        "Mean value,28.75,4",
        "Overall,115,16",
        "\nMeasured on the old rig",
        "Operator:,Bench 2,",
    ],
)
def test_totals_and_footers_are_left_out_and_named(tail):
    sheet = read(RUNS + tail)
    assert values(sheet) == ROWS
    assert "left out, as not data: row" in sheet.remarks[0]


@pytest.mark.parametrize("row", ["max,40,3", "mean,50,8", "E,115,16", "E,,", "E,4O,1"])
def test_a_run_that_only_resembles_a_total_is_kept(row):
    assert len(read(RUNS + row).table) == len(ROWS) + 1


def test_a_footer_may_start_with_a_number():
    assert wear("speed,wear\n1,5\n2,7\n3,8\n3 rows were exported\n") == [5, 7, 8]


def test_a_centre_point_is_no_row_of_means():
    assert wear("speed,wear\n1,5\n3,7\n1,4\n3,8\n2,6\n") == [5, 7, 4, 8, 6]


def test_a_total_that_does_not_add_up_is_refused():
    with pytest.raises(InputError, match="row 6 says 'total' but does not add up"):
        read(RUNS + "Total,7,7")


def test_a_setting_among_numbers_is_no_summary():
    assert len(read("power,wear\n1,5\nmax,6\n2,7\n3,7\n4,9\nmax,8\n").table) == 6


def test_a_known_level_is_never_a_total():
    assert len(read(RUNS + "Total,115,16", Expected(["wear"], ["Total"])).table) == 5


@pytest.mark.parametrize(
    "units", [",rpm,mg", "-,m/s,%", "[-],[furlong],(a.u.)", "Unit,rpm,score", ",knots,grains"]
)
def test_a_row_of_units_is_left_out(units):
    assert values(read(RUNS.replace("\n", f"\n{units}\n", 1))) == ROWS


@pytest.mark.parametrize("first", ["Ni,-", "K,-", "Ni,PENDING", "Ni,oops"])
def test_a_first_run_with_no_result_is_no_row_of_units(first):
    assert len(read(f"metal,wear\n{first}\nCo,1\nFe,2\n").table) == 3


@pytest.mark.parametrize("rows", ["a,1,2\nb,3,4\n", "a,x,y\nb,z,y\n"])
def test_row_names_with_no_heading_are_kept(rows):
    table = read(",p,q\n" + rows, Expected()).table
    assert list(table) == ["name", "p", "q"]
    assert list(table["name"]) == ["a", "b"]


def test_a_merged_cell_counts_for_each_of_its_rows():
    def fill(sheet, _):
        sheet.merge_range("A2:A4", "A")

    assert list(read(book(fill)).table["lot"]) == ["A", "A", "A", "D"]


def test_a_formula_counts_only_once_it_was_calculated():
    with pytest.raises(InputError, match=r"=B2/4.*never calculated"):
        wear(book(lambda sheet, _: sheet.write_formula("C2", "=B2/4")))
    assert wear(book(lambda sheet, _: sheet.write_formula("C2", "=B2/4", None, 2.5)))[0] == 2.5


def test_a_calculated_zero_is_zero():
    content = io.BytesIO()
    with xlsxwriter.Workbook(content) as workbook:
        workbook.calc_on_load = False  # As a spreadsheet leaves it.
        sheet = workbook.add_worksheet()
        sheet.write_row(0, 0, ["lot", "speed", "wear"])
        sheet.write_formula("C2", "=1-1")
    assert wear(content.getvalue()) == [0]


def test_dates_and_percentages_read_as_a_spreadsheet_shows_them():
    def fill(sheet, style):
        sheet.write_datetime("A2", datetime.datetime(2025, 6, 1), style("d/m/yy"))
        sheet.write_number("A3", 0.07, style("0%"))
        sheet.write_number("A4", 7, style('0"%"'))

    assert list(read(book(fill)).table["lot"]) == ["2025-06-01", "7%", 7, "D"]


@pytest.mark.parametrize(("known", "first"), [([0.3, 0.8], 0.45), ([30, 80], 45)])
def test_a_percentage_takes_the_scale_of_the_values_on_record(known, first):
    def fill(sheet, style):
        sheet.write_column("C2", [0.45, 0.5, 0.6, 0.7], style("0%"))

    expected = Expected(["wear"], sizes={"wear": known})
    for content in ("lot,wear\nA,45%\n", book(fill)):
        assert wear(content, expected)[0] == first
        assert f"'45%' was read as {first}" in read(content, expected).remarks[0]


def test_a_unit_is_dropped_only_if_the_whole_column_has_it():
    assert wear("wear\n0\n5 mg\n2.5mg\n") == [0, 5, 2.5]
    for column in ("5 mg\n2 g", "5 mg\n6 mg\n7", "5 mg", "316L\n304L", "1a\n2a"):
        with pytest.raises(InputError, match=r"not a (finite )?number|this column is in mg"):
            wear(f"wear\n{column}\n")
    assert read("t (min)\n1 h\n2 h\n").table.iloc[0, 0].number is None


@pytest.mark.parametrize(
    ("text", "value"),
    [("\uff11\uff12.\uff15", 12.5), ("\u20133", -3), ("2 x 10^-3", 0.002), ("1.5D+02", 150)],
)
def test_other_spellings_of_a_number(text, value):
    assert wear(f"wear\n{text}\n") == [value]


@pytest.mark.parametrize("text", ["10²", "(2.5)", "2.5-", "1_000", "1.2.3", "0x10"])
def test_what_only_looks_like_a_number_is_refused(text):
    with pytest.raises(InputError):
        wear(f"wear\n{text}\n")


@pytest.mark.parametrize(("gap", "cell"), [(";", "2.400"), (";", "2,400"), ("\t", "2.400")])
def test_a_separator_that_may_mark_thousands_must_be_settled(gap, cell):
    text = f"lot{gap}wear\nA{gap}870\nB{gap}{cell}\n"
    with pytest.raises(InputError, match=r"could mean 2\.4 or 2400.*--decimal"):
        wear(text)
    assert {wear(text, decimal=mark)[1] for mark in ".,"} == {2.4, 2400}


def test_the_rest_of_the_file_settles_a_separator():
    assert wear("speed;wear\n1,5;870\n2;2.400\n") == [870, 2400]
    assert wear("speed;wear\n1.5;870\n2;2.400\n") == [870, 2.4]
    with pytest.raises(InputError, match="--decimal comma"):
        wear("speed;wear\n2;2.400\n")


@pytest.mark.parametrize(
    "text",
    [
        "wear,comment\n3,75\n",
        "speed,wear,note\n3,75,2.5,\n",
        "wear,lot\n3,75\n4,B\n5,C\n",
        "wear,cost\n3,75\n4.5,\n",
    ],
)
def test_a_decimal_comma_that_spills_over_is_refused(text):
    with pytest.raises(InputError, match=r"3,75 could be one number.*--decimal point"):
        read(text)
    assert not read(text, decimal=".").remarks


def test_results_on_record_show_what_a_lone_row_cannot():
    def after(*known):
        return Expected(["wear"], results=["wear"], sizes={"wear": known})

    assert wear("lot;wear\nA;2,400\n", after(3.5)) == [2.4]
    with pytest.raises(InputError, match="could mean"):
        wear("lot;wear\nA;2,400\n", after(1900))


def test_a_side_note_is_left_out_and_named():
    sheet = read("speed,wear,,\n1.5,2,,mean\n2.5,3,,2.5\n")
    assert values(sheet) == [[1.5, 2], [2.5, 3]]
    assert "'mean' in row 2, '2.5' in row 3" in sheet.remarks[0]


def test_whole_numbers_side_by_side_are_no_spill():
    assert not read("speed,wear,cost,note\n3,75,2,\n4,80,2,ok\n").remarks


def test_rows_inside_stray_quotation_marks_are_refused():
    with pytest.raises(InputError, match="row 2 holds other rows"):
        read('speed,wear,note\n1,2.5,"too hot\n2,3.5,\n3,4.5,gap of 2"\n')
    assert wear('speed,wear,note\n1,2.5,"two lines\nhot, loud, smoky"\n') == [2.5]


@pytest.mark.parametrize(
    ("word", "page"), [("Скорость", "cp1251"), ("反应温度", "gbk"), ("かくはん", "cp932")]
)
def test_another_script_is_never_garbled_in_silence(word, page):
    content = f"{word},wear\n1,2\n".encode(page)
    assert "read as Windows-1252" in read(content).remarks[0]
    sheet = read(content, encoding=page)
    assert (list(sheet.table), sheet.remarks) == ([word, "wear"], [])


@pytest.mark.parametrize("word", ["T (°C)", "\N{MINUS SIGN}", "é", "µ", "€", "±±±", "谓CN"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_short_files_keep_their_symbols_and_only_a_guess_is_remarked_on(word, encoding):
    content = f"{word},wear\n1,2\né,3\n".encode(encoding, errors="replace")
    sheet = read(content)
    assert sheet.table.columns[0] == content.decode(encoding).split(",")[0]
    assert any("--encoding" in remark for remark in sheet.remarks) == (encoding == "cp1252")


def test_hidden_rows_are_read_and_named():
    sheet = read(book(lambda sheet, _: sheet.set_row(2, options={"hidden": True})))
    assert values(sheet) == ROWS
    assert "hidden, as by a filter, but read like the rest: row 3." in sheet.remarks[0]
    assert not read(book(lambda sheet, _: sheet.set_row(2, 30))).remarks


def test_a_workbooks_escapes_are_characters():
    assert read(book(lambda sheet, _: sheet.write("A2", "a\r\nb"))).table["lot"][2] == "a\r\nb"


def test_a_wide_table_keeps_the_text_that_matters():
    names = ["code", "mass", *(f"b{i}" for i in range(120))]
    lines = [names, ["007", "1,5", *"01" * 60], ["012", "2,5", *"10" * 60]]
    table = read("\n".join(map(";".join, lines))).table
    assert list(table["code"]) == ["007", "012"]
    assert list(map(as_number, table["mass"])) == [1.5, 2.5]
    assert table["b1"].tolist() == [1, 0]
    assert table["b1"].dtype != object
