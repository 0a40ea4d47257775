import random
from contextlib import suppress

from mfbo_uq import InputError
from mfbo_uq.io.sheets.expected import Expected
from mfbo_uq.io.sheets.reading import Dialect, parse
from mfbo_uq.study.cells import as_number
from tests.sheets.dialects import damaged, random_table, saved


def read_back(seed):
    rng = random.Random(seed)
    names, rows = random_table(rng)
    expected = Expected(names[: rng.choice([0, 1, 9])])
    table = parse(saved(rng, names, rows), expected, Dialect()).table
    values = [[v if as_number(v) is None else as_number(v) for v in row] for row in table.values]
    return (list(table.columns), values), (names, rows)


def test_random_tables_in_random_dialects_are_read_back_equal():
    for seed in range(300):
        read, written = read_back(seed)
        assert read == written, seed


def test_a_bar_inside_quoted_cells_is_not_the_delimiter():
    content = b'"T","x 1"\n\n"1.5","a"\n"2.5","a"\n"3.5","x|y"\n"4.5","b"\n"5.5","x|y"\n'
    assert list(parse(content, Expected([]), Dialect()).table.columns) == ["T", "x 1"]


def test_a_damaged_file_gives_a_table_or_an_input_error():
    for seed in range(300):
        rng = random.Random(seed)
        names, rows = random_table(rng)
        with suppress(InputError):
            parse(damaged(rng, saved(rng, names, rows)), Expected(names), Dialect())
