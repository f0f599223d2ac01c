"""From a table of boreholes to conditioned fields, on the command line."""

import json
import shlex

import meshio
import numpy as np
import pytest
from matplotlib.image import imread

import dnaspde as package
from dnaspde.cli.models import flags_of
from tests.oracle import dense_kriging
from tests.programs import dnaspde

SITE = "box:20x20 --extent 100"
MODEL = "--model exponential --length 30 --sigma 0.8 --nugget 0.2"


@pytest.fixture
def wells(tmp_path):
    """The table's points, of which the first lies on a node, and the logarithms of its values."""
    points = np.random.default_rng(2).uniform(0, 100, (120, 2)).round(2)
    points[0] = 50, 25
    model = package.Exponential(length=30, sigma=0.8) + package.Nugget(sigma=0.2)
    values = np.exp(package.PointField(points, model, mean=3).sample(seed=1)).round(4)
    rows = [f"B{k};{x};{y};{value}" for k, ((x, y), value) in enumerate(zip(points, values))]
    text = "\r\n".join(["Forages d'été;;;", "Well;X (m);Y (m);K", *rows]).replace(".", ",")
    (tmp_path / "wells.csv").write_bytes(text.encode("cp1252"))
    return points, np.log(values)


def has_colour(path):
    return (np.ptp(imread(path)[..., :3], axis=2) > 0.2).mean() > 0.005


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "ranks"), [("--nu 0.5", 1), ("--model spherical --anisotropic", 2)]
)
def test_the_flags_that_fit_prints_give_fields_that_honour_the_data(tmp_path, wells, flags, ranks):
    report = dnaspde(f"fit wells.csv --lognormal {flags} --plot v.png", cwd=tmp_path).out
    assert has_colour(tmp_path / "v.png")
    assert "leave-one-out" in report
    model = report.splitlines()[-1].removeprefix("flags")
    line = f"sample {SITE} {model} --observations wells.csv --trend constant -n 50 -o a.vtu"
    dnaspde(line, cwd=tmp_path, ranks=ranks)
    stored = package.load(tmp_path / "a.vtu")
    node = np.abs(stored.points - (50, 25)).max(axis=1).argmin()
    assert np.allclose(np.log(stored.samples[:, node]), wells[1][0])
    assert stored.meta["model"]["terms"][1]["name"] == "Nugget"


def test_fits_json_is_the_python_result(tmp_path, wells):
    line = "fit wells.csv --lognormal --nu 0.5 --nugget 0.2 --trend linear --json"
    found = json.loads(dnaspde(line, cwd=tmp_path).out)
    start = package.Matern(nu=0.5, length=1) + package.Nugget(sigma=0.2)
    expected = package.fit(*wells, start, ["nu", "nugget"], "linear")
    assert found["estimates"] == pytest.approx(expected.estimates, rel=1e-6)
    assert found["log_likelihood"] == pytest.approx(expected.log_likelihood)
    assert (len(found["residuals"]), found["rows"][0]) == (120, 3)
    assert "--nugget 0.2 --trend linear --lognormal" in found["flags"]


@pytest.mark.parametrize(("domain", "ranks"), [(SITE, 2), ("grid:21x21 --extent 100", 2)])
def test_krige_writes_the_dense_systems_mean_and_deviation(tmp_path, wells, domain, ranks):
    line = f"krige {domain} {MODEL} --tol 2e-3 --lognormal --observations wells.csv --trend linear"
    dnaspde(f"{line} --noise 0.1 -o k.xdmf --plot k.png", cwd=tmp_path, ranks=ranks)
    with meshio.xdmf.TimeSeriesReader(tmp_path / "k.xdmf") as reader:
        points = reader.read_points_cells()[0][:, :2]
        found = reader.read_data(0)[1]

    def covariance(r):
        return 0.64 * np.exp(-r / 30) + 0.04 * (r < 1e-9)

    mean, variance = dense_kriging(covariance, points, *wells, noise=0.1, trend="linear")
    log_variance = np.log1p((found["std"] / found["mean"]) ** 2)
    assert np.abs(np.log(found["mean"]) - log_variance / 2 - mean).max() < 0.03 * 0.82
    assert np.abs(log_variance**0.5 - variance**0.5).max() < 0.03 * 0.82
    assert has_colour(tmp_path / "k.png")


def test_a_table_of_points_is_a_domain_and_any_sum_a_model(tmp_path, wells):
    term = "'Spherical(length=(50, 10), angle_degrees=20, sigma=0.5)'"
    dnaspde(f"sample wells.csv {MODEL} --add {term} -n 3 --seed 1 -o a.csv", cwd=tmp_path, ranks=2)
    model = (
        package.Exponential(length=30, sigma=0.8)
        + package.Spherical(length=(50, 10), angle_degrees=20, sigma=0.5)
        + package.Nugget(sigma=0.2)
    )
    expected = package.PointField(wells[0], model).samples(3, seed=1).T
    found = np.loadtxt(tmp_path / "a.csv", str, delimiter=",", skiprows=1)
    assert found[:, 0].tolist() == [f"B{k}" for k in range(120)]
    assert np.allclose(found[:, 1:].astype(float), np.column_stack([wells[0], expected]))


def test_lognormal_moments_and_a_changed_table(tmp_path, wells):
    line = "sample grid:21x21 --extent 100 --nu 0.5 --length 30 --lognormal --mean 25 --std 20"
    line += " --observations wells.csv --resume -o a.npz"
    dnaspde(line, cwd=tmp_path)
    assert np.log(package.load(tmp_path / "a.npz").samples[0, 10 * 21 + 5]) == pytest.approx(
        wells[1][0]
    )
    with (tmp_path / "wells.csv").open("a") as file:
        file.write("\nB;1;1;20")
    assert (
        "table of --observations has changed" in dnaspde(f"{line} -n 2", cwd=tmp_path, code=2).err
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("box:9x9 --extent 99x100 --observations wells.csv", "lies outside the domain"),
        (f"{SITE} --observations wells.csv --value phi", "no column 'phi'"),
        (f"{SITE} --observations none.csv", "none.csv: No such file"),
        (f"{SITE} --trend linear", "goes with --observations"),
        (f"{SITE} --add 'Sperical(length=1)'", "Did you mean 'Spherical'"),
        (f"{SITE} --add 'Nugget(sigma=exit())'", "takes a term such as"),
        (f"{SITE} --observations wells.csv -o wells.csv --overwrite", "table is read from"),
    ],
)
def test_bad_data_get_one_message(tmp_path, wells, arguments, message):
    with (tmp_path / "wells.csv").open("a") as file:
        file.write("\nB;99,99;1;20")
    done = dnaspde(f"sample {MODEL} -o a.npz {arguments}", cwd=tmp_path, code=2)
    assert message in done.err
    assert "outside" not in message or "row 123" in done.err
    assert [path.name for path in tmp_path.iterdir()] == ["wells.csv"]


def test_a_mean_that_was_forgotten_gets_a_warning(tmp_path, wells):
    line = f"krige grid:9x9 --extent 100 {MODEL} --observations wells.csv --overwrite -o k.npz"
    assert "Pass --trend constant" in dnaspde(line, cwd=tmp_path).err
    assert "--trend" not in dnaspde(f"{line} --lognormal --mean 3", cwd=tmp_path).err


@pytest.mark.parametrize(("heading", "labels"), [("id", "17 9 4"), ("note", "1 3 4")])
def test_points_keep_their_numbers_or_places(tmp_path, wells, heading, labels):
    (tmp_path / "p.csv").write_text(f"{heading},E,N\n17,10,10\n5,,30\n9,50,50\n4,10,10\n")
    line = f"krige p.csv --coordinates E,N {MODEL} --observations wells.csv --trend constant"
    done = dnaspde(f"{line} --lognormal -o k.csv", cwd=tmp_path)
    assert "rows 2, 5 at (10, 10)" in done.err
    rows = (tmp_path / "k.csv").read_text().splitlines()[1:]
    assert [row.split(",")[0] for row in rows] == labels.split()


@pytest.mark.slow
def test_a_dip_is_fitted_when_asked_for(tmp_path):
    points = np.random.default_rng(0).random((300, 3))
    model = package.Exponential(length=(0.6, 0.6, 0.1), angle_degrees=(0, 25, 0))
    table = np.column_stack([points, package.PointField(points, model).sample(seed=1)])
    np.savetxt(tmp_path / "a.txt", table, header="x y z value")
    line = "fit a.txt --model exponential --nugget 0 --dipping --json"
    found = json.loads(dnaspde(line, cwd=tmp_path).out)["estimates"]
    _, _, axes = np.linalg.svd(package.Exponential(**found).anisotropy_transform(3))
    assert np.degrees(np.arccos(abs(axes[0, 2]))) == pytest.approx(25, abs=8)


def test_a_model_whose_parameters_have_no_flags_goes_by_add(tmp_path):
    model = package.Spherical(length=(3, 1), direction=(1, 2)) + package.Nugget(sigma=0.2)
    flags = flags_of(model)
    assert flags[::2] == ["--add", "--nugget"]
    dnaspde(f"sample grid:9x9 {shlex.join(flags)} --seed 1 -o a.npz", cwd=tmp_path)
    expected = package.GridField(package.Grid((9, 9)), model).sample(seed=1).ravel()
    assert np.allclose(package.load(tmp_path / "a.npz").samples[0], expected)
    for line in ("", f"--nu 1 {shlex.join(flags)}"):
        assert "--length is needed" in dnaspde(f"check grid:9x9 {line}", code=2).err
