"""One sampler on one problem, measured in a process of its own. It prints a line of JSON.

    python benchmarks/contenders.py SAMPLER DOMAIN NU LENGTH [OPTION=VALUE ...]

DOMAIN is box:256x256 (cells), grid:1025x1025 (points), or the path of a mesh file.
"""

import json
import math
import sys
import time
import warnings
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import peers
from peers import Sampler
from scipy import fft

import dnaspde
from dnaspde.core.machine import PeakMemory

SECONDS = 3.0  # spent on drawing; the best round counts, since other guests share the processor
ROUND = 0.5  # seconds; a shorter round could be a lucky moment


def counts_of(domain: str) -> list[int]:
    return [int(count) for count in domain.partition(":")[2].split("x")]


def mesh_of(domain: str, comm: Any) -> Any:
    import dolfinx

    if domain.startswith("box:"):
        counts = counts_of(domain)
        unit_box = {2: dolfinx.mesh.create_unit_square, 3: dolfinx.mesh.create_unit_cube}
        return unit_box[len(counts)](comm, *counts)
    return dnaspde.read_mesh(domain, comm)


def ours(place: Any, nu: float, length: float, how: str = "batches", **options: Any) -> Sampler:
    model, count = dnaspde.Matern(nu=nu, length=length), int(options.pop("count", 0))
    kind = dnaspde.GridField if isinstance(place, dnaspde.Grid) else dnaspde.MeshField
    times_variance = options.pop("variance", "")
    if "tol" in options:
        options["tol"] = float(options["tol"])
    random = kind(place, model, **options)
    count, seeds = count or random.batch, iter(range(10**9))

    def facts() -> dict[str, Any]:
        found = {"method": random.method, "solver": getattr(random, "solver", None)}
        if found["solver"] == "iterative":
            solvers = random.terms[0].plan.sampler.solvers.solvers.values()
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
    sampler = Sampler(draw, count, facts=facts, draw_one=lambda: random.sample(0))
    if kind is dnaspde.GridField:
        sampler.error = lambda: random.error
    else:
        checked = cache(lambda: random.check(256 if random.method == "vecchia" else 32))
        sampler.error = lambda: checked().max_error
        sampler.increments = lambda: checked().increment_range
    return sampler


def plain(mesh: Any, nu: float, length: float) -> Sampler:
    from plain import plain_recipe

    return Sampler(plain_recipe(mesh, length))


def floor(grid: dnaspde.Grid, nu: float, length: float) -> Sampler:
    """The normals for our period, by NumPy's fastest generator, and one transform of them."""
    period = dnaspde.GridField(grid, dnaspde.Matern(nu=nu, length=length)).period
    normals = np.empty(np.rint(period / grid.steps).astype(int)[::-1])
    rng = np.random.Generator(np.random.SFC64(0))
    return Sampler(lambda: fft.rfftn(rng.standard_normal(out=normals)))


SAMPLERS = {"ours": ours, "plain": plain, "floor": floor}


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
    if name not in (*SAMPLERS, "dense", "parafields"):  # loading a package is no part of its set-up
        import_module(name.partition("_")[0])
    memory, started = PeakMemory(), time.perf_counter()
    sampler = (SAMPLERS.get(name) or getattr(peers, name))(
        place, float(nu), float(length), **options
    )
    setup, rounds, draws = max(everyone(time.perf_counter() - started)), [], []
    (sampler.draw_one or sampler.draw)()
    first = max(everyone(time.perf_counter() - started))
    while sum(rounds) < seconds:
        draws.append(math.ceil(ROUND * draws[-1] / rounds[-1]) if rounds else 1)
        started = time.perf_counter()
        for _ in range(draws[-1]):
            sampler.draw()
        rounds.append(max(everyone(time.perf_counter() - started)))
    best = min(np.divide(rounds, draws))
    peaks = everyone(memory.peak())
    result = {
        "nodes": nodes,
        "setup": setup,
        "first": first,
        "sample": best / sampler.count / (len(peaks) if ensembles else 1),
        "memory": max(peaks),
        **sampler.facts(),
        "increments": sampler.increments() if checked and sampler.increments else None,
        "error": sampler.error() if checked and sampler.error else None,
    }
    print(json.dumps(result), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
