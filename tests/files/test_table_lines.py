"""Every line of a table is data, a header, a title or a comment, or the reader speaks up."""

import random
import sys
import tracemalloc
import warnings

import numpy as np
import pytest

from dnaspde.files.tables import sheet
from tests.tables import table as table
from tests.tables import workbook

pytestmark = pytest.mark.filterwarnings("error")

NUMBERS = [[1.5, 2, 30], [4, 5.25, 60], [7, 8, 9.5]]
GEOEAS = "Site 7\n4\nIdentification Number\nXlocation in meter\nYlocation in meter\nV, in ppm\n"


def numbers(found):
    return np.column_stack([found.points, found.values]).tolist()


@pytest.mark.parametrize(
    "text",
    [
        # Quote marks
        'x\ty\tk\tsoil\n1.5\t2\t30\t"\n4\t5.25\t60\tclay\n7\t8\t9.5\t"\n',
        'soil,wet,x,y,k\nclay,no,1.5,2,30\n",",4,5.25,60\n",",7,8,9.5\n',
        'x,y,k,soil\n1.5,2,30,"clay\n4,5.25,60,sand\n7,8,9.5,peat\n',
        'x,y,k,core\n1.5,2,30,5"\n4,5.25,60,"6"" or so"\n7,8,9.5,3"\n',
        'x,note,y,k\n1.5,"dry,\nhard",2,30\n4,"\nwet",5.25,60\n7,,8,9.5\n',
        '"x\n(m)", "y", "k"\n"1.5", "2", "30"\n"4", "5.25", "60"\n"7", "8", "9.5"\n',
        # Headers, titles and comments
        "well,x,y,2020\nA,1.5,2,30\nB,4,5.25,60\nC,7,8,9.5\n",
        "Easting,500000\nNorthing,7\nx,y,k\nm,m,ppm\n1.5,2,30\n4,5.25,60\n7,8,9.5\n",
        "Survey 2024\nx, y, k\n1.5, 2, 30\n# checked in 2024\n4, 5.25, 60\n% a note\n7, 8, 9.5",
        "no,x,y,k\n#1,1.5,2,30\n#2,4,5.25,60\n#3,7,8,9.5\n",
        "X (m) Y (m) K\n1.5 2 30 # dry\n4 5.25 60\n7 8 9.5\n",
        "Survey 2024\n1.5,2,30,\n4,5.25,60,\n7,8,9.5,\n",
        # Other programs
        "# x, y, value\n1.5 2 30\n4 5.25 60\n7 8 9.5\n",
        "# k y x\n30,2,1.5\n60,5.25,4\n9.5,8,7\n".replace(",", "\t"),
        '"x" "y" "k"\n"1" 1.5 2 30\n"2" 4 5.25 60\n"5" 7 8 9.5\n',
        "x y\tk\n1.5\t2\t30\n4\t 5.25    60\n7\t8\t9.5\n",
        "x y k\n1,5 2 30\n4 5,25 60\n7 8 9,5\n",
        "x|y|k\n1.5|2|30\n4|5.25|60\n7|8|9.5\n\x1a",
        GEOEAS + "1\t1.5\t2\t30\n2\t 4   5.25\t60\n3  7  8  9.5\n\n",
        "\n3 1 1 1\nGrade\nYloc\nXloc\n30 2 1.5\n60 5.25 4\n9.5 8 7\n",
    ],
)
def test_these_are_read_without_a_doubt(table, text):
    assert numbers(table(text)) == NUMBERS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('x,y,k,n\n1.5,2,30,"dry\n4,5.25,60,wet"\n7,8,9.5,\n', "a quote in row 2 closes only"),
        ('x,y,k,n\n1.5,2,30,"see\n4,5\nthere"\n4,5.25,60,\n7,8,9.5,\n', "a quote in row 2"),
        ("0,1,2\nx,y,k\n1.5,2,30\n4,5.25,60\n7,8,9.5\n", "left out row 1, as a title"),
        ("x,y,k\n1.5,2,30\nx,y,k\n4,5.25,60\n7,8,9.5\nSource: us", "rows 3, 6, as text"),
        ("x,y,k\n1.5,2,30\n4,5.25,60\n7,8,9.5\nMean,5,33\nBy us", "row 5, as a summ|row 6, as t"),
        ("x,y,value,depth\n1.5,2,30,1\n4,5.25,60\n7,8,9.5,1\n", "too few cells in row 3"),
        ("no,x,y,k\nA,1.5,2,30\n#B,4,5.25,60\nC,7,8,9.5\n", "kept row 3 as data"),
        ("x y k\n1 1.5 2 30\n2 4 5.25 60\n3 7 8 9.5\n", "first column is taken for row names"),
        ("x y k in ppm\n1.5 2 30\n4 5.25 60\n7 8 9.5\n", "5 names for 3 columns"),
        ("Site\n3\na\nb\nc\n1.5 2 30\n4 5.25 60\n7 8 9.5\n", "a, b are taken for the coordinates"),
    ],
)
def test_these_are_read_with_a_warning(table, text, message):
    with pytest.warns(UserWarning, match=message):
        assert numbers(table(text)) == NUMBERS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('x,y,k\n1,2,3\n",5,6\n', "row 3 .* Write out what the ditto mark repeats"),
        ("x,y,k\n1,2,3\n#DIV/0!,5,6\n", "row 3 has '#DIV/0!' in column x"),
        ("x,y,k\n1,2,3\n4;5;6\n7,8,9\n", "row 3 has '4;5;6'"),
        ("x,k\n1,2,5\n2,3,5\n", "row 2 has 3 cells for 2 columns"),
        ("x y k\n1 2 3\n4\t\t6\n7 8 9\n1 3 5\n", "row 3 lacks a cell"),
        ("name k\nA 1,5\nB 2,5\n", "may be separators or decimal marks"),
        ("# log\n~VERSION INFORMATION\nVERS. 2.0 :\n~A\n1 2\n3 4\n", "it is a LAS well log"),
        (b"LASF\0\0\1\2", "it is a LAS point cloud"),
        ("#GEFID= 1, 1, 0\n#COLUMN= 2\n#EOH=\n1;2\n3;4\n", "it is a GEF sounding"),
        ('VARIABLES = "X" "Y" "K"\nZONE N=3, E=1\n0 0 1\n1 0 1\n0 1 1\n1 2 3\n', "a Tecplot file"),
    ],
)
def test_these_are_refused(table, text, message):
    with pytest.raises(ValueError, match=message):
        table(text, value="k")


@pytest.mark.parametrize("named", [{}, {"coordinates": ["2", "3"], "value": "4"}])
def test_a_word_in_a_column_of_text_makes_no_header(table, named):
    text = "well,x,y,value,dry\nA,1.5,2,30,N\nB,3,3,,Y\nC,4,5.25,60,North\nD,7,8,9.5,N\n"
    with pytest.warns(UserWarning, match="skipped 1 with a missing value: row 3"):
        assert numbers(table(text, **named)) == NUMBERS


def test_rows_that_are_commented_out_are_counted(table):
    found = table("x,y,k\n1,2,3\n# 4,5,6\n#7,8,9\n# a note\n")
    assert found.description == "1 values of k at (x, y); 2 commented out"


def test_a_row_that_may_number_the_columns_is_named(table):
    with pytest.warns(UserWarning, match="row 1 is taken for data, though it may number"):
        assert len(table("0,1,2\n1.5,2,30\n").rows) == 2


def test_a_sounding_whose_columns_are_named_is_still_read(table):
    with pytest.warns(UserWarning, match="it is a GEF sounding"):
        found = table("#GEFID= 1, 1, 0\n#EOH=\n1;2\n3;4\n", coordinates=["1"], value="2")
    assert numbers(found) == [[1, 2], [3, 4]]


def test_a_geoeas_column_goes_by_its_first_word(table):
    found = table("Site\n4\nX\nY\nV variable, in ppm\nU variable, in ppm\n1 2 3 4\n", value="u")
    assert (numbers(found), found.rows.tolist()) == ([[1, 2, 4]], [7])


def test_a_workbook_gives_all_digits_and_its_own_row_numbers(table):
    pytest.importorskip("python_calamine")
    wells = [[], ["Wells"], [None, "x", "y", "k", 'core "a"'], [None, 1, 2, 1.125, '"']]
    wells += [[None, 3, 4, None], [None, 5, 6, 868, "a\tb\nc"], [None, 7, 8, 999]]
    with pytest.warns(UserWarning, match="the sheet 'Wells', and not 'Costs'|value: row 5"):
        found = table(workbook(Notes=[["Read me"]], Costs=[[1, 2]], Wells=wells), name="a.xlsx")
    assert numbers(found) == [[1, 2, 1.125], [5, 6, 868], [7, 8, 999]]
    assert found.rows.tolist() == [4, 6, 7]
    assert table(workbook(A=[["x", "k"], [1, 0.1 + 0.2]])).values.tolist() == [0.1 + 0.2]


def test_a_workbook_says_what_to_install(table, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ValueError, match="pip install python-calamine"):
        table(workbook(A=[[1, 2]]))


def test_a_long_table_takes_a_few_times_its_size(table, monkeypatch):
    monkeypatch.setattr(sheet, "BLOCK_BYTES", 2**13)
    expected = np.random.default_rng(0).uniform(0, 1e4, (20_000, 3)).round(4)
    content = ("x,y,k\n" + "".join(f"{x},{y},{k}\n" for x, y, k in expected.tolist())).encode()
    tracemalloc.start()
    found = table(content).without_repeats()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert numbers(found) == expected.tolist()
    assert peak < 5 * len(content)


NOTES = ["clay", "Y", "North", "", "dry, hard", '5" core', "a;b", "1 2", '"']


def random_table(rng):
    """Return the text of a table in some dialect, and its complete rows."""
    separator = rng.choice([",", ", ", ";", "\t", "|", " ", None])  # None mixes spaces and tabs
    is_blank = separator in (" ", None)
    mark = rng.choice(".,")
    form = rng.choice(["{:.2f}", "{:g}", "{:.5e}", "{:.0f}"])
    texts = [[form.format(rng.uniform(-50, 900)) for _ in "xyk"] for _ in range(rng.randint(4, 30))]
    for row in rng.sample(texts, rng.randint(0, 2)):
        row[2] = rng.choice(["NA", "", "-"])
    expected = [[*map(float, row)] for row in texts if row[2] not in ("NA", "", "-")]

    names = rng.choice([["x", "y", "k"], ["Easting (m)", "Northing (m)", "2020"]])
    columns = [[name, *(r[k].replace(".", mark) for r in texts)] for k, name in enumerate(names)]
    if rng.random() < 0.5:
        notes = NOTES + ["two\nlines"] * bool(separator)
        columns.append(["note", *(rng.choice(notes) for _ in texts)])
    if rng.random() < 0.5:
        columns.append(["OBJECTID", *map(str, range(len(texts)))])
    rng.shuffle(columns)
    quotes_all = rng.random() < 0.2

    def written(cell):
        clashes = (" " in cell or not cell) if is_blank else separator[0] in cell
        if cell != '"' and (quotes_all or clashes or '"' in cell or "\n" in cell):
            cell = '"' + cell.replace('"', '""') + '"'
        return cell + (separator or rng.choice([" ", "\t", "   "]))

    lines = ["".join(map(written, row))[: -len(separator or " ")] for row in zip(*columns)]
    for extra in rng.sample(["", "# checked in 2024"], rng.randint(0, 2)):
        lines.insert(rng.randint(1, len(lines)), extra)
    title = rng.choice([[], ["Survey 2024"], ["Report, final", ""], ["# x and y are in metres"]])
    return rng.choice(["\n", "\r\n"]).join(title + lines), expected


def test_a_random_table_is_read_rightly_or_refused(table, monkeypatch):
    refused = 0
    for seed in range(400):
        text, expected = random_table(random.Random(seed))
        # Small blocks put their ends everywhere, and send some to each way of cutting lines.
        monkeypatch.setattr(sheet, "BLOCK_BYTES", 2**18 if seed % 2 else 150)
        try:
            with warnings.catch_warnings(action="ignore"):
                found = table(text)
        except ValueError:
            refused += 1
        else:
            assert numbers(found) == expected, text
    assert refused < 10


WELLS = np.random.default_rng(0).uniform(1, 99, (8, 3)).round(1)


def lines(rows, separator, label=""):
    return "".join(separator.join([*label.split(), *map(str, row)]) + "\n" for row in rows)


def test_a_word_that_has_slid_into_a_gap_is_refused(table):
    text = "x y Cu Zn note\n" + lines([[*row, 7, "ok"] for row in WELLS], " ")
    with pytest.raises(ValueError, match="row 10 lacks a cell"):
        table(text + "44.4 55.5      3.1 ok\n", value="Cu")


def test_a_last_row_of_means_warns_whatever_its_label(table):
    text = "well,x,y,k\n" + lines(WELLS, ",", "W") + lines([WELLS.mean(0).round(2)], ",", "Moyenne")
    with pytest.warns(UserWarning, match="row 10 as data, though it has the means"):
        table(text)


def test_a_second_header_in_another_order_is_refused(table):
    with pytest.raises(ValueError, match="row 10 is a second header"):
        table("x,y,k\n" + lines(WELLS, ",") + "y,x,k\n" + lines(WELLS + 1, ","))
