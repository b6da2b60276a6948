"""The quick reader of long files gives exactly what the careful one does."""

import random

import pandas as pd
import pytest

from mixjax.errors import InputError
from mixjax.tables.bulk import read_in_bulk
from mixjax.tables.cells import table_from_rows
from mixjax.tables.options import TableFile
from mixjax.tables.text import split_rows

ROWS = 650
COLUMNS = {
    "count": lambda rng: str(rng.randint(0, 120)),
    "gappy": lambda rng: rng.choice(["", "NA", "-3", "14", "0"]),
    "real": lambda rng: repr(rng.gauss(0, 1) * 10.0 ** rng.randint(-30, 30)),
    "comma": lambda rng: f"{rng.uniform(0, 9):.2f}".replace(".", ","),
    "thousands": lambda rng: f"{rng.uniform(1, 9):.3f}",
    "word": lambda rng: rng.choice(["north", "a, b", "NA", "Zürich ", 'say "x"']),
    "ascii": lambda rng: rng.choice(["north", "south east", "NA", "", "."]),
    "flag": lambda rng: rng.choice(["TRUE", "false"]),
    "empty": lambda rng: "",
}
ODD_CELLS = [
    *("007", " 007", "-007", "1.000", "1.234", "1,234", "0.5", "2,5", "1 250", "oops", "", " ", ".", "n/a", "Null"),
    *("TRUE", "inf", "-Infinity", "-nan", "1e3", "1d3", "+5", "5 ", "9007199254740993", "1" * 25, "Total", "0x1A"),
]
ODD_LINES = ["", "1", ",,", ";;", "1,2,3,4", '1,"2,3', '1,"a\nb",3', '1,a"b,3', '1, "2",3']


def careful(text, file):
    rows, delimiter = split_rows(text, file.delimiter, file.skip_rows or 0)
    return table_from_rows(rows, file, delimiter)


def outcome(read, text, file):
    try:
        return read(text, file)
    except InputError as error:
        return str(error)


def write(rng, kinds, delimiter, odd_cell=None, quote_all=False):
    rows = [[COLUMNS[kind](rng) for kind in kinds] for _ in range(ROWS)]
    if odd_cell is not None:
        rows[rng.choice([-1, -9])][rng.randrange(len(kinds))] = odd_cell

    def quoted(cell):
        return '"' + cell.replace('"', '""') + '"' if quote_all or delimiter in cell or '"' in cell else cell

    return [delimiter.join(map(quoted, row)) for row in [[f"c{i}" for i in range(len(kinds))], *rows]]


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("quote_all", [False, True])
def test_a_clean_file_is_read_in_bulk(delimiter, quote_all):
    lines = write(random.Random(0), ["count", "gappy", "real", "ascii", "flag"], delimiter, quote_all=quote_all)
    text = "Trial 7\r\n\r\n" + "\r\n".join(lines)
    table = read_in_bulk(text, TableFile(""))
    pd.testing.assert_frame_equal(table, careful(text, TableFile("")), check_exact=True)
    assert table.attrs == careful(text, TableFile("")).attrs


@pytest.mark.parametrize("odd_cell", ODD_CELLS)
def test_a_flaw_far_down_a_file_is_met_in_the_same_way(odd_cell):
    rng = random.Random(odd_cell)
    compared = 0
    for kind in COLUMNS:
        lines = write(rng, [kind, kind, rng.choice(list(COLUMNS))], rng.choice(",;"), odd_cell, rng.random() < 0.2)
        if rng.random() < 0.2:
            lines.insert(-5, rng.choice(ODD_LINES))
        text = "\n".join(lines) + "\n"
        file = TableFile("", **rng.choice([{}, {}, {}, {"decimal": ","}, {"thousands": "."}, {"keep_levels": "NA"}]))
        found = outcome(read_in_bulk, text, file)
        if found is None:
            continue
        compared += 1
        expected = outcome(careful, text, file)
        if isinstance(expected, str):
            assert str(found) == expected
        else:
            pd.testing.assert_frame_equal(found, expected, check_exact=True)
            assert found.attrs == expected.attrs
    assert compared >= 3


@pytest.mark.parametrize("line", ODD_LINES)
def test_an_irregular_line_goes_to_the_careful_reader(line):
    lines = write(random.Random(0), ["count", "real", "word"], ",")
    assert read_in_bulk("\n".join([*lines[:-5], line, *lines[-5:]]), TableFile("")) is None


def test_a_flaw_beyond_the_first_chunk_is_found():
    lines = ["code,name", *(f"{row},Name{row}" for row in range(30_000))]
    table = read_in_bulk("\n".join([*lines, "007, Ze\u0301e "]), TableFile(""))
    assert table.iloc[[0, -1]].to_numpy().tolist() == [["0", "Name0"], ["007", "Zée"]]
    assert read_in_bulk("\n".join([*lines, "1,a,b", "2"]), TableFile("")) is None


@pytest.mark.parametrize("quote_all", [False, True])
@pytest.mark.parametrize("ends", [["\n"], ["\r\n"], ["\r"], ["\n", "\r\n"]])
def test_line_ends_do_not_change_the_table(ends, quote_all):
    rng = random.Random(1)
    for last in ("count", "gappy", "real", "comma", "word", "ascii", "flag", "empty"):
        lines = write(rng, ["count", last], ";", quote_all=quote_all)
        text = "".join(line + rng.choice(ends) for line in lines) + rng.choice(["", *ends])
        expected = careful("\n".join(lines), TableFile(""))
        pd.testing.assert_frame_equal(read_in_bulk(text, TableFile("")), expected, check_exact=True)


@pytest.mark.parametrize("place", [3, -9])
@pytest.mark.parametrize("line", ["1,2\r3,4", "1\r,2", '1,"2\r"', '1,\r"2"', "1,2\r", '1,"a\r\nb"'])
def test_a_return_inside_a_line_goes_to_the_careful_reader(line, place):
    lines = write(random.Random(0), ["count", "count"], ",")
    lines.insert(place, line)
    assert read_in_bulk("\r\n".join(lines) + "\r\n", TableFile("")) is None
