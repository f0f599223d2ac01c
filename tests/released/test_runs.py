"""What a release left on disk can be read, and its runs can be finished.

`runs/` holds runs that were stopped after two samples, by SIGTERM or SIGKILL: the first three by
commit 9884d63, and the others by 224b2c8. `unbroken.npz` and `unbroken-0.2.npz` hold what each drew
when it was left to finish them.
"""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

from dnaspde import Cauchy, Gaussian, Grid, GridField, Matern, load
from tests.programs import dnaspde
from tests.released.pickled import PICKLED, results
from tests.released.problems import NESTED

HERE = Path(__file__).parent
DATA = "--nugget 0.2 --observations wells.csv --trend constant"
SPHERICAL = "--add 'Spherical(length=0.8, sigma=0.5)'"
RUNS = {
    "auto.xdmf": "graded.msh --nu 0.5 --length 0.5",
    "cells.npz": "box:4x4 --nu 1 --length 0.4 --method dna --space DG0 "
    "--lognormal --mean 10 --std 5",
    "grid.vtu": "grid:5x4 --nu 1.5 --length 0.4,0.2 --angle-degrees 20",
    "kriged.xdmf": f"graded.msh --nu 0.5 --length 0.5 {DATA} "
    "--add 'Gaussian(length=0.3, sigma=0.5)'",
    "shell.npz": f"shell.obj --nu 1 --length 0.5 {SPHERICAL}",
    "layers.vtu": f"grid:5x4 --nu 1.5 --length 0.4 {SPHERICAL} {DATA}",
    "stations.npz": f"places.csv --nu 0.5 --length 0.4 {DATA}",
}
ON_TWO_RANKS = ("cells.npz", "kriged.xdmf")


@pytest.mark.parametrize("output", RUNS)
def test_a_released_run_resumes_to_the_samples_of_an_unbroken_one(tmp_path, output):
    folder = shutil.copytree(HERE / "runs", tmp_path / "runs")
    finished_runs = {**np.load(folder / "unbroken.npz"), **np.load(folder / "unbroken-0.2.npz")}
    unbroken = finished_runs[Path(output).stem]
    ranks = 2 if output in ON_TWO_RANKS else 1
    begun = load(folder / output)
    assert np.allclose(begun.samples, unbroken[:2], rtol=0, atol=1e-12)

    done = dnaspde(f"sample {RUNS[output]} -n 5 -o {output} --resume", cwd=folder, ranks=ranks)

    finished = load(folder / output)
    assert "2 were there" in done.out
    assert np.array_equal(finished.samples[:2], begun.samples)
    assert np.allclose(finished.samples, unbroken, rtol=0, atol=1e-6)
    assert finished.meta["method"] == begun.meta["method"]


def test_released_pickles_load_and_work():
    objects = pickle.loads((HERE / "objects.pickle").read_bytes())
    turned = Matern(nu=1.5, length=(0.3, 0.1), sigma=2, angle_degrees=30)
    assert objects["grid"] == Grid((9, 7), extent=(2, 1), origin=-1)
    assert objects["models"] == [turned, Gaussian(length=0.2), Cauchy(length=0.4)]
    assert objects["stored"].samples.shape == (5, 20)

    # The first model had been used, so its pickle holds what it had cached.
    field = GridField(objects["grid"], objects["models"][0])
    assert field.error == pytest.approx(objects["check"].max_error)
    assert "within tol=0.001" in str(objects["check"])


@pytest.mark.filterwarnings("ignore::dnaspde.AccuracyWarning")
def test_fields_that_were_pickled_give_what_they_gave():
    stored = pickle.loads(PICKLED.read_bytes())
    for name, field in stored["fields"].items():
        assert results(field) == pytest.approx(stored["results"][name], abs=1e-7), name
        again = pickle.loads(pickle.dumps(field))
        assert np.array_equal(again.sample(seed=1), field.sample(seed=1)), name
    assert stored["fields"]["grid"].method == "dna"
    assert stored["fields"]["grid, modes of wells"].eigenvalues.shape == (4,)
    assert stored["sum"] == stored["fields"]["grid, sum"].model == NESTED
    assert "within tol=0.02" in str(stored["check"])
    assert "leave-one-out" in str(stored["fit"])
