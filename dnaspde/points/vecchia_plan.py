"""Method "vecchia": a sparse inverse Cholesky factor of the covariance at the dofs."""

from __future__ import annotations

import numpy as np

from dnaspde.core.accuracy import Check
from dnaspde.core.arguments import Array
from dnaspde.core.operators.base import LinearOperator
from dnaspde.fields.config import Config
from dnaspde.fields.plan import Coupling, Diagnosis, Plan
from dnaspde.vecchia.approximation import Vecchia, approximate

SMOOTH_MODEL_ADVICE = 'A smooth model is cheap with method="embed".'


class VecchiaPlan(Plan):
    """It makes its `factor`, unless one is given."""

    method = "vecchia"
    couples_with_any = True

    def __init__(self, config: Config, factor: Vecchia | None = None) -> None:
        super().__init__(config)
        self.factor = factor = factor or _factor_at(config.dofs.exact_points(), config)
        self.operator = factor.operator
        neighbours = factor.operator.entries / factor.operator.site_count
        self.description = (
            f"a sparse inverse Cholesky factor with {neighbours:.1f} neighbours a point "
            f"and a probed error of {factor.error:.2g}"
        )
        if factor.is_ill_conditioned:
            self.description += "; the model is ill-conditioned here"

    @property
    def unknowns(self) -> int:
        return self.factor.operator.site_count

    @classmethod
    def couple(cls, fine: Plan, coarse: Plan) -> Coupling:
        """Make one new factor over the dofs of both, which are then equal where they coincide."""
        parts = [plan.config.dofs.exact_points() for plan in (fine, coarse)]
        points = np.vstack(parts)
        common = _factor_at(points, fine.config)
        on_fine, on_coarse = map(
            common.restricted, np.split(np.arange(len(points)), [len(parts[0])])
        )
        return Coupling(cls(fine.config, on_fine), cls(coarse.config, on_coarse), is_exact=False)

    def probe_scores(self, operator: LinearOperator) -> list[Array]:
        return self.factor.probe_scores

    def diagnose(self, checked: Check) -> Diagnosis:
        cause = "ill-conditioning" if self.factor.is_ill_conditioned else "neighbours"
        return Diagnosis(cause, self._advice)

    def complaint(self, operator: LinearOperator, is_normalised: bool) -> str | None:
        if self.factor.meets_tol:
            return None
        return (
            f'"vecchia" is not sure to meet tol={self.config.tol:g}: its probed error is '
            f"{self.factor.error:.2g}. {self._advice}"
        )

    @property
    def _advice(self) -> str:
        if self.factor.is_ill_conditioned:
            return (
                "The model is ill-conditioned on these points: it is very smooth at their spacing, "
                f"or not positive definite. {SMOOTH_MODEL_ADVICE}"
            )
        if self.factor.meets_tol:
            return "Lower tol, which adds neighbours."
        return f"It has as many neighbours as it may take. Raise tol. {SMOOTH_MODEL_ADVICE}"


def _factor_at(points: Array, config: Config) -> Vecchia:
    model = (config.anisotropy_transform, config.model.semivariogram, config.model.variance)
    return approximate(config.dofs.comm, points, *model, config.tol)
