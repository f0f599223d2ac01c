"""The field on any array of points."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from numpy.typing import ArrayLike

from dnaspde.core.arguments import Array, names_nearest_keyword
from dnaspde.fields.config import Config
from dnaspde.fields.field import Field
from dnaspde.fields.planner import Choice, Planner
from dnaspde.models.model import Model
from dnaspde.points.dofs import PointDofs
from dnaspde.points.methods import METHODS
from dnaspde.points.vecchia_plan import VecchiaPlan


class PointPlanner(Planner[Config]):
    """On bare points, "auto" stands for "vecchia"."""

    methods = METHODS

    def configure(self, model: Model) -> Config:
        return Config(self.dofs.scalar, model, self.tol)

    def choose(self, config: Config) -> Choice:
        return Choice(VecchiaPlan.set_up(config), "it suits any spacing of the points")


@names_nearest_keyword
class PointField(Field[Array]):
    """A Gaussian random field at scattered points.

    It needs neither DOLFINx nor MPI, and lives in one process. A sample is an array with a value
    for each point. It depends on the set of points and not on their order, and points that
    coincide get equal values.

    Args:
        points: Coordinates, shape (n, d) with d from 1 to 4. Shape (n,) means d = 1.
        model: Any stationary covariance or sum, with lengths in the points' unit. A `sigma` may be
            a function of x.
        tol: The largest error of the covariance, divided by σ², to aim for.
        mean: A number, one number for each component, an array in a sample's shape, or a function
            of x. As in DOLFINx, x has the shape (3, n) and is padded with zeros; in four dimensions
            it has the shape (4, n).
        method: "vecchia" (Vecchia 1988), which "auto" stands for; or "embed", which suits a smooth
            model in up to three dimensions. Both are as for a `MeshField`.
        normalise: Whether to scale each value to the model's variance.
        components: The covariance matrix of several values at a point, over the model's variance.
            A sample then has a last axis for them.

    Raises:
        ValueError: An argument is invalid, or the model's length varies with position.

    Warns:
        AccuracyWarning: The field is not sure to meet `tol`.
    """

    def __init__(
        self,
        points: ArrayLike,
        model: Model,
        tol: float = 0.02,
        mean: ArrayLike | Callable[[Array], ArrayLike] = 0.0,
        *,
        method: str = "auto",
        normalise: bool | Sequence[bool] = False,
        components: ArrayLike | None = None,
    ) -> None:
        planner = PointPlanner(PointDofs(points).with_components(components), tol, {})
        super().__init__(planner.prior(model, method, normalise, mean, components))

    @property
    def points(self) -> Array:
        """A read-only copy of the points, shape (n, d)."""
        return self.dofs.owned_points

    @property
    def method(self) -> str:
        """As for any field. A nugget alone counts as "vecchia", as stored runs name it."""
        return VecchiaPlan.method if self.terms[0].is_nugget else super().method
