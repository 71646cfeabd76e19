import gzip
import pickle

import numpy as np
import pytest

from kfjax.io import TableError

CLEAN = "id,t,x,y\n007,0.5,1.25,-2\nNA,0,3,4e2\n007,0,,1500.5\nZoë,2,-0.125,8\n"
SEMICOLONS = CLEAN.replace(",", ";")
HEADER, BODY = CLEAN.split("\n", 1)
SPACED = CLEAN.replace(",,", ",NA,")

FORMS = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    **{f"ends {e!r}": CLEAN.replace("\n", e) for e in ("\r\n", "\r", "\r\r\n", "\n\n", "\n \t\n")},
    "mixed ends": CLEAN.replace("\n", "\r\n", 2).rstrip(),
    **{f"delimiter {d!r}": CLEAN.replace(",", d) for d in (";", "\t", "|", ", ", " ; ")},
    "aligned": "  " + SPACED.replace(",", " \t  ").replace("\n", " \n  "),
    "savetxt": "# " + SPACED.replace(",", " "),
    "quoted and spaced": SPACED.replace(",", "  ").replace("Zoë", '"Zoë"'),
    "quoted": "".join('"' + line.replace(",", '", "') + '"\n' for line in CLEAN.splitlines()),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1500", "1.500"),
    "thousands spaces": SEMICOLONS.replace(".", ",").replace("1500", "1\u00a0500"),
    "thousands commas": CLEAN.replace("1500.5", '"1,500.5"'),
    "typography": CLEAN.replace("-", "\u2212").replace("1.25", "\uff11.25"),
    "title": 'Trial "3, by the pier\n\nExported,2024-01-31\n' + CLEAN,
    "title naming the columns": "# id,t,x,y\n# as logged\n" + CLEAN,
    "comments": "# a,b,c,d\n" + CLEAN.replace("NA,", "# restarted\nNA,") + "# end\n",
    "sep line": "sep=;\n" + SEMICOLONS,
    "empty rows": CLEAN.replace("NA,", ",,,\n,\nNA,") + ",,,\n\x1a",
    "header case": " ID , T,X ,Y\n" + BODY,
    "trailing on rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "trailing on header": HEADER + ",\n" + BODY,
    "units": HEADER + "\n,s,m,[m]\n" + BODY,
    "joined files": CLEAN.replace("Zoë", HEADER + "\nZoë"),
    "note on two lines": HEADER + ",note\n" + BODY.replace("\n", ',"a,\n""b"""\n'),
    **{
        f"missing {m}": CLEAN.replace(",,", f",{m},")
        for m in ("NA", "n/a", "#N/A", "NaN", "NULL", "None", "-", "?", ".", " ")
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_result(load, echo, tmp_path, form):
    table = load(FORMS[form], ["x", "y"])
    table.write(echo(table).drop("x_std", "y_std"), "out.csv")
    assert table.tracks.ids == ("007", "NA", "Zoë")
    np.testing.assert_array_equal(table.tracks.rows.t, [0, 0.5, 0, 2])
    assert (tmp_path / "out.csv").read_text("utf-8") == (
        "id,t,x,y\n007,0.5,1.25,-2.0\nNA,0,3.0,400.0\n007,0,,1500.5\nZoë,2,-0.125,8.0\n"
    )


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Bjørn", "cp1252"), ("Аврора", "cp1251"), ("Αθήνα Πάτρα", "cp1253"), ("さくら丸", "cp932")],
)
def test_a_code_page_is_guessed_and_the_guess_is_told(load, name, encoding):
    table = load(f"id,t,x\n{name},0,1\n".encode(encoding))
    assert table.tracks.ids == (name,)
    assert encoding in table.notes[0]


def test_a_column_name_or_the_option_settles_the_code_page(load):
    assert load("id,t,wysokość\nŁódź,0,1\n".encode("cp1250"), "wysokość").tracks.ids == ("Łódź",)
    assert load("id,t,x\nŁ,0,1\n".encode("cp1250"), encoding="cp1250").tracks.ids == ("Ł",)


BROKEN = {
    "word": (
        "Title\n\nid,t,x\n\na,0,1\n \n# c\n,,\na,1,oops\n",
        "in.csv, row 9, column 'x': 'oops' is not a number. .* pass missing='oops'",
    ),
    "after a long cell": ('id,t,x,n\na,0,1,"p\nq"\na,1,#DIV/0!,\n', "row 4, column 'x': '#DIV/0!'"),
    "no units": ("id,t,x\na,?,oops\na,1,2\n", "row 2, column 't'"),
    "infinite": ("id,t,x\na,0,inf\n", "row 2, column 'x': 'inf' is not a finite"),
    "short row": ("id,t,x,n\na,0,1,\n\na,1\n", "row 4: 'a,1' has 2 cell"),
    "long row": ("id,t,x\na,0,1,5\n", "row 2: 'a,0,1,5' has 4 cell"),
    "open quote": ('id,t,x,n\na,0,1,\na,1,2,"p\na,2,3,\n', "row 3: a quotation mark"),
    "two open quotes": ('id,t,x,n\na,1,2,"p\na,2,3,"q\n', "row 2: a quotation mark"),
    "no id": ("id,t,x\na,0,1\n,1,2\n", "row 3, column 'id': the empty cell"),
    "no time": ("id,t,x\na,0,1\nTotal,,1\n", "row 3, column 't': the empty cell"),
    "broken time": ("id,t,x\na,1x,1\na,1,1\na,2,1\n", "row 2, column 't': '1x' is not a number"),
    "mistyped": ("Title\nid;t;xx\na;0;1\n", "no column 'x'. Did you mean 'xx'"),
    "twice": ("id,t,x,x\na,0,1,2\n", "more than one column called 'x'"),
    "empty": ("\n\n", "in.csv is empty"),
    "header only": ("id,t,x", "no rows of data"),
    "mixed marks": ("id;t;x\na;0;1,5\na;1;2,5\na;2;3.5\n", "row 4.*'3.5'.*decimal='.'"),
    "one stray comma": ('id,t,x\na,0,1.250\na,1,"2,5"\n', "'1.250' may have a decimal mark"),
    "damaged UTF-8": ("id,t,x\né,0,1\nö,0,1\n".encode() + b"\xe9,0,1\n", "row 4: .*encoding="),
    "binary": (bytes(range(256)), "neither text"),
    "cut gzip": (gzip.compress(CLEAN.encode())[:-12], "damaged gzip"),
    "cut Parquet": (b"PAR1" + bytes(20), "damaged Parquet"),
    "cut xlsx": (b"PK\x03\x04" + bytes(20), "damaged workbook"),
    "xls": (b"\xd0\xcf\x11\xe0" + bytes(20), "Save it as plain xlsx"),
}


@pytest.mark.parametrize("case", BROKEN)
def test_what_is_broken_is_named(load, case):
    content, message = BROKEN[case]
    with pytest.raises(TableError, match=message):
        load(content)


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [("id\tt\tx\na\t0\t1,234\n", 1234, 1.234), ("id;t;x\na;0;1.234\n", 1.234, 1234)],
)
def test_thousands_or_decimals_is_asked(load, text, point, comma):
    with pytest.raises(TableError, match=r"row 2, column 'x'.*decimal='.' or decimal=','"):
        load(text)
    assert load(text, decimal=".").tracks.rows.y.item() == point
    assert load(text, decimal=",").tracks.rows.y.item() == comma


def test_another_column_settles_the_decimal_mark(load):
    assert load("id\tt\tx\na\t0,5\t1,234\n").tracks.rows.y.item() == 1.234
    assert load("id;t;x\na;0.5;1.234\n").tracks.rows.y.item() == 1.234


def test_spaces_with_dates_and_a_comment_as_wide_as_a_row(load):
    table = load("t x\n2024-01-31 10:00:00 1\n# restarted\n2024-01-31 10:00:02 2\n", id=None)
    np.testing.assert_array_equal(table.tracks.rows.dt, [2, 0])
    assert table.notes == ("Skipped 1 row(s) that are comments.",)


def test_ids_that_only_a_computer_tells_apart_are_one_track(load, echo):
    ids = ["Zoë A", "Zoe\u0308 A", "Zoë\u00a0A"]
    table = load("id,t,x\n" + "".join(f"{name},0,1\n" for name in ids))
    assert table.tracks.ids == ("Zoë A",) and "Joined 2" in table.notes[0]
    assert echo(table)["id"].to_list() == ids


def test_further_marks_of_missing(load):
    table = load("id,t,x\na,0,-999.0\na,1,ERR\na,2,999\n", missing=[-999, "err"])
    np.testing.assert_array_equal(table.tracks.rows.y[:, 0], [np.nan, np.nan, 999])


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("x\n1,5\n\n3\n\n\n", "x"),
        ('x\n1.5\n""\n3\n', "x"),
        ("x,y\n1.5,0\n\n,\n3,0\n,\n", ["x", "y"]),
    ],
)
def test_without_times_a_row_of_missing_readings_is_a_step(load, text, columns):
    table = load(text, columns, id=None, time=None)
    np.testing.assert_array_equal(table.tracks.rows.y[:, 0], [1.5, np.nan, 3])


def test_an_error_spells_its_option_as_a_keyword_or_a_flag(load):
    with pytest.raises(TableError) as caught:
        load("id,t,x\na,03/04/2024,1\n")
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.option, error.choices) == ("date_order", ("dmy", "mdy"))
    assert str(error).endswith("pass date_order='dmy' or date_order='mdy'.")
    assert error.with_flags().endswith("pass --date-order=dmy or --date-order=mdy.")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": []}, "has the columns 'id', 't', 'x', 'y'.*option columns"),
        ({"columns": "t"}, "asked for twice"),
        ({"columns": "*"}, "by pattern"),
        ({"encoding": "klingon"}, "not an encoding"),
        ({"delimiter": ";;"}, "cannot be a delimiter"),
        ({"decimal": ";"}, "not a choice"),
        ({"latitude": "y"}, "option longitude"),
        ({"columns": "y", "inputs": "x"}, "row 4, column 'x'.*an input"),
    ],
)
def test_bad_options(load, options, message):
    with pytest.raises(TableError, match=message):
        load(CLEAN, **options)


def test_a_mark_of_missing_with_thousands_is_not_a_small_number(load):
    table = load('id,t,x\na,1,"9,999"\na,2,9.999\na,3,"1,000.5"\n', missing="9,999")
    np.testing.assert_array_equal(table.tracks.rows.y[:, 0], [np.nan, 9.999, 1000.5])


def test_a_row_that_is_commented_out_is_skipped_whichever_columns_are_read(load):
    table = load("n,id,t,x\n1,a,1,1\n# 2,a,2,99\n3,a,3,3\n")
    np.testing.assert_array_equal(table.tracks.rows.y[:, 0], [1, 3])
    assert table.notes == ("Skipped 1 row(s) that are comments.",)


def test_an_empty_row_that_is_not_taken_for_a_step_is_noted(load):
    table = load("x,y\n1,1\n,\n3,3\n,\n", id=None, time=None)
    assert table.notes == ("Skipped 1 empty row(s), which count as no step.",)
