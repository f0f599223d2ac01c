"""The data of a fit, checked, with the design of their trend and covariates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from dnaspde.core.arguments import Array, check_choice, check_finite, check_finite_array, warn
from dnaspde.fields.kriging.trends import MIN_SPREAD, TRENDS
from dnaspde.points.dofs import PointDofs

ROUNDING = 1e-14  # of a column's greatest entry; if it varies by less, it is constant
MIN_INDEPENDENCE = 1e-7  # of a covariate's spread, that the columns before it must leave
IMPLAUSIBLE_MEAN = 3  # standard deviations of the values


class Measurements(NamedTuple):
    """The data.

    Attributes:
        points: Shape (n, dimension), about their centre, so that large coordinates lose no digits.
        values: Without the known mean.
        mean: That mean.
        noise: The standard deviation of each value's error.
        design: X, shape (n, p), with orthonormal columns. It may have none.
        to_coefficients: From the design's coefficients to the trend's, and then the covariates'.
        covariate_names: What messages call each covariate.
        groups: The number of each value's group, from 0; or None.
    """

    points: Array
    values: Array
    mean: float
    noise: Array
    design: Array
    to_coefficients: Array
    covariate_names: tuple[str, ...]
    groups: Array | None

    @property
    def detrended(self) -> Array:
        """The values less their least-squares trend."""
        return self.values - self.design @ (self.values @ self.design)


def check_measurements(
    points: ArrayLike,
    values: ArrayLike,
    trend: str | None,
    *,
    mean: float = 0.0,
    noise: ArrayLike = 0.0,
    covariates: ArrayLike | None = None,
    covariate_names: Sequence[str] = (),
    groups: ArrayLike | None = None,
) -> Measurements:
    """Check the arguments of `fit` that describe the data."""
    dofs = PointDofs(points)
    places = dofs.owned_points
    check_choice("trend", trend, (None, *TRENDS))
    mean = check_finite("mean", mean)
    offsets = dofs.unwrap("values", values) - mean
    noise = check_finite_array("noise", noise)
    if noise.shape not in ((), offsets.shape) or (noise < 0).any():
        raise ValueError("noise must be a standard deviation, 0 or more, or one for each value.")
    table = _check_covariates(covariates, len(places))
    if table.size:
        trend = trend or "constant"
    names = tuple(covariate_names or (f"covariates[:, {k}]" for k in range(table.shape[1])))
    design, to_coefficients = _design(places, trend, table, names)
    data = Measurements(
        points=places - places.mean(axis=0),
        values=offsets,
        mean=mean,
        noise=np.broadcast_to(noise, offsets.shape),
        design=design,
        to_coefficients=to_coefficients,
        covariate_names=names,
        groups=None if groups is None else _number_groups(groups, len(places)),
    )
    rest = data.detrended
    if trend is None and abs(rest.mean()) > IMPLAUSIBLE_MEAN * rest.std() > 0:
        warn(
            f"The values lie around {rest.mean() + mean:.3g}, far from the mean {mean:g} that is "
            'taken as known. Pass trend="constant", or the mean.'
        )
    return data


def _check_covariates(covariates: ArrayLike | None, count: int) -> Array:
    if covariates is None:
        return np.empty((count, 0))
    table = check_finite_array("covariates", covariates)
    if table.ndim not in (1, 2) or len(table) != count:
        raise ValueError(
            f"covariates must have shape ({count}, k), a row for each value, not {table.shape}."
        )
    return table if table.ndim == 2 else table[:, np.newaxis]


def _number_groups(groups: ArrayLike, count: int) -> Array:
    labels = np.asarray(groups)
    if labels.shape != (count,):
        raise ValueError(
            f"groups must have shape ({count},), with a label for each value, not {labels.shape}."
        )
    numbers: dict[object, int] = {}
    for index, label in enumerate(labels.tolist()):
        if label is None or label != label:
            raise ValueError(f"groups[{index}] is {label}. Every value needs a label.")
        numbers.setdefault(label, len(numbers))
    if len(numbers) < 2:
        raise ValueError("All values are in one group, so none is left to predict it from.")
    return np.array([numbers[label] for label in labels.tolist()])


def _design(
    points: Array, trend: str | None, covariates: Array, names: Sequence[str]
) -> tuple[Array, Array]:
    """Orthonormal columns, and the matrix from their coefficients to the user's."""
    coordinates = points if trend == "linear" else points[:, :0]
    raw = np.hstack([coordinates, covariates])
    centre = raw.mean(axis=0)
    offsets = raw - centre
    spreads = np.abs(offsets[:, coordinates.shape[1] :]).max(axis=0)
    for name, spread, column in zip(names, spreads, covariates.T):
        if spread <= ROUNDING * np.abs(column).max():
            raise ValueError(f"{name} is {column[0]:g} everywhere, so it tells nothing. Drop it.")
    axes = _spanning_axes(coordinates)
    mixing = scipy.linalg.block_diag(axes, np.diag(1 / spreads))
    columns = offsets @ mixing
    if trend:
        columns = np.column_stack([np.ones(len(points)), columns])
        mixing = np.block([[np.ones(1), -centre @ mixing], [np.zeros((len(mixing), 1)), mixing]])
    if len(points) <= columns.shape[1]:
        raise ValueError(f"{len(points)} values are too few for {columns.shape[1]} coefficients.")

    design, triangle = np.linalg.qr(columns)
    independence = np.abs(triangle.diagonal()) / np.linalg.norm(columns, axis=0)
    first = columns.shape[1] - len(names)
    for number, name in enumerate(names):
        if independence[first + number] < MIN_INDEPENDENCE:
            others = ", ".join([f"the {trend} trend", *names[:number]])
            raise ValueError(
                f"{name} is collinear with {others}, so no data can tell their coefficients apart. "
                "Drop it."
            )
    return design, mixing @ np.linalg.inv(triangle)


def _spanning_axes(points: Array) -> Array:
    """Columns that give coordinates where the points spread. Each axis may have its own unit."""
    spreads = np.ptp(points, axis=0)
    sizes = np.maximum(np.abs(points).max(axis=0), spreads.max(initial=0))
    varies = spreads > ROUNDING * sizes
    if not varies.any():
        return np.empty((len(spreads), 0))
    scaling = np.eye(len(spreads))[:, varies] / spreads[varies]
    _, extents, axes = np.linalg.svd((points - points.mean(axis=0)) @ scaling, full_matrices=False)
    return scaling @ axes[extents > MIN_SPREAD * extents[0]].T
