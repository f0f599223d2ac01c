import numpy as np
import pytest

from dnaspde import Gaussian, Grid, GridField
from tests.programs import dnaspde


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ranks_share_the_samples_of_a_grid(tmp_path, ranks):
    line = "sample grid:9x5 --extent 2x1 --origin=-1,3 --model gaussian --length 0.3 -n 5 --seed 2"
    dnaspde(f"{line} -o a.npz", ranks=ranks, cwd=tmp_path)
    grid, stored = Grid((9, 5), (2, 1), (-1, 3)), np.load(tmp_path / "a.npz")
    expected = GridField(grid, Gaussian(length=0.3)).samples(5, seed=2)
    assert np.allclose(stored["samples"].reshape(5, 9, 5), expected, rtol=0, atol=1e-13)
    assert stored["points"][[0, 1, -1]].tolist() == [[-1, 3], [-1, 3.25], [1, 4]]


def test_a_grid_resumes_with_each_terms_recorded_method(tmp_path):
    line = "sample grid:9x5 --nu 1 --length 0.2 --add 'Spherical(length=0.5)' --seed 2"
    dnaspde(f"{line} --method circulant+vecchia -n 4 -o whole.npz", cwd=tmp_path)
    dnaspde(f"{line} --method circulant+vecchia -n 2 -o a.npz", cwd=tmp_path)
    dnaspde(f"{line} -n 4 -o a.npz --resume", cwd=tmp_path)
    resumed, whole = (np.load(tmp_path / name)["samples"] for name in ("a.npz", "whole.npz"))
    assert np.allclose(resumed, whole, rtol=0, atol=1e-13)
