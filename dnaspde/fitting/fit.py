"""`fit`: from measurements to a model."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from dnaspde.core.arguments import FLOAT_BYTES, Array, check_bool, names_nearest_keyword, warn
from dnaspde.core.machine import require_memory
from dnaspde.fitting.blocks import Block, one_block, some_blocks, vecchia_blocks
from dnaspde.fitting.descent import Cost, Point, descend, last_step
from dnaspde.fitting.intervals import Uncertainty, uncertainty, undetermined
from dnaspde.fitting.layout import layout_of
from dnaspde.fitting.likelihood import Likelihood
from dnaspde.fitting.measurements import Measurements, check_measurements
from dnaspde.fitting.parameters import ANGLE, Parameter, Parameters, Scales
from dnaspde.fitting.result import Estimate, Fit
from dnaspde.fitting.search import (
    APPROXIMATE_GAIN,
    ROUGH_GAIN,
    close_search,
    distinct,
    rippled_lengths,
    wide_search,
)
from dnaspde.models.classical import split_off_nugget
from dnaspde.models.model import Model, Sum, check_model, entries_of

MAX_EXACT = 2500  # points, at which one exact likelihood takes about a fifth of a second
EXACT_MATRICES = 3  # that are held at once
# These are empirical choices.
MAX_QUICK_EXACT = 300  # points, up to which the whole search is exact
MAX_CLOSE_EXACT = 450  # up to which its second half is, with the intervals
MAX_RIPPLED_EXACT = 700  # the same, if that has a scan for a spherical model's peaks
QUICK_BLOCKS = 4  # for each free parameter
MAX_RIVALS = 3  # peaks that are followed from one likelihood to the next
MAX_APPROXIMATION_LOSS = 0.1  # at its optimum, up to which an approximation gives the intervals
LAST_STEP_GAIN = 0.05  # up to which one exact step is enough
ANISOTROPY_LEVEL = 1e-3  # of the likelihood-ratio test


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
    covariates: ArrayLike | None = None,
    groups: ArrayLike | None = None,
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
        covariates: Shape (n, k), or (n,) for one: quantities in any units, such as the elevation,
            of which the mean has unknown multiples. With them the trend is at least "constant".
        groups: Shape (n,): a label for each value, such as its borehole's name. Each group is
            left out in turn for `group_residuals`. The estimates do not depend on it.

    Returns:
        The model, its log-likelihood, standard errors, intervals and leave-one-out residuals.

    Raises:
        ValueError: An argument is invalid; the values are too few or all equal; two lie at one
            place, with neither a nugget nor noise; or the covariates are collinear.

    Warns:
        AccuracyWarning: The data do not determine a parameter, or lie far from the known mean.
            Or the model has a number that is neither in its `parameter_bounds` nor `fixed`.
            Or the points lie in holes, in a thin layer or in 3D, the model has one length, and one
            for each axis would be far more likely.
    """
    data = check_measurements(
        points, values, trend, mean=mean, noise=noise, covariates=covariates, groups=groups
    )
    search = Search(data, model, [fixed] if isinstance(fixed, str) else list(fixed), exact)
    result = search.result()
    trial = search.try_anisotropy()
    if trial and trial.is_better:
        warn(f"The data seem layered: {trial}. To fit that, give the model a length for each axis.")
    return result


class Search:
    """The search for the most likely model of one form.

    The arguments are those of `fit` and `Parameters`.

    Attributes:
        model: The best that it has found. `result` may yet find a better one.
    """

    def __init__(
        self,
        data: Measurements,
        model: Model,
        fixed: Sequence[str],
        exact: bool | None = None,
        is_round_in_plan: bool = False,
    ) -> None:
        count, dimension = data.points.shape
        if check_model(model).varies_with_position:
            raise ValueError(f"{model} varies with position, and so cannot be fitted.")
        self._data = data
        self._fixed = fixed
        self._is_exact = count <= MAX_EXACT if exact is None else check_bool("exact", exact)
        if self._is_exact:
            needed = EXACT_MATRICES * FLOAT_BYTES * count**2
            require_memory(needed, "This fit", "Pass exact=False.")
        if split_off_nugget(model)[1] is None:
            _refuse_repeats(data)
        places = np.unique(data.points, axis=0)
        deviation = float(np.sqrt(np.mean(data.detrended**2)))
        if len(places) < 2 or deviation <= 1e-13 * np.abs(data.values).max():
            raise ValueError("The values do not vary about their mean or trend, or have one place.")
        self._layout = layout_of(places)
        finest = min(self._layout.spacing, 1 / float(np.linalg.norm(self._layout.evening, 2)))
        scales = Scales(finest, self._layout.diameter, deviation, self._layout.normal is not None)
        self._parameters = parameters = Parameters(
            model, fixed, scales, dimension, is_round_in_plan
        )
        free_count = len(parameters.free)
        if count <= free_count + data.design.shape[1]:
            raise ValueError(f"{count} values are too few to fit {free_count} parameters.")
        for term in parameters.model(parameters.start).terms:
            term.check_correlation()

        self._cost, self._likely = self._search()
        self.model = parameters.model(self._likely[0].vector)

    @cached_property
    def log_likelihood(self) -> float:
        """That of `model`, which is exact if the result's is."""
        best = self._likely[0]
        if not self._is_exact or len(self._cost.likelihood.blocks) == 1:
            return -best.cost
        return -self._cost_on(one_block(len(self._data.values))).value(best.vector)

    def _cost_on(self, blocks: Sequence[Block]) -> Cost:
        return Cost(self._parameters, Likelihood(self._data, blocks))

    def _search(self) -> tuple[Cost, list[Point]]:
        """The likelihood that is profiled, its optimum, and other likely points."""
        parameters, points = self._parameters, self._data.points
        whole = one_block(len(points))
        if not parameters.free:
            cost = self._cost_on(whole if self._is_exact else self._blocks(parameters.start))
            return cost, [cost.point(parameters.start)]
        if self._is_exact and len(points) <= MAX_QUICK_EXACT:
            cost = self._cost_on(whole)
            return cost, close_search(cost, wide_search(cost, self._layout))

        blocks = vecchia_blocks(points @ self._layout.evening.T)
        quick = self._cost_on(some_blocks(blocks, QUICK_BLOCKS * len(parameters.free)))
        peaks = wide_search(quick, self._layout)[:MAX_RIVALS]
        model = parameters.model(peaks[0].vector)
        limit = MAX_RIPPLED_EXACT if rippled_lengths(parameters) else MAX_CLOSE_EXACT
        if self._is_exact and len(points) <= limit:
            blocks = whole
        elif self._layout.normal is not None or any(each.axis_count > 1 for each in model.terms):
            blocks = self._blocks(peaks[0].vector)
        cost = self._cost_on(blocks)
        return cost, close_search(cost, [cost.point(each.vector) for each in peaks])

    def _blocks(self, vector: Array) -> list[Block]:
        model = self._parameters.model(vector)
        terms = split_off_nugget(model)[0] or model.terms
        points = self._data.points
        return vecchia_blocks(points @ terms[0].anisotropy_transform(points.shape[1]).T)

    def try_anisotropy(self) -> "Trial | None":
        """Search with a length for each axis, if the model has one and the data may be layered.

        A few holes often favour by chance a streak that joins two of them. So in 3D the model
        stays round in plan, unless an azimuth gains more than chance would.
        """
        dimension = self._data.points.shape[1]
        terms = self.model.terms
        lengths = [each for each in self._parameters.free if each.attribute == "length"]
        is_round = all(term.axis_count == 1 for term in terms)
        may_be_layered = self._layout.normal is not None or dimension == 3
        if not may_be_layered or not is_round or not lengths:
            return None
        stretched = list(terms)
        for each in lengths:
            term = terms[each.term]
            stretched[each.term] = dataclasses.replace(
                term, length=entries_of(term.length) * dimension
            )
        model = Sum(stretched) if isinstance(self.model, Sum) else stretched[0]
        needed = len(self._parameters.free) + len(lengths) * dimension + self._data.design.shape[1]
        if len(self._data.values) <= needed:
            return None
        other = Search(self._data, model, self._fixed, self._is_exact)
        if dimension == 3:
            plain = Search(self._data, model, self._fixed, self._is_exact, is_round_in_plan=True)
            if not other._beats(plain) and (plain._beats(self) or not other._beats(self)):
                other = plain
        return Trial(other, self.log_likelihood, other._beats(self))

    def _beats(self, simpler: "Search") -> bool:
        """By the likelihood-ratio test."""
        gain = max(self.log_likelihood - simpler.log_likelihood, 0)
        freedom = len(self._parameters.free) - len(simpler._parameters.free)
        return bool(scipy.special.chdtrc(freedom, 2 * gain) < ANISOTROPY_LEVEL)

    def result(self) -> Fit:
        """Add the intervals and residuals, and warn of what is not determined."""
        parameters, data = self._parameters, self._data
        for name, term in parameters.undeclared.items():
            warn(
                f"{name} is held at its given value in {term}. To estimate it, name it "
                "in the class's parameter_bounds. To hold it, name it in fixed."
            )
        cost, found = self._finish()
        vector = found.optimum.vector
        try:
            score = cost.score(vector)
        except np.linalg.LinAlgError as error:
            raise ValueError(f"{error} Add a Nugget, or take a rougher model.") from None
        self.model, self.log_likelihood = parameters.model(vector), score.log_likelihood
        causes = undetermined(parameters, found)
        for name, cause in causes.items():
            warn(f"The data do not determine {name}: {cause}.")

        free = parameters.free
        is_angle = parameters.mask(ANGLE)
        ends = (
            np.where(is_angle & np.isinf(each), vector + np.sign(each) * math.pi / 2, each)
            for each in (found.lows, found.highs)
        )
        estimates, lows, highs = (
            _by_name(free, list(map(Parameter.to_value, free, each))) for each in (vector, *ends)
        )
        errors = found.errors * list(map(Parameter.slope, free, vector))
        coefficients, root = (data.to_coefficients @ each for each in score.coefficients())
        trend_count = len(coefficients) - len(data.covariate_names)
        trend = coefficients[:trend_count]
        trend[:1] += data.mean
        residuals, deviations = score.leave_one_out()
        by_group = None if data.groups is None else score.leave_groups_out(data.groups)
        return Fit(
            model=self.model,
            log_likelihood=score.log_likelihood,
            is_exact=self._is_exact,
            estimates=estimates,
            standard_errors=_by_name(free, errors.tolist()),
            intervals={name: (lows[name], highs[name]) for name in lows},
            undetermined=causes,
            trend_coefficients=trend,
            residuals=residuals,
            standardised_residuals=residuals / deviations,
            covariate_names=data.covariate_names,
            covariate_coefficients=tuple(coefficients[trend_count:].tolist()),
            covariate_errors=tuple(np.linalg.norm(root[trend_count:], axis=1).tolist()),
            group_residuals=None if by_group is None else by_group[0],
            standardised_group_residuals=None if by_group is None else by_group[0] / by_group[1],
        )

    def _finish(self) -> tuple[Cost, Uncertainty]:
        """The likelihood that is reported, its optimum, and the intervals."""
        found = uncertainty(self._cost, self._likely)
        if not self._is_exact or len(self._cost.likelihood.blocks) == 1:
            return self._cost, found
        exact = self._cost_on(one_block(len(self._data.values)))
        near = found.optimum
        first = exact.point(near.vector, near.hessian)
        peaks = [descend(exact, first, LAST_STEP_GAIN)]
        for rival in distinct(self._cost, [near, *self._likely])[1:MAX_RIVALS]:
            peaks.append(descend(exact, exact.point(rival.vector, rival.hessian), ROUGH_GAIN))
        peaks.sort(key=lambda each: each.cost)
        if first.cost - peaks[0].cost > MAX_APPROXIMATION_LOSS:
            return exact, uncertainty(exact, close_search(exact, peaks))
        best = last_step(exact, peaks[0], APPROXIMATE_GAIN)
        vector = best.vector
        lows, highs = np.minimum(found.lows, vector), np.maximum(found.highs, vector)
        return exact, Uncertainty(best, found.errors, lows, highs)


class Trial(NamedTuple):
    """The search for an anisotropic model, and whether its gain is more than chance."""

    search: Search
    isotropic_log_likelihood: float
    is_better: bool

    @property
    def gain(self) -> float:
        """That in the log-likelihood."""
        return max(self.search.log_likelihood - self.isotropic_log_likelihood, 0.0)

    def __str__(self) -> str:
        terms = [term for term in self.search.model.terms if term.axis_count > 1]
        lengths = " and ".join(
            f"({', '.join(f'{each:.3g}' for each in np.array(term.length))})" for term in terms
        )
        return f"an anisotropic model with the lengths {lengths} gains {self.gain:.1f} in log L"


def _refuse_repeats(data: Measurements) -> None:
    exact_points, counts = np.unique(data.points[data.noise == 0], axis=0, return_counts=True)
    if (counts > 1).any():
        repeats = np.flatnonzero((data.points == exact_points[counts.argmax()]).all(axis=1))
        raise ValueError(
            f"points[{repeats[0]}] and points[{repeats[1]}] are one place. Drop one, give them "
            "some noise, or add a Nugget to the model."
        )


def _by_name(free: Sequence[Parameter], values: Sequence[float]) -> dict[str, Estimate]:
    grouped: dict[str, list[float]] = {}
    for parameter, value in zip(free, values):
        grouped.setdefault(parameter.name, []).extend([float(value)] * parameter.span)
    return {name: tuple(each) if len(each) > 1 else each[0] for name, each in grouped.items()}
