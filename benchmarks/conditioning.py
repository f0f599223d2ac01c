"""Conditioning on many observations, on one thread. It prints a Markdown table.

./run pip install -e '.[benchmark]'
./run python benchmarks/conditioning.py [PART ...]
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import itertools
import time

import numpy as np
import scipy
from measuring import note, run_parts, target

from dnaspde import Exponential, Grid, Matern, Model, PointField
from dnaspde.core.machine import PeakMemory

MODEL = Exponential(length=0.1)
NOISE = 0.3


def covariance(model: Model, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    transform = model.anisotropy_transform(first.shape[1]).T
    return model.correlation(scipy.spatial.distance.cdist(first @ transform, second @ transform))


def dense_kriging(
    model: Model, points: np.ndarray, targets: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Values that are drawn from the model, and their kriging mean and deviation."""
    among = covariance(model, points, points) + (noise**2 + 1e-11) * np.eye(len(points))
    factor = np.linalg.cholesky(among)
    normals = np.random.default_rng(1).normal(size=len(points))
    gain = scipy.linalg.solve_triangular(factor, covariance(model, points, targets), lower=True)
    deviations = np.sqrt(np.maximum(1 - np.einsum("ij,ij->j", gain, gain), 0))
    return factor @ normals, normals @ gain, deviations


def accuracy() -> None:
    """The worst of ν = 0.5 and 1.5, with and without noise."""
    rng = np.random.default_rng(0)
    plane = rng.random((20_000, 2))
    block = Grid((25, 25, 21), (100, 100, 20)).points.reshape(-1, 3)
    logs = [[*hole, 0.1 + 0.2 * k] for hole in 100 * rng.random((20, 2)) for k in range(100)]
    cases = {
        "3,000 scattered": (rng.random((3000, 2)), plane, 0.1),
        "1,000 in a corner": (rng.random((1000, 2)) / 4, plane, 0.2),
        "20 logs of 100": (np.array(logs), block, (40, 40, 4)),
    }
    for name, (points, targets, length) in cases.items():
        errors = []
        for nu, noise in itertools.product((0.5, 1.5), (0, NOISE)):
            model = Matern(nu=nu, length=length)
            values, mean, deviations = dense_kriging(model, points, targets, noise)
            field = PointField(targets, model).condition(points, values, noise, method="sparse")
            of_mean = np.sqrt(np.mean((field.mean() - mean) ** 2))
            errors.append(
                [
                    of_mean,
                    np.abs(field.mean() - mean).max(),
                    np.abs(np.sqrt(field.variance()) - deviations).max(),
                ]
            )
        of_mean, largest, of_deviation = np.max(errors, axis=0)
        target(f"{name}: the mean's root mean square error", of_mean, 0.01, False)
        note(f"{name}: its largest error", largest)
        target(f"{name}: the deviation's largest error", of_deviation, 0.01, False)


def synthetic(count: int, target_count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    points = rng.random((count, 2))
    values = PointField(points, MODEL).sample(seed=1) + NOISE * rng.normal(size=count)
    return points, values, rng.random((target_count, 2))


def gpboost() -> None:
    """Its only joint samples are of the field with its noise."""
    import gpboost as gpb

    points, values, targets = synthetic(5000, 50_000)

    def theirs() -> float:
        started = time.perf_counter()
        model = gpb.GPModel(gp_coords=points, cov_function="exponential", gp_approx="vecchia")
        model.set_prediction_data(vecchia_pred_type="order_obs_first_cond_all")
        given = {"y": values, "gp_coords_pred": targets, "cov_pars": np.array([NOISE**2, 1, 0.1])}
        model.predict(**given, predict_response=True, sample_posterior=True, num_post_samples=100)
        return time.perf_counter() - started

    def ours() -> float:
        started = time.perf_counter()
        PointField(targets, MODEL).condition(points, values, NOISE).samples(100, seed=1)
        return time.perf_counter() - started

    seconds = min(ours() for _ in range(3))
    their_seconds = min(theirs() for _ in range(3))
    work = f"100 samples at 50,000 points given 5,000 values ({seconds:.1f} s), over GPBoost"
    target(work, their_seconds / seconds, 1.5, True)


def million() -> None:
    points, values, targets = synthetic(10**5, 10**6)
    memory = PeakMemory()
    started = time.perf_counter()
    field = PointField(targets, MODEL)
    alone = time.perf_counter() - started
    field = field.condition(points, values, NOISE)
    seconds = time.perf_counter() - started
    field.samples(16, seed=1)
    work = f"Set-up at 10⁶ points given 10⁵ values ({seconds:.0f} s), over that without them"
    target(work, seconds / alone, 3, False)
    target("Its peak memory with 16 samples, GB", memory.peak() / 1e9, 3, False)


if __name__ == "__main__":
    run_parts(__doc__, accuracy, gpboost, million)
