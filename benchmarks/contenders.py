"""One sampler on one problem, measured in a process of its own. It prints a line of JSON.

    python benchmarks/contenders.py SAMPLER DOMAIN NU LENGTH [OPTION=VALUE ...]

DOMAIN is box:256x256 (cells), grid:1025x1025 (points), or the path of a mesh file.
"""

import json
import math
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from scipy import fft, linalg, spatial

import dnaspde
from dnaspde.core.machine import PeakMemory

SECONDS = 6.0  # spent on drawing; the best round counts, since other guests share the processor
ROUND = 0.5  # seconds; a shorter round could be a lucky moment


@dataclass
class Sampler:
    draw: Callable[[], Any]
    count: int = 1  # samples that a call of `draw` gives
    error: Callable[[], float] | None = None
    increments: Callable[[], tuple[float, float]] | None = None
    facts: Callable[[], dict[str, Any]] = field(default=dict)


def counts_of(domain: str) -> list[int]:
    return [int(count) for count in domain.partition(":")[2].split("x")]


def mesh_of(domain: str, comm: Any) -> Any:
    from dnaspde.fem.mesh.structured import box_mesh

    if domain.startswith("box:"):
        return box_mesh(comm, counts_of(domain), [1.0] * len(counts_of(domain)))
    return dnaspde.read_mesh(domain, comm)


def ours(place: Any, nu: float, length: float, how: str = "batches", **options: Any) -> Sampler:
    model, count = dnaspde.Matern(nu=nu, length=length), int(options.pop("count", 0))
    kind = dnaspde.GridField if isinstance(place, dnaspde.Grid) else dnaspde.MeshField
    times_variance = options.pop("variance", "")
    random = kind(place, model, **options)
    count, seeds = count or random.batch, iter(range(10**9))

    def facts() -> dict[str, Any]:
        found = {"method": random.method, "solver": getattr(random, "solver", None)}
        if found["solver"] == "iterative":
            solvers = random.plan.solutions.solvers.solvers.values()
            found["iterations"] = max(solver.ksp.getIterationNumber() for solver in solvers)
        if times_variance:
            started = time.perf_counter()
            random.variance()
            found["variance"] = time.perf_counter() - started
        if kind is dnaspde.GridField:
            found["period"] = np.rint(random.period / place.steps).astype(int).tolist()
        return found

    def loop() -> None:
        seed, out = next(seeds), None
        for index in range(count):
            out = random.sample(seed, index, out=out)

    draw = {
        "batches": lambda: [len(rows) for rows in random.batches(count, next(seeds))],
        "samples": lambda: random.samples(count, next(seeds)),
        "loop": loop,
    }[how]
    if kind is dnaspde.GridField:
        return Sampler(draw, count, lambda: random.error, facts=facts)
    checked = cache(lambda: random.check(256 if random.method == "vecchia" else 32))
    return Sampler(
        draw, count, lambda: checked().max_error, lambda: checked().increment_range, facts
    )


def dense(mesh: Any, nu: float, length: float) -> Sampler:
    """A dense Cholesky factor, times a batch of NumPy's fastest normals by BLAS's dtrmm."""
    points, count = mesh.geometry.x[:, : mesh.geometry.dim], 512
    distances = spatial.distance.cdist(points, points)
    model = dnaspde.Matern(nu=nu, length=length)
    covariance = np.exp(-distances / length) if nu == 0.5 else model.covariance(distances)
    factor = np.asfortranarray(linalg.cholesky(covariance, lower=True))
    rng = np.random.Generator(np.random.SFC64(0))

    def draw() -> np.ndarray:
        normals = rng.standard_normal((count, len(points))).T
        return linalg.blas.dtrmm(1.0, factor, normals, lower=True, overwrite_b=True)

    return Sampler(draw, count)


def plain(mesh: Any, nu: float, length: float) -> Sampler:
    from plain import plain_recipe

    return Sampler(plain_recipe(mesh, length))


def floor(grid: dnaspde.Grid, nu: float, length: float) -> Sampler:
    """The normals for our period, by NumPy's fastest generator, and one transform of them."""
    period = dnaspde.GridField(grid, dnaspde.Matern(nu=nu, length=length)).period
    normals = np.empty(np.rint(period / grid.steps).astype(int)[::-1])
    rng = np.random.Generator(np.random.SFC64(0))
    return Sampler(lambda: fft.rfftn(rng.standard_normal(out=normals)))


def gaussianfft(grid: dnaspde.Grid, nu: float, length: float) -> Sampler:
    import gaussianfft

    variogram = gaussianfft.variogram("matern32", 4.744 * length / math.sqrt(3))  # ν = 1.5
    expected = dnaspde.Matern(nu=nu, length=length).covariance(length)
    assert abs(variogram.corr(length) - expected) < 1e-6
    sizes = [each for pair in zip(grid.shape, grid.steps) for each in pair]
    return Sampler(lambda: gaussianfft.simulate(variogram, *sizes))


def parafields(grid: dnaspde.Grid, nu: float, length: float) -> Sampler:
    sys.modules["mpi4py"] = None  # type: ignore[assignment]  # its wheel is built without MPI
    import parafields

    assert nu == 1.5
    sides = tuple((grid.steps * grid.shape).tolist())  # its values sit at the cells' centres
    random = parafields.generate_field(grid.shape, sides, "matern32", corrLength=length)

    def two() -> None:  # one complex transform serves two samples
        for _ in range(2):
            random.generate()
            random.evaluate()

    return Sampler(two, 2)


def gstlearn(grid: dnaspde.Grid, nu: float, length: float) -> Sampler:
    """Its sparse Cholesky sampler, with Neumann conditions."""
    import gstlearn as gl

    kappa = math.sqrt(2 * nu) / length
    model = gl.Model.createFromParam(gl.ECov.MATERN, range=math.sqrt(12 * nu) / kappa, param=nu)
    mesh = gl.MeshETurbo(gl.DbGrid.create(list(grid.shape), grid.steps.tolist()))
    precision = gl.PrecisionOpMatrix(mesh, model.getCovAniso(0))
    precision.simulateOne()

    def error() -> float:
        """Over pairs with the corner at the origin; the grid is a square."""
        column = gl.CholeskySparse(precision.getQ()).solveX(np.eye(1, grid.size)[0])
        exact = dnaspde.Matern(nu=nu, length=length).covariance(np.linalg.norm(grid.points, axis=1))
        return float(np.abs(np.array(column) - exact).max())

    return Sampler(lambda kept=(model, mesh): precision.simulateOne(), error=error)


def gstools(mesh: Any, nu: float, length: float) -> Sampler:
    """Its default, a sum of 1000 random waves."""
    import gstools as gs

    dimension, seeds = mesh.geometry.dim, iter(range(10**9))
    if nu == 0.5:  # the same model, whose waves it finds without a Markov chain
        random = gs.SRF(gs.Exponential(dim=dimension, len_scale=length))
    else:
        random = gs.SRF(gs.Matern(dim=dimension, nu=nu, len_scale=length / math.sqrt(2)))
    return Sampler(lambda: random(mesh.geometry.x[:, :dimension].T, seed=next(seeds)))


SAMPLERS = {
    each.__name__: each
    for each in (ours, dense, plain, floor, gaussianfft, parafields, gstlearn, gstools)
}


def main(name: str, domain: str, nu: str, length: str, *pairs: str) -> None:
    options: dict[str, Any] = dict(pair.split("=") for pair in pairs)
    warnings.simplefilter("ignore")
    ensembles, checked = options.pop("ensembles", ""), options.pop("check", "")
    seconds = float(options.pop("seconds", SECONDS))
    if domain.startswith("grid:"):
        place, everyone = dnaspde.Grid(counts_of(domain)), lambda value: [value]
        nodes = place.size
    else:
        from mpi4py import MPI

        place, everyone = (
            mesh_of(domain, MPI.COMM_SELF if ensembles else MPI.COMM_WORLD),
            MPI.COMM_WORLD.allgather,
        )
        nodes = place.geometry.index_map().size_global
    memory, started = PeakMemory(), time.perf_counter()
    sampler = SAMPLERS[name](place, float(nu), float(length), **options)
    setup, rounds, draws = max(everyone(time.perf_counter() - started)), [], []
    while sum(rounds) < seconds or (len(rounds) < 2 and sum(rounds) < 5 * seconds):
        draws.append(math.ceil(ROUND * draws[-1] / rounds[-1]) if rounds else 1)
        started = time.perf_counter()
        for _ in range(draws[-1]):
            sampler.draw()
        rounds.append(max(everyone(time.perf_counter() - started)))
    best = min(np.divide(rounds, draws)[len(rounds) > 1 :])
    peaks = everyone(memory.peak())
    result = {
        "nodes": nodes,
        "setup": setup,
        "sample": best / sampler.count / (len(peaks) if ensembles else 1),
        "memory": max(peaks),
        **sampler.facts(),
        "increments": sampler.increments() if checked and sampler.increments else None,
        "error": sampler.error() if checked and sampler.error else None,
    }
    print(json.dumps(result), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
