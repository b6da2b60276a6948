"""Files as people save them give the clean table, or a message that names the cause."""

import decimal
import itertools
import random
import struct
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xlwt

from mixjax.errors import InputError, MissingExtraError
from mixjax.formula.design import build_design
from mixjax.tables.options import TableFile
from mixjax.tables.reading import read_table

CLEAN = "y,dose,town\n3,0.5,Zürich\n0,1250.25,None\n7,,Genève\n"
TABLE = pd.DataFrame({"y": [3, 0, 7], "dose": [0.5, 1250.25, np.nan], "town": ["Zürich", "None", "Genève"]})
EUROPEAN = "y;dose;town\n3;0,5;Zürich\n0;1.250,25;None\n7;;Genève\n"


@pytest.fixture
def write(tmp_path):
    def write(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace(",", other) for other in ("\t", "|", " , ")),
        *(CLEAN.replace("\n", other) for other in ("\r\n", "\r", "\n\n", "\n,,\n", ",\n")),
        *(CLEAN.replace(",,", f",{missing},") for missing in ("NA", ".", " ", "n/a", "#N/A")),
        *(title + CLEAN for title in ("Trial 7\n", "Trial 7,,\n,,\n", "Doses, 2021\n\n", "# a, b\n")),
        *(CLEAN.replace("1250.25", other) for other in ('"1,250.25"', "1 250.25", "1'250.25", "1.25025e3")),
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        '"y" "dose" "town"\n"1" 3 0.5 "Zürich"\n"2" 0 1250.25 "None"\n"3" 7 NA "Genève"\n',
    ],
)
def test_gives_the_clean_table(write, content):
    pd.testing.assert_frame_equal(read_table(write(content)), TABLE)


@pytest.mark.parametrize(
    ("content", "options", "values"),
    [
        ("y;x\n1;1.234\n2;5\n", {"decimal": "."}, [1.234, 5]),
        ("y;x\n1;1.234\n2;5\n", {"thousands": "."}, [1234, 5]),
        ("y;x\n0,5;1.234\n2;5\n", {}, [1234, 5]),
        ("y,x\n1,1.234\n2,5\n", {}, [1.234, 5]),
        ('y,x\n0.5,"1,234"\n2,5\n', {}, [1234, 5]),
        ("y,x\n1,007\n2,7\n", {}, ["007", "7"]),
        ("y,x\n1,TRUE\n2,false\n", {}, [True, False]),
        ("y,x\n1,5,\n2,6,\n", {}, [5, 6]),
        (",x\n0,5\n1,6\n", {}, [5, 6]),
        ("x\nNew York\nSan Jose\n", {}, ["New York", "San Jose"]),
        ("y,x\n1,9007199254740993\n2,9007199254740992\n", {}, ["9007199254740993", "9007199254740992"]),
        ("a,b\ny,x\n1,2\n", {"skip_rows": 1}, [2]),
        ("y:x\n1:2\n", {"delimiter": ":"}, [2]),
        ("y,x\n1,Москва\n".encode("cp1251"), {"encoding": "cp1251"}, ["Москва"]),
    ],
)
def test_values(write, content, options, values):
    assert read_table(write(content), **options)["x"].tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("y;x\n2;5\n1;1.234\n", r"'1.234' on line 3 could be 1.234 or 1234.*--decimal.*decimal="),
        ('y,x\n1,"1,234"\n2,5\n', "--thousands"),
        ("y,x\n1,Москва\n".encode("cp1251"), "--encoding"),
        (CLEAN.encode() + b"1,2,\xe9\n", "line 5 is not"),
        ("y,x,x\n1,2,3\n", "More than one column is called 'x'"),
        ("y,x\n1,2\n3,4,5\n6,7\n", "Line 3 has 3 cell"),
        ("y,x\n1,2\n3\n6,7\n", "Line 3 has 1 cell"),
        ('y,x\n1,"a\n3,b\n6,c\n', "Line 2 has a quotation mark"),
        ("1,2\n3,4\n", "should name the columns"),
        ("g,x\na,1\nb,2\nTotal,3\n", "Line 4 is a row of totals"),
        (" \n", "empty"),
        (b"\x1f\x8b\x08\x00\x00\x00", "compressed"),
        (b"PAR1\x15damaged", "as Parquet"),
    ],
)
def test_refusals(write, content, message):
    with pytest.raises(InputError, match=message):
        read_table(write(content))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("https://example.invalid/a.csv", "URL"),
        ("absent.csv", "Cannot open absent.csv"),
        ([1, 2], "not list"),
        ({"a": [1], "b": [1, 2]}, "same length"),
        ({"a": pd.Series([1], [0]), "b": pd.Series([1], [1])}, "different indexes"),
    ],
)
def test_bad_sources(source, message):
    with pytest.raises(InputError, match=message):
        read_table(source)


def test_floats_round_trip(write):
    rng = np.random.default_rng(0)
    x = (rng.normal(size=500) * 10.0 ** rng.integers(-300, 300, 500)).tolist()
    assert read_table(write("x\n" + "\n".join(map(repr, x))))["x"].tolist() == x


def test_a_stray_word_matters_only_in_a_used_column(write):
    path = write("Title\ny;x;z\n1;0,5;1\n2;1,5;3\n0;oops;2\n4;2,5;7\n")
    assert build_design("y ~ z", path, kind="count").columns == ("Intercept", "z")
    for formula in ("y ~ x", "y ~ log(x)"):
        with pytest.raises(InputError, match=r"'oops' at data row 3 \(line 5 of the file\)"):
            build_design(formula, read_table(path), kind="count")


def test_an_assumed_code_page_is_noted_where_it_shows(write):
    path = write(CLEAN.encode("cp1252"))
    assert "Windows-1252" in build_design("y ~ town", path, kind="count").notes[0]
    assert build_design("y ~ 1", path, kind="count").notes == ()


def test_a_stray_byte_before_the_accents_does_not_change_the_code_page(write):
    with pytest.raises(InputError, match="looks like UTF-8, but line 2"):
        read_table(write(CLEAN.encode().replace(b"0.5,", b"0.5,\x92")))


def test_a_row_of_units_is_named_though_it_would_be_dropped(write):
    with pytest.raises(InputError, match="'mg' at data row 1"):
        build_design("y ~ dose", write("y,dose\n,mg\n3,0.5\n0,2\n7,4\n"), kind="count")


def test_excel(tmp_path, monkeypatch):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame().to_excel(book, sheet_name="blank")
        TABLE.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1)
        book.sheets["data"]["B1"] = "Trial 7"
    pd.testing.assert_frame_equal(read_table(path), TABLE)
    with pd.ExcelWriter(path, mode="a") as book:
        TABLE[:1].to_excel(book, sheet_name="other", index=False)
    with pytest.raises(InputError, match="'data', 'other'.*--sheet"):
        read_table(path)
    assert [len(read_table(path, sheet=sheet)) for sheet in ("data", "other", 2, "3")] == [3, 1, 3, 1]
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(MissingExtraError, match="pip install openpyxl"):
        read_table(path)


def test_parquet_and_stata(tmp_path):
    TABLE.to_parquet(tmp_path / "a")
    TABLE.to_stata(tmp_path / "b", write_index=False)
    TABLE.to_stata(tmp_path / "c", write_index=False, version=118)
    for name in "abc":
        pd.testing.assert_frame_equal(read_table(tmp_path / name), TABLE, check_dtype=False)


def test_a_labelled_code_in_stata_does_not_make_a_factor(tmp_path):
    table = pd.DataFrame({"y": [1, 2, 0, 4], "age": [30, 41, 99, 52]})
    table.to_stata(tmp_path / "a.dta", value_labels={"age": {99: "refused"}})
    with pytest.raises(InputError, match="'refused' at data row 3"):
        build_design("y ~ age", tmp_path / "a.dta", kind="count")


def transport(words):
    """A SAS transport file with a number and a 24-character word in each row, in cards of 80 bytes."""

    def header(name, tail="0" * 30):
        return f"HEADER RECORD*******{name:8}HEADER RECORD!!!!!!!{tail}"

    def cards(*parts):
        return b"".join(part.ljust(-(-len(part) // 80) * 80) for part in parts)

    stamp = "01JAN20:00:00:00"
    lines = [
        header("LIBRARY"),
        "SAS     SAS     SASLIB".ljust(64) + stamp,
        stamp,
        header("MEMBER", "000000000000000001600000000140"),
        header("DSCRPTR"),
        "SAS     DATA    SASDATA".ljust(64) + stamp,
        stamp,
        header("NAMESTR", "0000000002" + "0" * 20),
    ]
    fields = ((1, 0, 8, 1, b"x       "), (2, 0, 24, 2, b"g       "))
    variables = b"".join(struct.pack(">4h8s", *field).ljust(140, b"\0") for field in fields)
    # 1, 0 and 2.5 in IBM's floating point.
    numbers = itertools.cycle(bytes.fromhex(start).ljust(8, b"\0") for start in ("4110", "00", "4128"))
    rows = b"".join(next(numbers) + word.encode().ljust(24) for word in words)
    return cards(*map(str.encode, lines), variables, header("OBS").encode(), rows)


@pytest.mark.parametrize("count", range(1, 7))
def test_sas_transport_keeps_rows_that_end_in_blanks(write, count):
    words = ["a", "", "a longer name", "b", "c", ""][:count]
    table = read_table(write(transport(words)))
    assert table["x"].tolist() == [1, 0, 2.5, 1, 0, 2.5][:count] and table["g"].tolist() == words


def test_files_from_other_packages_that_cannot_be_read_say_why(write):
    content = transport(["a"])
    for changed, cause in (
        (content + content[240:], "several data sets"),
        (content.replace(b"LIBRARY", b"LIBV8  "), "version 8"),
        (b"$FL2@(#) IBM SPSS STATISTICS\0", "SPSS"),
    ):
        with pytest.raises(InputError, match=cause):
            read_table(write(changed))


def test_old_excel(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for line, cells in enumerate([["Trial 7"], [], list(TABLE), *TABLE.to_numpy().tolist()]):
        for place, cell in enumerate(cells):
            sheet.write(line, place, None if pd.isna(cell) else cell)
    book.save(tmp_path / "book.xls")
    pd.testing.assert_frame_equal(read_table(tmp_path / "book.xls"), TABLE)


def test_polars_without_pyarrow(monkeypatch):
    monkeypatch.setattr(pl.DataFrame, "to_pandas", None)
    levels = pl.Series(["low", "high", "low"], dtype=pl.Enum(["low", "high"]))
    table = read_table(pl.DataFrame({**TABLE.to_dict("list"), "g": levels}).fill_nan(None))
    pd.testing.assert_frame_equal(table[list(TABLE)], TABLE)
    assert list(table["g"].cat.categories) == ["low", "high"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", ["csv", "european", "utf-16", "xlsx", "parquet", "dta", "xpt"])
def test_any_damage_gives_a_table_or_our_error(tmp_path, write, form):
    texts = {"csv": CLEAN.encode(), "european": EUROPEAN.encode(), "utf-16": CLEAN.encode("utf-16")}
    texts["xpt"] = transport(["a", "b", "a", "b"]).replace(b"x       ", b"y       ")
    if form not in texts:
        path = tmp_path / f"seed.{form}"
        {"xlsx": TABLE.to_excel, "parquet": TABLE.to_parquet, "dta": TABLE.to_stata}[form](path)
    original = texts.get(form) or path.read_bytes()
    rng = random.Random(form)
    pieces = [b"", b"1e999", b"NA", b"sep=", *(bytes([byte]) for byte in b',;\t \n\r".-0#\x00\xff')]
    outcomes = set()
    for _ in range(300 if form in texts else 40):
        content = bytearray(original)
        for _ in range(rng.randint(1, 6)):
            start = rng.randint(0, len(content))
            content[start : start + rng.choice([0, 1, 1, 9])] = rng.choice([*pieces, rng.randbytes(1)])
        try:
            design = build_design("y ~ 1", write(bytes(content)), kind="real")
        except InputError:
            outcomes.add("refused")
        else:
            outcomes.add("read")
            assert np.isfinite(design.rows.y).all()
    # Compressed formats seldom survive damage.
    assert outcomes >= ({"read", "refused"} if form in texts else {"refused"})


@pytest.mark.parametrize(
    "source",
    [
        pa.Table.from_pandas(TABLE),
        pa.RecordBatch.from_pandas(TABLE),
        TABLE.to_dict("records"),
        list(TABLE.itertuples(index=False)),
        [row for _, row in TABLE.iterrows()],
        TABLE.to_records(index=False),
    ],
    ids=["Arrow table", "Arrow batch", "dicts", "named tuples", "Series", "record array"],
)
def test_tables_in_memory(source):
    pd.testing.assert_frame_equal(read_table(source), TABLE, check_dtype=False)


def test_one_row_as_new_data():
    design = build_design("y ~ dose", TABLE, kind="count")
    rows, _ = design.new_rows(TABLE.iloc[1])
    assert (rows.X.tolist(), list(rows.index)) == ([[1, 1250.25]], [1])
    assert design.new_rows({"dose": 2, "day": pd.Timestamp("2021"), "note": None})[0].X.tolist() == [[1, 2]]
    with pytest.raises(InputError, match=r"series.to_frame\(\)"):
        design.new_rows(TABLE.dose)
    assert design.new_rows(TABLE.dose.to_frame())[1].tolist() == [True, True, False]


def test_decimals_are_numbers():
    doses = [decimal.Decimal("0.50"), decimal.Decimal("1250.25"), None]
    arrow = pa.table({"y": [3, 0, 7], "dose": doses})
    for source in (arrow, arrow.to_pandas(types_mapper=pd.ArrowDtype), pl.from_arrow(arrow)):
        assert build_design("y ~ dose", source, kind="count").rows.X.tolist() == [[1, 0.5], [1, 1250.25]]


def test_the_model_picks_its_sheet(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["y counts", "dose in mg"]}).to_excel(book, sheet_name="Read me", index=False)
        TABLE[["y", "town"]].to_excel(book, sheet_name="towns", index=False)
        TABLE.to_excel(book, sheet_name="doses", index=False, startrow=2)
    for source in (path, TableFile(path, decimal=".")):
        design = build_design("y ~ 1", source, kind="count", offset="log(dose)")
        assert design.rows.y.tolist() == [3, 0] and "sheet 'doses'" in design.notes[-1]
    assert len(build_design("y ~ dose", path, kind="count").read(path).columns) == 3
    for formula, cause in (("y ~ town", r"'doses'\]. Name one"), ("y ~ age", "none has all the model's columns")):
        with pytest.raises(InputError, match=cause):
            build_design(formula, path, kind="count")


def test_a_level_spelt_na(write):
    path = write("y,x,region\n1,1,NA\n2,NA,EU\n4,3,NA\n0,5,EU\n3,2,AS\n")
    assert "keep_levels='NA'" in build_design("y ~ region", path, kind="count").notes[0]
    assert "keep_levels" not in build_design("y ~ x", path, kind="count").notes[0]
    table = read_table(path, keep_levels="NA")
    assert table.region.tolist() == ["NA", "EU", "NA", "EU", "AS"] and table.x.isna().sum() == 1
