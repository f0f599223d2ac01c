"""The Gaussian random field on a regular grid."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from dnaspde.core.arguments import (
    Array,
    check_bool,
    check_non_negative,
    names_nearest_keyword,
    warn,
)
from dnaspde.fields.config import MIN_DOMAIN_DIAMETER
from dnaspde.fields.field import Field
from dnaspde.fields.plan import GivenPlan
from dnaspde.fields.planner import Choice, Planner
from dnaspde.grid.grid import Grid, GridDofs, check_grid
from dnaspde.grid.padding import least_period_size
from dnaspde.grid.plans import (
    CirculantPlan,
    DnaPlan,
    GridConfig,
    PaddedPlan,
    PeriodicPlan,
    padding_of,
)
from dnaspde.models.model import Model
from dnaspde.points.embed_plan import EmbedPlan
from dnaspde.points.methods import METHODS
from dnaspde.points.vecchia_plan import VecchiaPlan

# A period is left for another method if it has more points than both of these allow.
MAX_PERIOD_SIZES = {EmbedPlan: 2**21, VecchiaPlan: 2**25}
MAX_PERIOD_RATIO = 100  # to the grid's points


class GridPlanner(Planner[GridConfig]):
    """On a grid, "auto" takes an FFT, unless its period would be huge."""

    dofs: GridDofs
    methods = (DnaPlan, PaddedPlan, PeriodicPlan, CirculantPlan, *METHODS)

    def configure(self, model: Model) -> GridConfig:
        return GridConfig(self.dofs.scalar, model, self.tol, **self.options)

    def choose(self, config: GridConfig) -> Choice:
        if config.given_options:
            return Choice(DnaPlan.set_up(config), "an extension or truncation was asked for")
        # Only a mixture of Gaussians can be split into long waves and a short period.
        other = EmbedPlan if config.model.mixture else VecchiaPlan
        allowed = max(MAX_PERIOD_SIZES[other], MAX_PERIOD_RATIO * config.dofs.size_global)
        if least_period_size(config.covariance, config.tol) <= allowed:
            reason = f"this is the shortest fast period within tol={config.tol:g}"
            return Choice(PaddedPlan.set_up(config), reason)
        grid = config.dofs.grid
        if np.linalg.norm(np.abs(config.anisotropy_transform) @ grid.extent) < MIN_DOMAIN_DIAMETER:
            warn(
                f"The length of {config.model} is far above the grid's size: the field is nearly "
                "constant. Is the length in the grid's unit?"
            )
        reason = "the model reaches so far that a period within tol would be huge"
        if other is EmbedPlan:
            plan = EmbedPlan.set_up(config)
            if not plan.complaint(plan.operator, is_normalised=False):
                return Choice(plan, reason, is_checked=True)
        return Choice(VecchiaPlan.set_up(config), reason)


@names_nearest_keyword
class GridField(Field[Array]):
    """A Gaussian random field on a regular grid, drawn by FFT.

    Samples are arrays in the grid's shape. The field lives in one process and does not use MPI,
    so none of its calls is collective.

    Args:
        grid: The points.
        model: The covariance model. Of its parameters only `sigma` may be a function of x. Each
            term of a sum is drawn by itself with these options.
        method: How the period of the FFT is chosen.

            - "auto": "padded"; but "embed" or "vecchia" if the model reaches so far beyond the
              grid that the period would be huge. With an extension or truncation it is "dna".
            - "padded": the shortest FFT-friendly period whose error is within `tol`. `method` then
              reads "dna".
            - "dna": twice the extended box. This is Kutri and Scheichl's average of the cosine
              and sine series on that box.
            - "periodic": the extended box itself, whose opposite faces then have equal values.
            - "circulant": the smallest valid circulant embedding, which is exact if one exists.

            "embed" and "vecchia" are as for a `MeshField`, and let two grids be `coupled`.
        extension: A distance that is added on every side of the box, in the grid's unit. It is
            rounded up to whole steps. For "dna" and "periodic".
        tol: The covariance error, over σ², that "auto" meets and above which the others warn.
        truncate: Whether to cut the spectrum off at the grid's resolution. By default the higher
            frequencies are folded onto the resolved ones, which loses no variance. For "dna" and
            "periodic".
        mean: A number, one number for each component, an array in a sample's shape, or a function
            of x. As in DOLFINx, x has the shape (3, n) and is padded with zeros.
        normalise: Whether to scale each value to the model's variance.
        components: The covariance matrix of several values at a point, over the model's variance.
            A sample then has a last axis for them.

    Raises:
        ValueError: An argument is invalid or does not suit the method, the model decays too
            slowly for the period that was asked for, no circulant embedding within the size limit
            meets `tol`, or the field would not fit in memory.

    Warns:
        AccuracyWarning: The error is above `tol`, or a circulant embedding had negative
            eigenvalues that were set to 0. "periodic" warns only of its variance.
    """

    dofs: GridDofs

    def __init__(
        self,
        grid: Grid,
        model: Model,
        *,
        method: str = "auto",
        extension: float = 0.0,
        tol: float = 1e-3,
        truncate: bool = False,
        mean: ArrayLike | Callable[[Array], ArrayLike] = 0.0,
        normalise: bool | Sequence[bool] = False,
        components: ArrayLike | None = None,
    ) -> None:
        check_grid(grid)
        options = {
            "extension": check_non_negative("extension", extension),
            "truncate": check_bool("truncate", truncate),
        }
        planner = GridPlanner(GridDofs(grid).with_components(components), tol, options)
        super().__init__(planner.prior(model, method, normalise, mean, components))

    @property
    def grid(self) -> Grid:
        """The grid, as given."""
        return self.dofs.grid

    @property
    def period(self) -> tuple[float, ...]:
        """The longest period along each axis, in the grid's unit; the extent if there is none."""
        periods = [term.plan.period or self.grid.extent for term in self.terms]
        return tuple(np.max(periods, axis=0).tolist())

    @property
    def padding(self) -> float:
        """The period over twice the extent, along the axis where that is largest."""
        return padding_of(self.period, self.grid)

    @property
    def error(self) -> float:
        """The `max_error` of `check`, which for one model is had more cheaply."""
        term, *others = self.terms
        known = None if others or term.is_normalised else term.plan.known_error()
        return self.check().max_error if known is None else known

    def components(self) -> dict[tuple[int, ...], Field[Array]]:
        """Split the field into its 2^d independent Dirichlet and Neumann fields.

        For the same seed and index, their samples add up to 2^(d/2) times this field's sample,
        without its mean and before any conditioning.

        Returns:
            The fields, by their boundary conditions. A key has an entry for each axis: 0 for a
            cosine series (Neumann), and 1 for a sine series (Dirichlet).

        Raises:
            ValueError: The method is not "dna", or the model's principal axes are not the grid's.
        """
        term, *others = self.terms
        series = {} if others else term.plan.series()
        if not series:
            raise ValueError('Only method "dna" has components, for one model along the axes.')
        fields: dict[tuple[int, ...], Field[Array]] = {}
        for key, operator in series.items():
            part = replace(term, plan=GivenPlan(term.config, operator, term.plan.method))
            fields[key] = Field(replace(self.prior, terms=(part,), mean=0.0, varying_mean=None))
        return fields
