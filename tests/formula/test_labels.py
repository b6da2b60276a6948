"""An id is a label from the file to the prediction, and a column or level is found however it is spelt."""

import json
import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pytest

from mixjax.errors import InputError, NewDataWarning
from mixjax.formula import design as design_module
from mixjax.formula.design import Design, build_design
from mixjax.formula.language.scope import Scope
from mixjax.formula.outcome import outcome_values
from mixjax.model.predictor import NEW_LEVEL

pytestmark = pytest.mark.filterwarnings("error")
CODES = [0, 1, 2, 3] * 3
Y = [3, 0, 7, 2, 5, 1, 4, 4, 0, 9, 2, 6]
LONG = [10**17 + 5 * code for code in range(4)]


def build(terms, data, **arguments):
    return build_design(f"y ~ {terms}", data, kind="count", **arguments)


def table_of(ids, dtype=None):
    return pd.DataFrame({"y": Y, "id": pd.Series([ids[code] for code in CODES], dtype=dtype)})


def reloaded(design):
    meta, arrays = design.to_saved()
    return Design.from_saved(json.loads(json.dumps(meta, allow_nan=False)), arrays)


def partition(codes):
    return pd.factorize(np.asarray(codes))[0].tolist()


def with_a_blank(form, ids, folder):
    """Twelve rows in four groups, and a last one without its id."""
    columns = {"y": [*Y, 5], "id": [*(ids[code] for code in CODES), None]}
    texts = pd.DataFrame({"y": columns["y"], "id": ["" if cell is None else str(cell) for cell in columns["id"]]})
    path = folder / "table"
    writers = {
        "csv": lambda: texts.to_csv(path, index=False),
        "csv with n/a": lambda: texts.replace("", "n/a").to_csv(path, index=False),
        "long csv": lambda: pd.concat([texts[:-1]] * 60 + [texts[-1:]]).to_csv(path, index=False),
        "long csv with semicolons": lambda: pd.concat([texts[:-1]] * 60 + [texts[-1:]]).to_csv(path, sep=";"),
        "excel": lambda: texts.to_excel(path, index=False, engine="openpyxl"),
        "stata": lambda: texts.to_stata(path, write_index=False),
        "parquet": lambda: pyarrow.parquet.write_table(pa.table(columns), path),
    }
    frames = {
        "dict": lambda: columns,
        "records": lambda: [{"y": y, "id": cell} for y, cell in zip(*columns.values(), strict=True)],
        "objects": lambda: pd.DataFrame(columns, dtype=object),
        "nullable": lambda: columns | {"id": pd.array(columns["id"], "string" if "001" in ids else "Int64")},
        "categorical": lambda: pd.DataFrame(columns, dtype=object).astype({"id": "category"}),
        "decimals": lambda: columns | {"id": [cell and Decimal(cell) for cell in columns["id"]]},
        "polars": lambda: pl.DataFrame(columns),
        "arrow": lambda: pa.table(columns),
    }
    return frames[form]() if form in frames else (writers[form](), path)[1]


FORMS = [
    *("csv", "csv with n/a", "long csv", "long csv with semicolons", "excel", "stata", "parquet"),
    *("dict", "records", "objects", "nullable", "categorical", "decimals", "polars", "arrow"),
]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("ids", [LONG, [-each for each in LONG], ["001", "002", "010", "100"]], ids=["+", "-", "001"])
def test_ids_survive_a_blank_cell_in_every_reader(form, ids, tmp_path):
    data = with_a_blank(form, ids, tmp_path)
    design = build("C(id) + (1 | id)", data, cluster="id")
    assert len(design.columns) == 4 and [note[:9] for note in design.notes] == ["Dropped 1"]
    assert partition(design.rows.groups[0].codes[:12]) == partition(design.rows.cluster[:12]) == CODES
    assert [int(design.groupings[0].levels[code]) for code in design.rows.groups[0].codes[:4]] == list(map(int, ids))
    for new in (data, table_of(ids), table_of([int(each) for each in ids])):
        rows = reloaded(design).new_rows(new)[0]
        np.testing.assert_array_equal(rows.groups[0].codes[:12], design.rows.groups[0].codes[:12])
        np.testing.assert_array_equal(rows.X[:12], design.rows.X[:12])


@pytest.mark.parametrize("start", [2**63, 10**25])
@pytest.mark.parametrize("form", ["csv", "long csv", "dict", "objects", "decimals"])
def test_ids_beyond_64_bits(form, start, tmp_path):
    design = reloaded(build("(1 | id)", with_a_blank(form, [start + code for code in range(4)], tmp_path)))
    assert design.new_rows({"id": [start + 2]})[0].groups[0].codes.tolist() == [2]


@pytest.mark.parametrize("form", ["csv", "long csv"])
def test_long_ids_written_with_a_decimal_point(form, tmp_path):
    design = build("(1 | id)", with_a_blank(form, [f"{each}.0" for each in LONG], tmp_path))
    assert design.groupings[0].levels == tuple(map(str, LONG))


def test_long_ids_in_an_array_and_in_a_comparison(tmp_path):
    ids = [LONG[code] for code in CODES]
    assert partition(build("1", table_of(LONG), cluster=[*ids[:-1], None]).rows.cluster) == CODES[:-1]
    for data in (table_of(LONG), with_a_blank("csv", LONG, tmp_path)):
        X = reloaded(build(f"I(id == {LONG[1]}) + I(id %in% c({LONG[0]}, {LONG[3]}))", data)).rows.X
        assert X[:4, 1:].T.tolist() == [[0, 1, 0, 0], [1, 0, 0, 1]]


def test_long_integers_that_are_not_ids_are_numbers(tmp_path):
    amounts = [10**17, 3 * 10**17, 4 * 10**15, 10**18]
    design = build("id", with_a_blank("csv", amounts, tmp_path))
    assert design.rows.X[:4, 1].tolist() == amounts and not design.factors


SINGLE = np.float32([4.1, 0.1, 6.0, 2.7])
SPELLINGS = [
    (["001", "002", "010", "100"], [1, 2, 10, 100], [1.0, 2.0, 10.0, 100.0], ["1.0", "2.0", "10.0", "100.0"]),
    (SINGLE, SINGLE.tolist(), [4.1, 0.1, 6, 2.7], [float(f"{x:.15g}") for x in SINGLE], ["4.1", "0.1", "6", "2.7"]),
    (["a b", "é", "c", "d"], ["a\u00a0b", "e\u0301", "c\u200b", " d"], ["a  b", "\ufeffé", "c\u00a0", "d"]),
    ([10**17 + 1000 * code + 1 for code in range(4)], [f"{10**17 + 1000 * code + 1}" for code in range(4)]),
]


@pytest.mark.parametrize("spellings", SPELLINGS, ids=["padded", "float32", "spaces", "long"])
def test_each_spelling_of_a_label_finds_the_others(spellings):
    for fitted in spellings:
        design = reloaded(build("interaction(id, k) + (1 | id/k)", table_of(fitted).assign(k=[1] * 4 + [2] * 8)))
        for new in spellings:
            for dtype in (None, "category"):
                rows = design.new_rows(table_of(new, dtype).assign(k=["1"] * 4 + ["2.0"] * 8))[0]
                for found, expected in zip(rows.covariates(), design.rows.covariates(), strict=True):
                    np.testing.assert_array_equal(found, expected)


def test_ids_in_single_and_half_precision(tmp_path):
    table_of(SINGLE).to_stata(tmp_path / "a.dta")
    new = table_of([4.1, 0.1, 6, 2.7])
    assert build("(1 | id)", tmp_path / "a.dta").new_rows(new)[0].groups[0].codes.tolist() == [2, 0, 3, 1] * 3
    assert build("(1 | id)", table_of([1, 2, 3, 4.5], "float16")).groupings[0].levels == (1, 2, 3, 4.5)


def test_a_quoted_level_is_found_in_respelt_data():
    design = build("I(id == '002') + relevel(id, '010'):x", table_of(SPELLINGS[0][0]).assign(x=np.arange(12.0)))
    new = table_of([1, 2, 10, 100]).assign(x=np.arange(12.0))
    np.testing.assert_array_equal(design.new_rows(new)[0].X, design.rows.X)


def test_a_label_that_could_be_several():
    design = build("(1 | id)", table_of(["01", "001", "2", "02"]))
    assert "look alike" in design.notes[0] and len(design.groupings[0].levels) == 4
    assert design.new_rows({"id": ["001", "2"]})[0].groups[0].codes.tolist() == [0, 3]
    with pytest.raises(InputError, match="column 'id', 1 at index 0 could be any of the fitted levels '001', '01'"):
        design.new_rows({"id": [1]})
    with pytest.warns(NewDataWarning, match="'02', '2', and was taken as '2'"):
        design.new_rows({"id": [2]})
    numbers = build("as.numeric(id)", table_of(["01", "001", "2", "02"]))
    assert numbers.new_rows({"id": [1, 7.5]})[0].X[:, 1].tolist() == [1, 7.5]
    with pytest.raises(InputError, match="column 'id'.* could be any"):
        build("(1 | id)", table_of(LONG)).new_rows(table_of(LONG, float))


@pytest.mark.parametrize(
    ("ids", "dtype"),
    [
        ([10**17 + 12 * code for code in range(4)], float),
        ([2**24 + code for code in range(4)], "float32"),
        ([int(float(10**17 + 12 * code)) for code in range(4)], int),
        ([f"{1e17 + 12 * code:.0f}" for code in range(4)], str),
    ],
)
def test_ids_that_were_rounded_before_they_came(ids, dtype):
    table = table_of(ids, dtype)
    for terms, cluster in (("(1 | id)", None), ("C(id)", None), ("1", "id"), ("1", table.id)):
        (note,) = build(terms, table, cluster=cluster).notes
        assert "holds ids that were rounded" in note
    with pytest.raises(InputError, match="one level.*rounded"):
        build("(1 | id)", table_of([10**18 + code for code in range(4)], float))


def test_rounded_ids_find_their_groups_where_only_one_can_be_meant(tmp_path):
    ids = [123_456_789 + 1001 * code for code in range(4)]
    table_of(ids, "float32").to_csv(tmp_path / "a.csv")
    for fitted, new in ((table_of(ids, "float32"), tmp_path / "a.csv"), (table_of(ids), table_of(ids, "float32"))):
        assert build("(1 | id)", fitted).new_rows(new)[0].groups[0].codes.tolist() == CODES
    table_of([10**17 + 10**4 * code for code in range(4)]).to_excel(tmp_path / "a.xlsx")
    assert "rounded" in build("(1 | id)", tmp_path / "a.xlsx").notes[0]


@pytest.mark.parametrize("form", ["csv", "long csv"])
def test_codes_that_a_file_reads_as_one_number(form, tmp_path):
    ids = ["1.1", "1.10", "1.2", "2.1"]
    path = with_a_blank(form, ids, tmp_path)
    assert "has both 1.1 and 1.10" in build("(1 | id)", path).notes[1]
    assert len(build("id", path).notes) == 1
    design = build("(1 | id)", table_of(ids))
    assert design.notes == () and design.groupings[0].levels == tuple(ids)


def test_new_groups_are_counted_unless_they_were_asked_for():
    design = build("(1 | id)", table_of(["a", "b", "1.1", "d"]))
    new = {"id": ["a", "B", "B", "1.10", None]}
    with pytest.warns(NewDataWarning, match=r"3 of 5 rows are in 2 new group\(s\) of 'id': '1.10', 'B'") as caught:
        assert design.new_rows(new)[0].groups[0].codes[1:4].tolist() == [NEW_LEVEL] * 3
    assert caught[0].filename == __file__
    design.new_rows(new, need_groups=False)
    with pytest.raises(InputError, match="no column 'id'.*effects=\"average\""):
        design.new_rows({"x": [1]})


@pytest.mark.parametrize(
    ("cells", "terms"),
    [
        ([(1, 5.5), (1.5, 5), (1, 5), (1.5, 5.5)], "interaction(a, b)"),
        ([(1, 11), (11, 1), (1, 1), (11, 11)], "interaction(a, b, sep='')"),
        ([("p:q", "r"), ("p", "q:r"), ("p", "r"), ("p:q", "q:r")], "interaction(a, b, sep=':')"),
    ],
)
def test_cells_whose_names_collide(cells, terms):
    table = pd.DataFrame([cells[code] for code in CODES], columns=["a", "b"]).assign(y=Y)
    design = reloaded(build(f"0 + {terms} + (1 | a:b)", table))
    assert partition(design.rows.X.argmax(1)) == CODES and len(set(design.groupings[0].levels)) == 4
    for row in range(4):
        np.testing.assert_array_equal(design.new_rows(table[row : row + 1])[0].X[0], design.rows.X[row])
    with pytest.raises(InputError, match="not seen in fitting"):
        build(terms, table[np.array(CODES) != 1]).new_rows(table[1:2])


def test_a_fit_saved_under_the_earlier_rules_keeps_them(monkeypatch):
    table = pd.DataFrame({"y": Y, "a": [1, 1.5, 1, 1.5] * 3, "b": [5.5, 5, 5, 5.5] * 3, "g": ["p q", "r", "r"] * 4})
    with monkeypatch.context() as patch:
        patch.setattr(design_module, "Scope", lambda *arguments: Scope(*arguments, edition=2))
        patch.setattr("mixjax.tables.columns.cleaned_texts", list)
        table.loc[:2, "g"] = "p\u00a0q"
        design = build("interaction(a, b) + g", table)
    assert len(design.columns) == 5
    np.testing.assert_array_equal(reloaded(design).new_rows(table)[0].X, design.rows.X)


@pytest.mark.parametrize("odd", ["Los\u00a0Ángeles", "Los \u202fÁngeles\u00a0", "Los Ánge\u00adles\u200b", "NFD"])
@pytest.mark.parametrize("form", ["frame", "categorical", "file"])
@pytest.mark.parametrize("rows", [[4], [0, 4, 8]], ids=["one row", "all its rows"])
def test_stray_characters_in_a_level(odd, form, rows, tmp_path):
    clean = table_of(["Los Ángeles", "Madrid", "Nice", "Oslo"])
    odd = unicodedata.normalize("NFD", "Los Ángeles") if odd == "NFD" else odd
    data = clean.assign(id=clean.id.mask(clean.index.isin(rows), odd))
    data.to_csv(tmp_path / "a.csv")
    data = {"frame": data, "categorical": data.astype({"id": "category"}), "file": tmp_path / "a.csv"}[form]
    expected = build("0 + id", clean)
    design = build("0 + id", data)
    assert design.notes == () and set(design.columns) == set(expected.columns)
    np.testing.assert_array_equal(expected.new_rows(data)[0].X, expected.rows.X)
    assert build("I(id == 'Los\u00a0Ángeles')", data).rows.X[:, 1].tolist() == [1, 0, 0, 0] * 3


def test_a_header_in_another_case(tmp_path):
    clean = table_of(list("abcd")).rename(columns={"id": "clinic"}).assign(body_mass=np.arange(12.0), t=Y[::-1])
    arguments = {"offset": "log(t + 1)", "cluster": ["clinic"], "zero": "~ body_mass"}
    expected = build("body_mass + (1 | clinic)", clean, **arguments)
    shouted = clean.set_axis(["Y", "CLINIC", "Body Mass", "T\u200b"], axis=1)
    shouted.to_csv(tmp_path / "a.csv", index=False)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        clean[["y"]].to_excel(book, sheet_name="other", index=False)
        shouted.to_excel(book, sheet_name="data", index=False)
    for data in (tmp_path / "a.csv", tmp_path / "a.xlsx", shouted.rename(columns={"Y": "y", "T\u200b": "t "})):
        design = reloaded(build("body_mass + (1 | clinic)", data, **arguments))
        pd.testing.assert_frame_equal(design.frame, expected.frame, check_dtype=False)
        for rows in (design.rows, expected.new_rows(data)[0]):
            for found, wanted in zip(rows.covariates(), expected.rows.covariates(), strict=True):
                np.testing.assert_array_equal(found, wanted)


def test_a_header_is_not_guessed_where_two_columns_could_be_meant():
    table = table_of(list("abcd")).assign(age=np.arange(12.0))
    for terms, data in (("Age", table.assign(AGE=1)), ("age + Age", table)):
        with pytest.raises(InputError, match="no column 'Age'"):
            build(terms, data)
    with pytest.raises(InputError, match="no column 'age'"):
        build("age", table.assign(Age=1)).new_rows({"Age": [1]})


def test_clusters_in_a_list():
    table = table_of(list("abcd")).assign(t=[1] * 4 + [2] * 8)
    assert build("1", table, cluster=["id"]).rows.cluster.tolist() == CODES
    assert build("1", table, cluster=table.id.tolist()).rows.cluster.tolist() == CODES
    with pytest.raises(InputError, match="takes one column.*cluster='id:t'"):
        build("1", table, cluster=["id", "t"])
    with pytest.raises(InputError, match="takes one column, or a:b"):
        build("1", table, cluster="id,t")
    assert build("1", table, cluster="id:t").rows.cluster.max() == 7


@pytest.mark.parametrize(
    ("levels", "dtype"),
    [
        (["N", "Y"], str),
        (["no", "Yes"], object),
        (["well", "ill"], pd.CategoricalDtype(["unused", "well", "ill"])),
        ([1, 2], "category"),
    ],
)
def test_the_second_level_of_an_outcome_is_the_success(levels, dtype):
    y = [1, 0, 0, 1, 1]
    design = build_design("r ~ 1", {"r": pd.Series([levels[each] for each in y], dtype=dtype)}, kind="successes")
    assert design.rows.y.tolist() == y and f"the second, '{levels[1]}', is the success" in design.notes[0]
    recipe = reloaded(design).recipe
    scope = recipe.scope.on(pd.DataFrame({"r": pd.Categorical(levels[1:])}))
    assert outcome_values(scope, *recipe.formulas.sources["y"]).tolist() == [1]


def test_outcomes_that_are_not_two_levels():
    for values, kind, message in (
        (["N", "Y", "N"], "count", "I\\(r == 'Y'\\)"),
        (["N", "Y", "?"], "successes", "must hold numbers"),
        (["0", "oops", "0"], "successes", "'oops' at index 1"),
    ):
        with pytest.raises(InputError, match=message):
            build_design("r ~ 1", {"r": values}, kind=kind)
    design = build_design("r ~ 1", {"r": pd.Categorical([1, 0, 0], [1, 0])}, kind="successes")
    assert (design.rows.y.tolist(), design.notes) == ([1, 0, 0], ())
