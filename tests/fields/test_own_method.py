"""A method that is added as docs/architecture.md says gets all that the others have."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dnaspde import Matern, MeshField, Nugget, coupled
from dnaspde.core.operators.base import Composed, WhiteNoise
from dnaspde.core.operators.matrices import CsrMatrix
from dnaspde.fem.field import MeshPlanner
from dnaspde.fields.site_plans import SerialPlan
from tests.meshing import SELF, WORLD, dense_covariance, jiggled, points_of, unit_box, whole
from tests.oracle import matern

pytestmark = pytest.mark.parallel

MODEL = Matern(nu=1, length=0.3, sigma=2)


class CholeskyPlan(SerialPlan):
    method = "cholesky"
    description = "a dense Cholesky factor"
    is_exact = True

    def serial_operator(self, points):
        factor = np.linalg.cholesky(self.config.correlation(points[:, None] - points))
        return Composed(CsrMatrix(factor), WhiteNoise(len(points)))


@pytest.fixture(autouse=True)
def entered(monkeypatch):
    monkeypatch.setattr(MeshPlanner, "methods", [*MeshPlanner.methods, CholeskyPlan])


def field_on(cells, comm=WORLD, model=MODEL):
    return MeshField(
        jiggled(unit_box("triangle", cells, SELF), comm=comm), model, method="cholesky"
    )


def expected(x, y):
    return 4 * matern(cdist(x, y), 1, 0.3)


def test_it_has_the_models_covariance_and_the_same_samples_on_any_ranks():
    field = field_on(6)
    assert np.allclose(dense_covariance(field), expected(*[points_of(field)] * 2), atol=1e-10)
    assert field.check().max_error < 1e-10
    alone = field_on(6, SELF)
    assert np.allclose(whole(field, field.samples(3, seed=1)), whole(alone, alone.samples(3, 1)))


def test_it_is_conditioned_as_by_dense_kriging():
    field = field_on(6)
    points = points_of(field)
    places, values = points[[3, 20, 41]], [1.0, -2.0, 0.5]
    mean = field.condition(places, values).mean().x.array[: field.operator.size]
    kriged = expected(points, places) @ np.linalg.solve(expected(places, places), values)
    assert np.allclose(whole(field, mean[None])[0], kriged)


def test_coupled_levels_have_the_models_cross_covariance():
    model = MODEL + Nugget(sigma=0.5)
    pair = coupled(field_on(6, model=model), field_on(4, model=model))
    assert pair.exact
    places = [np.vstack(WORLD.allgather(f.dofs.owned_points)) for f in (pair.fine, pair.coarse)]
    start = sum(WORLD.allgather(pair.fine.operator.size)[: WORLD.rank])
    units = np.eye(len(places[0]), pair.fine.operator.size, -start)
    own = pair.coarse.operator.forward(pair.fine.operator.transpose(units))
    nugget = 0.25 * (cdist(*places) < 1e-9)
    assert np.allclose(np.hstack(WORLD.allgather(own)), expected(*places) + nugget, atol=1e-10)
