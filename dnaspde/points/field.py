"""The field on any array of points."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from dnaspde.core.accuracy import Check, CovarianceProbe
from dnaspde.core.arguments import Array, check_int, check_tol, names_nearest_keyword, warn
from dnaspde.core.increments import increment_range
from dnaspde.core.operators.matrices import DiagonalMatrix
from dnaspde.core.operators.precision import Product
from dnaspde.core.terms import Term, correlation_of_sum
from dnaspde.core.varying import Varying, call_at, call_with_dofs
from dnaspde.fields.prior import PriorField
from dnaspde.fields.sums import Summands
from dnaspde.models.classical import Nugget, split_off_nugget
from dnaspde.models.model import Model, Sum, check_model
from dnaspde.points.dofs import PointDofs
from dnaspde.vecchia.approximation import approximate
from dnaspde.vecchia.ordering import search_tree
from dnaspde.vecchia.preconditioner import vecchia_preconditioner

SMOOTH_MODEL_ADVICE = 'A smooth model is cheap on a GridField, or with a MeshField\'s "embed".'
INCREMENT_PROBES = 24  # of the points with the nearest neighbours, and again of the others


@names_nearest_keyword
class PointField(PriorField[Array]):
    """A Gaussian random field at scattered points, by the Vecchia approximation (Vecchia 1988).

    It needs neither DOLFINx nor MPI, and lives in one process. A sample is an array with a value
    for each point. It depends on the set of points and not on their order, and points that
    coincide get equal values.

    Args:
        points: Coordinates, shape (n, d) with d from 1 to 4. Shape (n,) means d = 1.
        model: Any stationary covariance or sum, with lengths in the points' unit. A `sigma` may be
            a function of x.
        tol: The largest error of the covariance, divided by σ², to aim for. Neighbours are added
            until the probed error meets it.
        mean: A number, an array of shape (n,), or a function of x. As in DOLFINx, x has the shape
            (3, n) and is padded with zeros; in four dimensions it has the shape (4, n).

    Attributes:
        points: A read-only copy of the points, shape (n, d).
        model: The covariance model.
        tol: The tolerance that was asked for.
        method: "vecchia".
        description: A line on the factor's size and its probed error.

    Raises:
        ValueError: An argument is invalid, or the model's length varies with position.

    Warns:
        AccuracyWarning: The factor is not sure to meet `tol`.
    """

    method = "vecchia"
    summands: Summands | None = None  # the terms' fields, if the model is a sum

    def __init__(
        self,
        points: ArrayLike,
        model: Model,
        tol: float = 0.02,
        mean: ArrayLike | Callable[[Array], ArrayLike] = 0.0,
    ) -> None:
        dofs = PointDofs(points)
        check_model(model)
        self.points = dofs.owned_points
        self.model = model
        self.tol = check_tol(tol)
        prior_mean = _varying(dofs, "mean", mean) if callable(mean) else mean
        if isinstance(model, Sum | Nugget):
            structured, nugget = split_off_nugget(model)
            fields = [PointField(self.points, term, tol) for term in structured]
            self.summands = summands = Summands(dofs.comm, self.points, fields, nugget)
            self.description = summands.joined("description")
            super().__init__(dofs, summands.operator, prior_mean, summands.sigma, summands.terms)
            return

        if not model.is_stationary:
            raise ValueError(f"The length of {model} varies, which needs a MeshField.")
        self._transform = model.anisotropy_transform(dofs.dimension)
        varying_sigma = _varying_sigma(dofs, model)
        sigma = model.deviation * (varying_sigma.values if varying_sigma else 1.0)
        self._vecchia = approximate(
            dofs.comm, self.points, self._transform, model.semivariogram, model.variance, self.tol
        )
        self.description = self._vecchia.description
        terms = [Term(model, self._transform, sigma=varying_sigma, screens=model.screens)]
        super().__init__(dofs, self._vecchia.operator, prior_mean, sigma, terms)
        if varying_sigma:
            self._pass_through(DiagonalMatrix(varying_sigma.values))
        if not self._vecchia.meets_tol:
            warn(self._vecchia.complaint(self.tol, SMOOTH_MODEL_ADVICE))

    def _preconditioner(self) -> Product:
        terms = self.summands.stationary_terms if self.summands else self.terms
        return vecchia_preconditioner(self.comm, self.dofs.owned_points, terms)

    def check(self, probes: int | None = None) -> Check:
        """Measure the covariance error, from exact columns of H Hᵀ where it is likely to be worst.

        Unless every point is probed, the result is no upper bound. It describes the field before
        any conditioning or varying `sigma`.

        Args:
            probes: How many columns to compute. By default, as many as take a few seconds, from 64
                to 1024.

        Returns:
            The largest error that was found, divided by σ², with its place and advice.

        Raises:
            ValueError: `probes` is not a positive whole number.
        """
        if probes is not None:
            probes = check_int("probes", probes, 1)
        if self.summands:
            checks = [field.check(probes) for field in self.summands.fields]
            return self.summands.check(checks, self.tol, probes)
        vecchia = self._vecchia
        model = self.terms[0].model
        probe = CovarianceProbe(
            self.source,
            self.comm,
            self.points,
            model.variance,
            partial(correlation_of_sum, self.terms),
            self._transform,
        )
        probe.search(lambda: vecchia.probe_scores, probes)

        scaled = self.points @ self._transform.T
        distinct = np.unique(scaled, axis=0)
        spacings = search_tree(distinct).query(scaled, 2)[0][:, 1]
        tightest = np.argsort(spacings)[:INCREMENT_PROBES]
        anywhere = np.argsort(-vecchia.probe_scores[-1])[:INCREMENT_PROBES]
        centres = np.union1d(tightest, anywhere).tolist()
        increments = increment_range(
            self.source, self.comm, self.points, model, self._transform, centres
        )
        cause, advice = vecchia.diagnosis(SMOOTH_MODEL_ADVICE)
        return probe.result(increments).explained(self.tol, cause, advice)


def _varying(dofs: PointDofs, name: str, function: Callable[[Array], object]) -> Varying:
    at_points = partial(call_at, name=name, function=function)
    values = dofs.unwrap(name, at_points(dofs.owned_points).ravel())
    return Varying(values, partial(call_with_dofs, at_points, dofs.owned_points))


def _varying_sigma(dofs: PointDofs, model: Model) -> Varying | None:
    """None for a constant `sigma`, which is part of the model's variance."""
    if not callable(model.sigma):
        return None
    sigma = _varying(dofs, "sigma", model.sigma)
    if (sigma.values <= 0).any():
        raise ValueError(f"sigma must be above 0 everywhere, not {sigma.values.min():g}.")
    return sigma
