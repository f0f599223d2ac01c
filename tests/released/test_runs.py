"""What commit 9884d63 left on disk can be read, and its runs can be finished.

`runs/` holds three runs that it began and was stopped in after two samples, by SIGTERM or SIGKILL.
`unbroken.npz` holds what it drew when it was left to finish them.
"""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest

from dnaspde import Cauchy, Gaussian, Grid, GridField, Matern, load
from tests.programs import dnaspde

HERE = Path(__file__).parent
RUNS = {
    "auto.xdmf": "graded.msh --nu 0.5 --length 0.5",
    "cells.npz": "box:4x4 --nu 1 --length 0.4 --method dna --space DG0 "
    "--lognormal --mean 10 --std 5",
    "grid.vtu": "grid:5x4 --nu 1.5 --length 0.4,0.2 --angle-degrees 20",
}


@pytest.mark.parametrize(("output", "ranks"), [("auto.xdmf", 1), ("cells.npz", 2), ("grid.vtu", 1)])
def test_a_released_run_resumes_to_the_samples_of_an_unbroken_one(tmp_path, output, ranks):
    folder = shutil.copytree(HERE / "runs", tmp_path / "runs")
    unbroken = np.load(folder / "unbroken.npz")[Path(output).stem]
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
