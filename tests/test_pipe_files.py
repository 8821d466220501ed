"""The pipe example reads a file as spreadsheets save it, or says which line is unclear."""

import runpy

import pandas as pd
import pytest
from support import ROOT

read = runpy.run_path(str(ROOT / "examples" / "next_inspections.py"))["read"]

CLEAN = "pipe,date,age_years,wall_mm\nP1,2016-07-17,2.9,11.625\nP2,2019-08-03,6.0,11.74\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def dated(first, second):
    return CLEAN.replace("2016-07-17", first).replace("2019-08-03", second)


@pytest.fixture
def table(tmp_path):
    def table(text, *order):
        path = tmp_path / "pipes.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read(path, *order).reset_index(drop=True)

    return table


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", "\t").encode("utf-16"),
        GERMAN,
        ("Wände\r\n\r\n" + GERMAN + ";;;\r\nTotal;;8,9;23,365").encode("cp1252"),
        CLEAN + "Grand total,,8.9,23.365\n,Average,4.45,11.68\n",
        CLEAN.replace("age_years,wall_mm", "Age (years),Wall [mm]\n,,years,mm"),
        CLEAN.replace("11.74", "11.74 mm"),
        dated("17/07/2016", "03/08/2019"),
        dated("7/17/16", "8/3/19"),
        dated("17.07.2016", "3.8.2019"),
        dated("2016/07/17 08:30", "20190803"),
        dated("17-Jul-16", '"August 3rd, 2019"'),
        dated("42568", "43680"),
    ],
)
def test_a_file_gives_the_clean_result(table, text):
    assert table(text).to_dict("list") == {
        "pipe": ["P1", "P2"],
        "age_years": [2.9, 6.0],
        "wall_mm": [11.625, 11.74],
        "date": [pd.Timestamp("2016-07-17"), pd.Timestamp("2019-08-03")],
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (dated("07/07/2016", "03/08/2019"), "line 3: date '03/08/2019' .* --dates day-first"),
        (dated("17/07/2016", "08/23/2019"), "line 3: date '08/23/2019' is not a date like"),
        (GERMAN.replace("11,625", "11.625"), "line 2: wall_mm '11.625' may be in thousands"),
        (CLEAN.replace("11.74", "11,74"), "line 3: .* more cells than the header"),
        (CLEAN.replace("11.74", "#DIV/0!"), "line 3: wall_mm '#DIV/0!' is not a number"),
        (CLEAN.replace("P2", "Süd").encode("cp1252"), "line 3: pipe .* UTF-8"),
    ],
)
def test_an_unclear_cell_is_named(table, text, message):
    with pytest.raises(ValueError, match=message):
        table(text)


def test_an_option_settles_the_order_of_day_and_month(table):
    text = dated("07/07/2016", "03/08/2019")
    assert [table(text, order).date[1].month for order in ("day-first", "month-first")] == [8, 3]
