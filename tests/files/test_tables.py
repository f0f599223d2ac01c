"""However a spreadsheet saves a table, it gives the same numbers, or a message with the row."""

import itertools

import numpy as np
import pytest

from tests.tables import table as table

NUMBERS = np.array([[0.5, 1200, -3.25], [2, 1e-7, 4], [1.125, -0.75, 1250.5]])


def test_every_way_of_saving_gives_the_same(table):
    titles = ([], [["Forages été 2024"]], [["Site", "7"], [], ["Levé à Évry"]], [["sep=;"]])
    headers = (["x", "y", "value"], ["X (m)", "Y [m]", "Porosité"], ["EASTING", "Northing", "z"])
    encodings = ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    for separator, mark, title, header, has_spares, encoding in itertools.product(
        ",;\t", ".,", titles, headers, (False, True), encodings
    ):
        rows = [header, *([repr(x).replace(".", mark) for x in row] for row in NUMBERS.tolist())]
        if has_spares:
            spares = (["ID", "Note"], ["1", "dry; no, wet"], ["2", ""], ["3", "é"])
            rows = [[a, *row[::-1], b, ""] for row, (a, b) in zip(rows, spares)]
            rows = [*rows[:2], [""] * 6, *rows[2:], []]
        quoted = [
            [f'"{c}"' if separator in c and len(r) > 1 else c for c in r] for r in title + rows
        ]
        line_end = "\r\n" if has_spares else "\r" if title else "\n"
        found = table(line_end.join(map(separator.join, quoted)).encode(encoding))
        assert np.array_equal(np.column_stack([found.points, found.values]), NUMBERS), quoted


def test_columns_are_named_or_found(table):
    text = "Well,R,H,Z,K,phi,err\nA,1,2,3,4,5,0.1\nB,6,7,8,9,10,0.2\n"
    found = table(text, coordinates=["r", "3"], value="PHI", noise="err")
    assert (found.points.tolist(), found.values.tolist()) == ([[1, 2], [6, 7]], [5, 10])
    assert found.noise.tolist() == [0.1, 0.2]
    assert table("x,y,z,k\n1,2,3,4\n5,6,7,8\n").points.shape == (2, 3)
    assert table("x,y,z,k\n1,2,0,4\n5,6,0,8\n").points.shape == (2, 2)
    assert table("# x y k\n1 2 3\n4 5 6\n").values.tolist() == [3, 6]
    assert table("x y k note\n1 2 3\n4 5 6 dry\n7 8 9 wet\n").values.tolist() == [3, 6, 9]
    assert table("1 2  3\n4 5 6\n").values.tolist() == [3, 6]
    assert table("x,y,z\n1,2,3\n", has_values=False).points.tolist() == [[1, 2, 3]]
    assert table("x\n1\n2.5\n", has_values=False).points.tolist() == [[1], [2.5]]


def test_missing_values_are_skipped_and_counted(table):
    with pytest.warns(UserWarning, match="skipped 4 with a missing value: rows 2, 4, 5, 6"):
        found = table("x;y;k\n1;1;\n2;2;7\n3;3;NA\n4;;1\n5;5;#N/A\n")
    assert (found.rows.tolist(), found.values.tolist()) == ([3], [7])
    with pytest.warns(UserWarning, match="-9999 in row 3 is taken for a value"):
        table("x,k\n1,2\n2,-9999\n")


@pytest.mark.parametrize(
    ("footer", "rows"),
    [
        ("Total,10,26,2.2", "row 6"),
        ("Gesamt,10,26,2.2", "row 6"),
        (",10,26,2.2", "row 6"),
        (",Mean:,,0.55", "row 6"),
        ("Summe,10,26,2.2\nMIN,1,5,0.1\nStd. dev.,1.3,1.3,0.4", "rows 7, 8"),
    ],
)
def test_summaries_below_the_data_are_no_measurements(table, footer, rows):
    text = "well,x,y,k\nMax,1,5,0.1\nB,2,6,0.4\nC,3,7,0.7\nD,4,8,1\n"
    with pytest.warns(UserWarning, match="as a summary") as caught:
        found = table(text + footer)
    assert f"left out {rows}," in str(caught[0].message)
    assert found.values.tolist() == [0.1, 0.4, 0.7, 1]


def test_data_that_look_like_summaries_are_kept(table):
    assert len(table("kind,x,k\ntotal,1,2\ntotal,2,3\n").rows) == 2
    assert len(table("x,y\n-1,0\n1,0\n0,-1\n0,1\n0,0\n", has_values=False).rows) == 5


def test_repeated_places_are_named(table):
    with pytest.warns(UserWarning, match=r"rows 2, 4 at \(1, 1\).*mean"):
        found = table("x,y,k\n1,1,2\n0,5,9\n1,1,4\n").without_repeats()
    assert (found.rows.tolist(), found.values.tolist()) == ([2, 3], [3, 9])
    with pytest.warns(UserWarning, match="repeats places"):
        found = table("x,k,noise\n1,2,3\n1,27,4\n2,5,0\n2,9,1\n").without_repeats()
    assert np.allclose([found.values, found.noise], [[11, 5], [2.4, 0]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y,k\n1,2,3\n1,5,2,5,3,5\n", "row 3 has 6 cells for 3 columns"),
        ("x;y;k\n1,5;2;3\n4;5;1.250\n", "row 2 has '1,5' in column x, and row 3 has '1.250'"),
        ('x,y,k\n1,2,"1,250"\n3,4,980\n', "row 2 .* may be a decimal mark or part the thousands"),
        ("x;y;k\n1;2;1.250,5\n", "row 2 .* without separators between thousands"),
        ("x,y,k\n1,2,3\n4,5,<0.5\n6,7,8\n", "row 3 has '<0.5' in column k, which is a bound"),
        ("x,y,k\n1,2,1e999\n", "row 2 .* too large"),
        ("x,y,k,phi\n1,2,3,4\n", "not clear which column has the values: k, phi"),
        ("x,X,y,k\n1,2,3,4\n", "the columns x, X"),
        ("lon,lat,k\n1,2,3\n", "--coordinates"),
        ("x,y,k\n", "no row of numbers"),
        (b"x,y,k\n1,2,3\n4,5\0,6\n", "row 3 has a zero byte"),
        (b"x,y,k\n1,2,3\n\0\0\0\0", "row 3 has a zero byte"),
        ("x,y,depth,zn\n1,2,3,<0.5\n4,5,6,1\n7,8,9,n.d.\n", "not clear .*: depth, zn"),
        ("x y value depth\n1 2 3 4\n5 6  8\n1 3 5 7\n", "row 3 lacks a cell"),
        (b"PK\3\4", "Save its sheet as CSV"),
    ],
)
def test_what_is_ambiguous_gets_its_row_and_cause(table, content, message):
    with pytest.raises(ValueError, match=f"Cannot read .*a.csv: .*{message}"):
        table(content)


def test_covariates_and_groups_follow_their_rows(table):
    text = "hole,x,y,elevation,k\nA,1,1,10,2\nB,0,5,MISS,9\nC,1,1,20,8\n,3,3,1,1\nD,2,2,30,1\n"
    named = {"covariates": ["Elevation"], "group": "hole", "missing": ["miss"]}
    with pytest.warns(UserWarning, match="rows 3, 5|repeats places"):
        found = table(text, **named).logarithms().without_repeats()
    assert found.points.tolist() == [[1, 1], [2, 2]]
    assert np.allclose(found.values, np.log([4, 1]))
    assert (found.covariate_names, found.covariates.tolist()) == (("elevation",), [[15], [30]])
    assert found.groups.tolist() == ["A", "D"]
    points = table("x,y,z\n1,2,3\n", has_values=False, covariates=["z"])
    assert (points.points.tolist(), points.covariates.tolist()) == ([[1, 2]], [[3]])


def test_the_digest_covers_covariates(table):
    first, second = (f"x,value,c\n1,2,{c}\n" for c in (3, 4))
    assert table(first).digest == table(second).digest == "f992952df6f991a0"
    assert table(first, covariates=["c"]).digest != table(second, covariates=["c"]).digest
