"""Fields that 0.2 could pickle, and what each of them gave.

`fields.pickle` was written by running this file with commit 224b2c8:

    PYTHONPATH=RELEASE:. ./run python tests/released/pickled.py
"""

import pickle
import warnings
from pathlib import Path

import numpy as np

from dnaspde import AccuracyWarning, Exponential, PointField, fit, transform
from tests.released.problems import (
    MODEL,
    NESTED,
    ROUGH,
    TURNED,
    WELLS,
    logged,
    on_grid,
    on_points,
    scattered,
    slope,
)

PICKLED = Path(__file__).with_name("fields.pickle")
SHAPE = (7, 6)


def fields():
    grid = on_grid(SHAPE, "auto", mean=np.arange(42.0).reshape(SHAPE) / 40)
    nested = on_grid(SHAPE, "auto", NESTED, mean=0.5)
    points = on_points(30, 2, ROUGH, tol=0.01, mean=slope)
    wells = grid.condition(*WELLS, noise=0.2)
    turned = on_grid(SHAPE, "auto", TURNED)
    return {
        "grid": grid,
        "grid, dna": on_grid(SHAPE, "dna", extension=0.4, truncate=True),
        "grid, periodic": on_grid(SHAPE, "periodic", extension=0.1),
        "grid, circulant": on_grid(SHAPE, "circulant", ROUGH),
        "grid, a component": on_grid(SHAPE, "dna").components()[0, 1],
        "grid, sum": nested,
        "grid, sum with an extension": on_grid(SHAPE, "auto", NESTED, extension=0.3),
        "grid, wells": wells,
        "grid, conditioned twice": wells.condition([(1.1, 1.1)], [0.5], noise=0.1),
        "grid, logged sum": logged(lambda: nested, 0.1, trend="linear"),
        "grid, modes of wells": turned.condition(*WELLS).karhunen_loeve(modes=4),
        "grid, wells in modes": turned.karhunen_loeve(modes=5).condition(*WELLS, noise=0.2),
        "grid, transformed": transform(wells, np.tanh),
        "points": points,
        "points, sum": on_points(30, 2, NESTED),
        "points, logged": logged(lambda: points, trend="constant"),
    }


def results(sampler):
    """What a sampler gives, as one array: its samples, and more if it is a Gaussian field."""
    found = [sampler.samples(2, seed=7)]
    if hasattr(sampler, "condition"):
        further = sampler.condition([(0.6, 0.55)], [1.0], noise=0.3)
        found += [sampler.mean(), sampler.variance(), further.sample(seed=7)]
    return np.concatenate([each.ravel() for each in found])


if __name__ == "__main__":
    warnings.simplefilter("ignore", AccuracyWarning)
    made = fields()
    places = scattered(60, 2)
    values = PointField(places, ROUGH).sample(seed=1)
    stored = {
        "fields": made,
        "results": {name: results(field) for name, field in made.items()},
        "sum": NESTED,
        "check": made["points, sum"].check(),
        "fit": fit(places, values, Exponential(length=1), trend="constant"),
    }
    for model in (MODEL, ROUGH, TURNED, *NESTED.terms):
        vars(model).pop("_envelope", None)  # 100 kB each, of which `objects.pickle` has one
    PICKLED.write_bytes(pickle.dumps(stored))
