"""The commands read tables of points and of observations alike."""

import csv
from pathlib import Path

import pytest

import dnaspde
from dnaspde.cli.commands import commands
from tests.tables import workbook

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MODEL = "--nu 0.5 --length 5000"
STATIONS = "x,y,elevation\n0,0,10\n900,0,700\n0,800,30\n"


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    commands.main(line.split(), standalone_mode=False)


def written(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_points_and_observations_are_projected_alike():
    pytest.importorskip("pyproj")
    pytest.importorskip("python_calamine")
    points = [["station", "lon", "lat"], ["Asti", 9, 45], ["Lodi", "MISS", 45], ["Bra", 9.1, 45.1]]
    Path("p.xlsx").write_bytes(workbook(A=points))
    Path("t.csv").write_text("lat,lon,k\n45.1,9.1,0.5\n45,9,-1\n45.05,9,1E31\n")
    flags = f"{MODEL} --crs EPSG:32632 --missing MISS --missing 1e31"
    run(f"krige p.xlsx {flags} --observations t.csv -o k.csv")
    found = written("k.csv")
    assert [row["node"] for row in found] == ["Asti", "Bra"]
    assert [float(row["mean"]) for row in found] == pytest.approx([-1, 0.5])
    assert float(found[0]["x"]) == pytest.approx(5e5)
    run(f"check p.xlsx {flags}")


@pytest.mark.parametrize("flag", ["--missing 1", "--crs EPSG:32632"])
def test_the_flags_need_a_table(flag):
    with pytest.raises(ValueError, match=f"{flag.split()[0]} is for a table"):
        run(f"check grid:3x3 {MODEL} {flag}")


def test_a_dat_file_is_points_only_if_it_or_the_user_says_so():
    Path("p.dat").write_text("0 0 1\n900 0 2\n")
    with pytest.raises(ValueError, match="no header to show that it lists points"):
        run(f"sample p.dat {MODEL} -o a.npz")
    run(f"sample p.dat {MODEL} --coordinates 1,2 -o a.npz")
    Path("p.dat").write_text("Site\n3\nXlocation\nYlocation\nGrade\n0 0 1\n900 0 2\n")
    run(f"sample p.dat {MODEL} -o b.npz")
    for name in ("a.npz", "b.npz"):
        assert dnaspde.load(name).points.tolist() == [[0, 0], [900, 0]]


def test_an_elevation_stays_an_axis_of_a_run_or_a_model_that_has_three():
    Path("p.csv").write_text(STATIONS)
    run(f"sample p.csv {MODEL} -o flat.npz")
    run("sample p.csv --nu 0.5 --length 900,900,50 -o layered.npz")
    run(f"sample p.csv {MODEL} --coordinates x,y,elevation -o begun.npz")
    run(f"sample p.csv {MODEL} -n 2 --resume -o begun.npz")
    shapes = [dnaspde.load(f"{name}.npz").points.shape for name in ("flat", "layered", "begun")]
    assert shapes == [(3, 2), (3, 3), (3, 3)]


def test_a_fault_in_the_named_columns_of_the_points_is_not_hidden():
    Path("t.csv").write_text("E,N,k\n0,0,1\n")
    line = f"krige p.csv {MODEL} --coordinates E,N --observations t.csv -o k.csv"
    Path("p.csv").write_text("E,N\n0,0\n1,one\n")
    with pytest.raises(ValueError, match="row 3 has 'one' in column N"):
        run(line)
    Path("p.csv").write_text("x,y,E,N\n0,0,0,0\n1,1,1,one\n")
    with pytest.warns(UserWarning, match="left to the observations.* row 3 has 'one'"):
        run(line)
