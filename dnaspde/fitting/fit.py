"""`fit`: from measurements to a model."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import scipy
from numpy.typing import ArrayLike

from dnaspde.core.arguments import (
    FLOAT_BYTES,
    Array,
    check_bool,
    check_choice,
    check_finite,
    check_finite_array,
    names_nearest_keyword,
    warn,
)
from dnaspde.core.machine import require_memory
from dnaspde.fields.kriging.trends import TRENDS, spanning_axes
from dnaspde.fitting.blocks import Block, one_block, vecchia_blocks
from dnaspde.fitting.likelihood import Likelihood, Measurements
from dnaspde.fitting.parameters import ANGLE, Parameter, Parameters, Scales
from dnaspde.fitting.result import Estimate, Fit
from dnaspde.fitting.search import Optimum, quick_optimum, refined_optimum
from dnaspde.models.classical import split_off_nugget
from dnaspde.models.model import Model, check_model
from dnaspde.points.dofs import PointDofs

MAX_EXACT = 2500  # points, at which one exact likelihood takes about a fifth of a second
MAX_QUICK_EXACT = 250
MAX_QUICK_BLOCKS = 64
EXACT_MATRICES = 3  # that are held at once

QUANTILE = 1.959964  # of the normal distribution, for a 95% interval
FLAT_CURVATURE = 1e-3  # below it, a direction's standard error is above 30, and counts as infinite
MAX_FLAT_SHARE = 0.01  # of such a direction, that a parameter with a finite error may have
MAX_LOG_ERROR = 1.0  # beyond it, an interval's ends are a factor of 50 apart
MAX_ANGLE_ERROR = math.radians(30)
AT_BOUND = 0.01


@names_nearest_keyword
def fit(
    points: ArrayLike,
    values: ArrayLike,
    model: Model,
    fixed: Iterable[str] = (),
    trend: str | None = None,
    *,
    mean: float = 0.0,
    noise: ArrayLike = 0.0,
    exact: bool | None = None,
) -> Fit:
    """Fit a model to measurements by maximum likelihood, which is restricted if there is a trend.

    It works in one process, and is not collective.

    Args:
        points: Their places, shape (n, d) with d from 1 to 4. Shape (n,) means d = 1.
        values: Shape (n,).
        model: Gives the form of the model, and the values of what is `fixed`. Its other values are
            only one of several starts. A term with a length for each axis gets all of them fitted,
            and its angles. A nugget is taken to differ between values at one place.
        fixed: The parameters to hold: "nu", "length", "sigma", "angle_degrees", "nugget", or
            one in a model's `parameter_bounds`. A name such as "1.length" holds that of one term
            alone, counted from 0.
        trend: "constant" or "linear" for a mean of that form with unknown coefficients.
        mean: The known mean, without a trend.
        noise: The standard deviation of the values' known errors: a number, or one for each.
        exact: Whether to use the exact likelihood, whose cost grows as n³. By default it is used
            up to 2,500 points, and Vecchia's approximation beyond.

    Returns:
        The model, its log-likelihood, standard errors and leave-one-out residuals.

    Raises:
        ValueError: An argument is invalid; the values are too few or all equal; or two lie at one
            place, with neither a nugget nor noise.

    Warns:
        AccuracyWarning: The data do not determine a parameter, or lie far from the known mean.
            Or the model has a number that is neither in its `parameter_bounds` nor `fixed`.
    """
    dofs = PointDofs(points)
    check_model(model)
    if model.varies_with_position:
        raise ValueError(f"{model} varies with position, and so cannot be fitted.")
    check_choice("trend", trend, (None, *TRENDS))
    data, to_coefficients = _measurements(dofs, values, check_finite("mean", mean), noise, trend)
    count = len(data.values)
    exact = count <= MAX_EXACT if exact is None else check_bool("exact", exact)
    if exact:
        require_memory(EXACT_MATRICES * FLOAT_BYTES * count**2, "This fit", "Pass exact=False.")
    scales = _scales(data, has_nugget=split_off_nugget(model)[1] is not None)
    parameters = Parameters(model, [fixed] if isinstance(fixed, str) else fixed, scales)
    if count <= len(parameters.free) + data.design.shape[1]:
        raise ValueError(f"{count} values are too few to fit {len(parameters.free)} parameters.")

    for term in parameters.model(parameters.start).terms:
        term.check_correlation()
    optimum = Optimum(parameters.start, np.empty((0, 0)))
    if parameters.free:
        blocks = one_block(count) if count <= MAX_QUICK_EXACT else _blocks(data, model)
        quick = Likelihood(data, blocks[:: math.ceil(len(blocks) / MAX_QUICK_BLOCKS)])
        vector, hessian = quick_optimum(parameters, quick, scales)
        optimum = Optimum(vector, hessian * count / quick.count)
        model = parameters.model(vector)
    likelihood = Likelihood(data, one_block(count) if exact else _blocks(data, model))
    if parameters.free:
        optimum = refined_optimum(parameters, likelihood, optimum)
        model = parameters.model(optimum.vector)

    try:
        score = likelihood.score(model)
    except np.linalg.LinAlgError as error:
        raise ValueError(f"{error} Add a Nugget, or take a rougher model.") from None
    errors = _standard_errors(optimum.hessian)
    undetermined = _undetermined(parameters, optimum.vector, errors, scales)
    for name, cause in undetermined.items():
        warn(f"The data do not determine {name}: {cause}.")
    residuals, deviations = likelihood.leave_one_out(model)
    estimates = list(map(Parameter.to_value, parameters.free, optimum.vector))
    slopes = list(map(Parameter.slope, parameters.free, optimum.vector))
    lows, highs = (
        _by_name(parameters.free, list(map(Parameter.to_value, parameters.free, ends)))
        for ends in (optimum.vector - QUANTILE * errors, optimum.vector + QUANTILE * errors)
    )
    coefficients = to_coefficients @ score.coefficients
    coefficients[:1] += mean
    return Fit(
        model=model,
        log_likelihood=score.log_likelihood,
        is_exact=exact,
        estimates=_by_name(parameters.free, estimates),
        standard_errors=_by_name(parameters.free, (errors * slopes).tolist()),
        intervals={name: (lows[name], highs[name]) for name in lows},
        undetermined=undetermined,
        trend_coefficients=coefficients,
        residuals=residuals,
        standardised_residuals=residuals / deviations,
    )


def _measurements(
    dofs: PointDofs, values: ArrayLike, mean: float, noise: ArrayLike, trend: str | None
) -> tuple[Measurements, Array]:
    """The checked data, and the matrix from the design's coefficients to the user's."""
    values = dofs.unwrap("values", values) - mean
    noise = check_finite_array("noise", noise)
    if noise.shape not in ((), values.shape) or (noise < 0).any():
        raise ValueError("noise must be a standard deviation, 0 or more, or one for each value.")
    if trend is None and abs(values.mean()) > 3 * values.std() > 0:
        warn(
            f"The values lie around {values.mean() + mean:.3g}, far from the mean {mean:g} that is "
            'taken as known. Pass trend="constant", or the mean.'
        )
    points = dofs.owned_points
    design = np.ones((len(points), int(trend is not None)))
    to_coefficients = np.eye(design.shape[1])
    if trend == "linear":
        centre, axes = spanning_axes(dofs)
        design = np.hstack([design, (points - centre) @ axes])
        to_coefficients = scipy.linalg.block_diag(1, axes)
        to_coefficients[0, 1:] = -centre @ axes
    norm = math.sqrt(len(points))
    centred = points - points.mean(axis=0)  # so that large coordinates lose no digits
    noise = np.broadcast_to(noise, values.shape)
    return Measurements(centred, values, noise, design / norm), to_coefficients / norm


def _scales(data: Measurements, has_nugget: bool) -> Scales:
    distinct = np.unique(data.points, axis=0)
    exact_points, counts = np.unique(data.points[data.noise == 0], axis=0, return_counts=True)
    if not has_nugget and (counts > 1).any():
        repeats = np.flatnonzero((data.points == exact_points[counts.argmax()]).all(axis=1))
        raise ValueError(
            f"points[{repeats[0]}] and points[{repeats[1]}] are one place. Drop one, give them "
            "some noise, or add a Nugget to the model."
        )
    deviation = float(np.sqrt(np.mean((data.values - _least_squares_trend(data)) ** 2)))
    if len(distinct) < 2 or deviation <= 1e-13 * np.abs(data.values).max():
        raise ValueError("The values do not vary about their mean or trend, or have one place.")
    spacing = np.median(scipy.spatial.KDTree(distinct).query(distinct, 2)[0][:, 1])
    return Scales(float(spacing), float(np.linalg.norm(np.ptp(distinct, axis=0))), deviation)


def _least_squares_trend(data: Measurements) -> Array:
    return data.design @ (data.values @ data.design)


def _blocks(data: Measurements, model: Model) -> list[Block]:
    terms = split_off_nugget(model)[0] or model.terms
    return vecchia_blocks(data.points @ terms[0].anisotropy_transform(data.points.shape[1]).T)


def _standard_errors(hessian: Array) -> Array:
    curvatures, axes = np.linalg.eigh(hessian)
    is_flat = curvatures < FLAT_CURVATURE
    variances = axes[:, ~is_flat] ** 2 @ (1 / curvatures[~is_flat])
    return np.where((axes[:, is_flat] ** 2).sum(axis=1) > MAX_FLAT_SHARE, np.inf, variances**0.5)


def _undetermined(
    parameters: Parameters, vector: Array, errors: Array, scales: Scales
) -> dict[str, str]:
    causes = {}
    for each, entry, error, (low, high) in zip(
        parameters.free, vector, errors, parameters.bounds.T
    ):
        is_vague = error > (MAX_ANGLE_ERROR if each.attribute == ANGLE else MAX_LOG_ERROR)
        is_at_bound = min(entry - low, high - entry) < AT_BOUND
        if (
            each.attribute == "length"
            and entry > math.log(scales.spacing)
            and (is_at_bound or entry + QUANTILE * error > math.log(scales.diameter))
        ):
            cause = f"it may run past the site, which is {scales.diameter:.3g} across"
        elif not (is_vague or is_at_bound):
            continue
        elif each.attribute == "length" and entry <= math.log(scales.spacing):
            cause = f"it is below the usual distance between the points, {scales.spacing:.3g}"
        elif each.attribute == "sigma" and entry < math.log(scales.deviation):
            cause = "they do not tell it from 0"
        elif is_at_bound and np.isfinite(each.limits).all():
            cause = f"they press it towards its bound, {each.limits[int(entry > 0)]:g}"
        else:
            cause = "very different values are about as likely. Hold it fixed"
        causes[each.name] = cause
    return causes


def _by_name(free: Sequence[Parameter], values: Sequence[float]) -> dict[str, Estimate]:
    grouped: dict[str, list[float]] = {}
    for parameter, value in zip(free, values):
        grouped.setdefault(parameter.name, []).append(float(value))
    return {name: tuple(each) if len(each) > 1 else each[0] for name, each in grouped.items()}
