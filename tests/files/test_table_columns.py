"""No column of a table, and no cell, is taken for something else in silence."""

import sys

import numpy as np
import pytest

from dnaspde.files.tables import places, sheet
from tests.tables import table as table

pytestmark = pytest.mark.filterwarnings("error")

VALUES = [5.5, 4.25, 6, 3.5, 5, 4.75]
STATIONS = "x,y,Elevation,k\n1,2,300,4\n5,6,700,8\n2,9,100,3\n"
BOREHOLES = "x,y,Elevation,k\n1,2,3,4\n1,2,2,8\n5,6,3,3\n5,6,2,1\n"


def rows(header, line, cells=VALUES):
    """`line` is filled with each row's number n, its place x and y, and its cell v."""
    lines = [line.format(n=k + 1, x=k * k, y=7 - k, v=v) for k, v in enumerate(cells)]
    return "\n".join([header, *lines])


@pytest.mark.parametrize("name", ["OBJECTID", "fid", "Unnamed: 0", "", "Sample ID"])
def test_row_numbers_are_not_the_values(table, name):
    assert table(rows(f"{name},X,Y,Z", "{n},{x},{y},{v}")).values.tolist() == VALUES


@pytest.mark.parametrize(
    ("header", "line", "message"),
    [
        ("X,Y,Z,station", "{x},{y},{v},{x}7", "Z is taken for the values, and not station"),
        ("Nummer,X,Y,k", "{n},{x},{y},{v}", "k is taken for the values, and not Nummer"),
        ("X,Y,Z,k", "{x},{y},{v},{n} ppm", "Z is taken for the values, and not k"),
    ],
)
def test_a_column_that_is_passed_over_is_named(table, header, line, message):
    with pytest.warns(UserWarning, match=message):
        assert table(rows(header, line)).values.tolist() == VALUES


def test_a_count_is_taken_only_with_a_warning(table):
    with pytest.warns(UserWarning, match="k is taken for the values, though it may number"):
        assert table(rows("x,y,k", "{x},{y},{n}")).values.tolist() == [1, 2, 3, 4, 5, 6]
    with pytest.warns(UserWarning, match="column 1 is taken for a coordinate, though it counts"):
        table(rows("", "{n},{x},{v}"))
    with pytest.raises(ValueError, match="not clear which column"):
        table(rows("fid,x,y", "{n},{x},{y}"))


def test_dates_are_no_values_and_a_column_of_mostly_codes_is(table):
    assert table(rows("x,day,k", "{x},1{n}.01.2024,{v}")).values.tolist() == VALUES
    with pytest.raises(ValueError, match="pass --missing 'MISS'"):
        table(rows("x,y,z,k", "{x},{y},{n},{v}", VALUES + ["MISS"] * 9))


def test_a_column_that_starts_empty_is_not_overlooked(table, monkeypatch):
    monkeypatch.setattr(sheet, "BLOCK_BYTES", 20)
    with pytest.raises(ValueError, match="values: a, b"):
        table(rows("x,a,b", "{x},{y},{v}", [""] * 30 + VALUES))


def test_marks_that_may_part_thousands(table):
    with pytest.raises(ValueError, match=r"row 3 has '1\.180' .* or part the thousands"):
        table("x;k\n1;868\n2;1.180\n")
    for text in ("x,k\n1,868\n2,1.181\n", "x;k\n1,5;868\n2;1,181\n", "x;k\n1;2.125\n2;1.181\n"):
        with pytest.warns(UserWarning, match="It is taken for a decimal mark"):
            assert table(text).values[1] == 1.181
    assert table("x,k\n1,2\n2,1.180\n").values.tolist() == [2, 1.18]
    assert table("x,k\n1,868\n2,1.180\n3,0.5\n").values.tolist() == [868, 1.18, 0.5]
    with pytest.raises(ValueError, match="without separators between thousands"):
        table("x;k\n1;1 180\n2;2 250\n")


@pytest.mark.parametrize("code", ["1E31", "-1e21", "-999.9", "-32768", "9999", "-3.4028235e38"])
def test_usual_codes_are_named_until_they_are_declared(table, code):
    text = rows("x,k", "{x},{v}", [*VALUES, code])
    with pytest.warns(UserWarning, match="in row 8 is taken for a value of k") as caught:
        assert table(text).values[-1] == float(code)
    advised = str(caught[0].message).split()[-1].removesuffix(".")
    with pytest.warns(UserWarning, match="skipped 1 with a missing value: row 8"):
        assert table(text, missing=["MISS", advised]).values.tolist() == VALUES


@pytest.mark.parametrize("cells", [[-1004.4, -999.9, -992], [3e19, 1e21, 4e22], [2e21, 3e22]])
def test_measurements_that_look_like_codes_pass(table, cells):
    assert table(rows("x,k", "{x},{v}", cells)).values.tolist() == cells


def test_a_code_is_no_decimal_mark_and_may_stand_in_a_coordinate(table):
    with pytest.warns(UserWarning, match="skipped 2"):
        found = table("x;k\n1;-999.25\n2;3,5\n-999,25;1\n", missing=["-999.25"])
    assert found.values.tolist() == [3.5]
    with pytest.warns(UserWarning, match="-9999 in row 3 is taken for a value of x"):
        table("x,k\n1,2\n-9999,3\n")


@pytest.mark.parametrize("cell", ["<0.5", "> 100", "n.d.", "BDL"])
def test_a_bound_is_never_to_be_dropped(table, cell):
    with pytest.raises(ValueError, match=r"row 3 .* is a bound") as caught:
        table(f"x,k\n1,2\n2,{cell}\n")
    assert not any(word in str(caught.value).split(": ")[-1] for word in ("empty", "--missing"))


def test_a_bound_cannot_be_declared_missing(table):
    with pytest.raises(ValueError, match="names a bound"):
        table("x,k\n1,2\n2,<0.5\n", missing=["<0.5"])


def test_an_elevation_is_an_axis_only_in_a_table_that_is_plainly_3d(table):
    for has_values in (True, False):
        with pytest.warns(UserWarning, match="not taken for a coord.* --coordinates x,y,Elevation"):
            assert table(STATIONS, has_values=has_values).points.shape == (3, 2)
        assert table(BOREHOLES, has_values=has_values).points.shape == (4, 3)
    assert table(STATIONS, coordinates=["x", "y", "Elevation"]).points.shape == (3, 3)
    assert table("x,Elevation,k\n1,2,3\n4,5,6\n").points.shape == (2, 2)
    assert table("x,y,Elevation\n1,2,3\n4,5,6\n").values.tolist() == [3, 6]
    with pytest.warns(UserWarning, match="Elevation is not taken"):
        assert len(table(STATIONS + "3,3,,1\n").rows) == 4


def test_a_domain_that_disagrees_with_fit_on_the_axes_is_named(table):
    assert table(STATIONS, 2).description.endswith("at (x, y); Elevation is no coordinate")
    assert table(BOREHOLES, 3).points.shape == (4, 3)
    assert table("x,y,z,k\n1,2,0,4\n5,6,0,8\n", 2).points.shape == (2, 2)
    with pytest.warns(UserWarning, match="Elevation is taken .* --coordinates x,y,Elevation"):
        assert table(STATIONS, 3).points.shape == (3, 3)
    with pytest.warns(UserWarning, match=r"z is not taken .* --coordinates x,y\."):
        assert table(STATIONS.replace("Elevation", "z"), 2).values.tolist() == [4, 8, 3]


def test_a_sections_boreholes_may_go_by_their_x(table):
    found = table("x,z,k\n1,2,3\n1,3,4\n5,2,1\n", group="x")
    assert (found.points.shape, found.groups.tolist()) == ((3, 2), [1, 1, 5])


@pytest.mark.parametrize(
    ("header", "line", "labels"),
    [
        ("well,x,y", "BH-{n},{x},{y}", ["BH-1", "BH-2"]),
        ("Ort,x,y", "é{n},{x},{y}", ["é1", "é2"]),
        ("x,y,id", "{x},{y},00{n}", ["001", "002"]),
        ("name,x,y,OBJECTID", "P{n},{x},{y},{y}", [7, 6]),
        ('"x" "y"', '"{y}" {x} {v}', [7, 6]),
        ("well,x,y", "A,{x},{y}", [1, 2]),
    ],
)
def test_points_keep_their_own_names(table, header, line, labels):
    assert table(rows(header, line, VALUES[:2]), has_values=False).labels.tolist() == labels


def test_names_may_turn_from_numbers_to_text_in_a_later_block(table, monkeypatch):
    monkeypatch.setattr(sheet, "BLOCK_BYTES", 20)
    names = [*map(str, range(30)), "A"]
    assert table(rows("id,x", "{v},{x}", names), has_values=False).labels.tolist() == names


def test_places_are_told_apart_even_if_their_hashes_are_not(monkeypatch):
    points = np.random.default_rng(0).integers(-2, 3, (200, 3)) * np.resize([1.0, -1.0], (200, 1))
    expected = (points[:, np.newaxis] == points).all(axis=2).argmax(axis=1)
    assert np.array_equal(places.first_at_place(points), expected)
    monkeypatch.setattr(places, "MIXER", np.uint64(0))
    assert np.array_equal(places.first_at_place(points), expected)


def test_degrees_are_no_plane_unless_the_user_says_so(table):
    text = "Longitude,Latitude,k\n10.1,60.2,1\n10.3,59.8,2\n"
    with pytest.raises(ValueError, match=r"are degrees.* --crs EPSG:32632"):
        table(text)
    with pytest.warns(UserWarning, match=r"taken as a plane, though a degree east is 0\.50"):
        assert table(text, coordinates=["latitude", "longitude"]).points[0].tolist() == [60.2, 10.1]
    with pytest.warns(UserWarning, match="X and Y may be degrees"):
        table(rows("X,Y,k", "10.{x},60.{n},{v}", VALUES * 2))
    with pytest.warns(UserWarning, match="too large for degrees"):
        assert table("Longitude,Latitude,k\n372.1,658.9,1\n").points.tolist() == [[372.1, 658.9]]


@pytest.mark.parametrize(
    ("header", "line", "named"),
    [
        ("lon,lat,k", "9,0,1\n9,45,2", None),
        ("lat_dd,lon_dd,k", "0,9,1\n45,9,2", ["lat_dd", "lon_dd"]),
        ("X,Y,k", "9,0,1\n9,45,2", None),
        ("x,y,Longitude,Latitude,k", "1,1,9,0,1\n2,2,9,45,2", None),
        ("x,y,k", "500000,0,1\n500000,4982950.4,2", None),
    ],
)
def test_degrees_are_projected(table, header, line, named):
    pytest.importorskip("pyproj")
    found = table(f"{header}\n{line}", coordinates=named, crs="EPSG:32632")
    # The zone's meridian is 9° east. Its arc to 45° is 4,984,944.378 m, and its scale 0.9996.
    assert found.points == pytest.approx(
        np.array([[5e5, 0], [5e5, 0.9996 * 4984944.378]]), abs=1e-2
    )
    assert "EPSG:32632" in found.description


def test_a_projection_that_does_not_suit_is_named(table):
    pytest.importorskip("pyproj")
    text = "lon,lat,k\n40,10,1\n41,11,2\n"
    with pytest.warns(UserWarning, match="made for another area.* EPSG:32637"):
        table(text, crs="EPSG:32632")
    for crs, message in (("EPSG:4326", "takes the projection"), ("UTM", "no known system")):
        with pytest.raises(ValueError, match=message):
            table(text, crs=crs)
    with pytest.raises(ValueError, match="no degrees in row 4"):
        table(text + "41,110,3\n", crs="EPSG:32637")


def test_a_projection_says_what_to_install(table, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyproj", None)
    with pytest.raises(ValueError, match="pip install pyproj"):
        table("lon,lat,k\n9,45,1\n", crs="EPSG:32632")
