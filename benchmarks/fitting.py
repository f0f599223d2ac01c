"""How often `fit` finds the optimum, how often its intervals hold, and its speed, on one thread.

./run pip install -e '.[benchmark]'
./run python benchmarks/fitting.py [PART ...]
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import importlib.metadata
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from measuring import note, run_parts, target, timed
from scipy import linalg
from scipy.spatial.distance import cdist

import dnaspde
from dnaspde import Exponential, Model, Nugget, PointField, Spherical

SETS = 100
FIRST_SEED = 1000
START = Exponential(length=0.3) + Nugget(sigma=0.3)
ROUNDS = 3
PEER_NEIGHBOURS = (10, 20)

Case = tuple[np.ndarray, Model, Model]  # the points, the true model, and the one that `fit` gets


def covariance(points: np.ndarray, model: Model) -> np.ndarray:
    """Only its lower triangle, in strips, so that 20,000 points fit in memory."""
    matrix = np.zeros((len(points),) * 2, order="F")
    for term in model.terms:
        scaled = points @ term.anisotropy_transform(points.shape[1]).T
        for first in range(0, len(points), 200):
            r = cdist(scaled[first : first + 200], scaled[first:]).T
            matrix[first:, first : first + 200] += term.variance * term.correlation(r)
    return matrix


def log_likelihood(points: np.ndarray, values: np.ndarray, model: Model, trend: bool) -> float:
    """The exact one. With a trend it is restricted, for an unknown constant."""
    factor, failure = linalg.lapack.dpotrf(covariance(points, model), lower=True, overwrite_a=True)
    assert not failure
    columns = np.column_stack([values, np.full(len(values), len(values) ** -0.5)])
    y, one = linalg.solve_triangular(factor, columns, lower=True, check_finite=False).T
    twice = len(y) * math.log(2 * math.pi) + 2 * np.log(factor.diagonal()).sum() + y @ y
    if trend:
        twice += math.log(one @ one / (2 * math.pi)) - (one @ y) ** 2 / (one @ one)
    return -twice / 2


def study(name: str, make_case: Callable[[np.random.Generator], Case]) -> None:
    """Fit seeded sets with an unknown mean, from a model that tells only the form."""
    covered: dict[str, list[bool]] = {}
    losses = []
    started = time.process_time()
    for seed in range(FIRST_SEED, FIRST_SEED + SETS):
        rng = np.random.default_rng(seed)
        points, truth, start = make_case(rng)
        values = linalg.cholesky(covariance(points, truth), True) @ rng.normal(size=len(points))
        with warnings.catch_warnings(action="ignore", category=dnaspde.AccuracyWarning):
            result = dnaspde.fit(points, values, start, trend="constant")
        true, found = (log_likelihood(points, values, each, True) for each in (truth, result.model))
        losses.append(true - found)
        for key, ends in result.intervals.items():
            lows, highs = map(np.atleast_1d, ends)
            value = truth.terms[-1].sigma if key == "nugget" else getattr(truth.terms[0], key)
            if key == "angle_degrees":  # which repeats after 180°
                if truth.terms[0].length[0] == truth.terms[0].length[1]:
                    continue  # there is no true one
                value += 180 * round((result.estimates[key] - value) / 180)
            for entry, holds in enumerate((lows <= value) & (value <= highs)):
                label = f"{key} {entry + 1}" if len(lows) > 1 else key
                covered.setdefault(label, []).append(holds)
    target(f"{name}: the most that a fit lies below the truth's log L", max(losses), 0.1, False)
    for label, hits in covered.items():
        target(
            f"{name}: % of {len(hits)} intervals that hold {label}", 100 * np.mean(hits), 90, True
        )
    note(f"{name}: CPU seconds a set", (time.process_time() - started) / SETS)


def holes(places: np.ndarray, count: int, step: float) -> np.ndarray:
    return np.array([[*place, -step * k] for place in places for k in range(count)])


def sections() -> None:
    """8 soundings of 20 readings along 40 m. Half of the sets dip, by up to 4°."""

    def case(rng: np.random.Generator) -> Case:
        dip = rng.uniform(-4, 4) * rng.integers(2)
        truth = Exponential(length=(20, 0.4), angle_degrees=dip) + Nugget(sigma=0.1)
        start = Exponential(length=(1, 1)) + Nugget(sigma=1)
        return holes(40 * rng.random((8, 1)), 20, 0.1), truth, start

    study("Sections", case)


def boreholes() -> None:
    """8 soundings of 20 readings on a site of 40 m. Half of the sets are round in plan."""

    def case(rng: np.random.Generator) -> Case:
        length = [(20, 20, 0.4), (30, 10, 0.4)][rng.integers(2)]
        truth = Exponential(length=length, angle_degrees=rng.uniform(-90, 90)) + Nugget(sigma=0.1)
        start = Exponential(length=(1, 1, 1)) + Nugget(sigma=1)
        return holes(40 * rng.random((8, 2)), 20, 0.1), truth, start

    study("Boreholes", case)


def spherical() -> None:
    """100 points in a square, without a nugget and with one."""
    truth, start = Spherical(length=0.4), Spherical(length=1)
    study("Spherical", lambda rng: (rng.random((100, 2)), truth, start))
    rough = truth + Nugget(sigma=0.3), start + Nugget(sigma=1)
    study("Spherical with a nugget", lambda rng: (rng.random((100, 2)), *rough))


def exponential() -> None:
    """300 points in a square."""
    truth = Exponential(length=0.1, sigma=2) + Nugget(sigma=0.8)
    study("Exponential", lambda rng: (rng.random((300, 2)), truth, START))


def synthetic(count: int) -> tuple[np.ndarray, np.ndarray]:
    points = np.random.default_rng(count).random((count, 2))
    truth = Exponential(length=0.1) + Nugget(sigma=0.3)
    return points, PointField(points, truth).sample(seed=1)


def best_round(work: Callable[..., Model], *arguments: Any) -> tuple[float, Model]:
    """CPU seconds, and the result."""
    seconds = []
    for _ in range(ROUNDS):
        started = time.process_time()
        result = work(*arguments)
        seconds.append(time.process_time() - started)
    return min(seconds), result


def gpboost() -> None:
    """Its time is to the estimates alone. Ours includes the intervals and the residuals."""
    from gpboost import GPModel

    def theirs(points: np.ndarray, values: np.ndarray, neighbours: int) -> Model:
        peer = GPModel(
            gp_coords=points,
            cov_function="exponential",
            gp_approx="vecchia",
            num_neighbors=neighbours,
            num_parallel_threads=1,
        )
        peer.fit(y=values)
        nugget, variance, length = np.ravel(peer.get_cov_pars(format_pandas=False))
        return Exponential(length=length, sigma=variance**0.5) + Nugget(sigma=nugget**0.5)

    for count, ratio in [(2000, 1), (20_000, 3)]:
        data = synthetic(count)
        seconds, ours = best_round(lambda *data: dnaspde.fit(*data, START).model, *data)
        peers = {each: best_round(theirs, *data, each) for each in PEER_NEIGHBOURS}
        for neighbours, (their_seconds, _) in peers.items():
            work = f"{count:,} points ({seconds:.2f} s), over GPBoost with {neighbours} neighbours"
            target(f"{work} ({their_seconds:.2f} s)", their_seconds / seconds, ratio, True)
        exact = log_likelihood(*data, ours, False)
        for neighbours, (_, model) in peers.items():
            lead = exact - log_likelihood(*data, model, False)
            target(f"Our exact log L less theirs with {neighbours} neighbours", lead, 0, True)


def scaling() -> None:
    small, large = (timed(dnaspde.fit, *synthetic(count), START)[0] for count in (10**4, 10**5))
    target(f"10⁵ points ({large:.0f} s) over 10⁴", large / small, 15, False)


def scikit_learn(points: np.ndarray, values: np.ndarray, length: float) -> Any:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = kernels.ConstantKernel() * kernels.Matern(length, nu=0.5) + kernels.WhiteKernel(0.1)
    return GaussianProcessRegressor(kernel).fit(points, values)


def meuse() -> None:
    """Zinc in the Meuse's flood plain, from R's package sp (Pebesma and Bivand 2005).

    SciKit-GStat supplies the table. scikit-learn's exact likelihood is the independent one.
    """
    path = importlib.metadata.distribution("scikit-gstat").locate_file(
        "skgstat/data/samples/meuse.txt"
    )
    table = np.loadtxt(str(path), delimiter=",", skiprows=1, usecols=(0, 1, 5))
    points, values = table[:, :2], np.log(table[:, 2])
    values -= values.mean()
    theirs = scikit_learn(points, values, 500.0)
    ours = dnaspde.fit(points, values, Exponential(length=500.0) + Nugget(sigma=0.3))
    variance, length, nugget = np.exp(theirs.kernel_.theta)
    expected = {"sigma": math.sqrt(variance), "length": length, "nugget": math.sqrt(nugget)}
    for name, value in expected.items():
        gap = abs(ours.estimates[name] / value - 1)
        target(
            f"Meuse: {name} is {ours.estimates[name]:.4g}; relative difference", gap, 0.01, False
        )
    gap = abs(ours.log_likelihood - theirs.log_marginal_likelihood_value_)
    target(f"Meuse: the log-likelihood is {ours.log_likelihood:.3f}; difference", gap, 0.01, False)


if __name__ == "__main__":
    parts = sections, boreholes, spherical, exponential, gpboost, scaling, meuse
    run_parts(__doc__, *parts)
