"""Modes and conditioning beside their peers, on one thread. It prints a Markdown table.

./run pip install -e '.[benchmark]'
./run python benchmarks/inference.py [PART ...]
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["RAYON_NUM_THREADS"] = "1"

from typing import Any

import numpy as np
from measuring import domain_of, run_parts, target, timed

import dnaspde
from dnaspde import Exponential, Matern, MeshField, PointField

MODES = 100
PEER_SECONDS = 60
LARGE_L = "L.geo@0.0061"


def modes() -> None:
    mesh = dnaspde.read_mesh(domain_of(LARGE_L))
    for method, nu in [("embed", 1), ("collar", 1), ("vecchia", 0.5)]:
        field = MeshField(mesh, Matern(nu=nu, length=0.2), method=method)
        sample = min(timed(lambda: list(map(len, field.batches(128, 1))))[0] for _ in "abc") / 128  # noqa: B023
        seconds, _ = timed(field.karhunen_loeve, MODES)
        target(
            f"100 modes by `{method}` ({seconds:.1f} s), in samples", seconds / sample, 1500, False
        )


def openturns() -> None:
    """Its quickest solver, on ever finer meshes until it would take over a minute."""
    import openturns as ot

    ot.TBB.SetThreadsNumber(1)
    ot.ResourceMap.SetAsString("KarhunenLoeveP1Algorithm-EigenvaluesSolver", "SPECTRA")

    def theirs(mesh: Any) -> np.ndarray:
        cells = ot.IndicesCollection(mesh.geometry.dofmaps[0].tolist())
        covariance = ot.MaternModel([0.2, 0.2], [1.0], 1.5)
        algorithm = ot.KarhunenLoeveP1Algorithm(
            ot.Mesh(mesh.geometry.x[:, :2], cells), covariance, 0
        )
        algorithm.setNbModes(MODES)
        algorithm.run()
        return np.array(algorithm.getResult().getEigenvalues())

    def ours(mesh: Any) -> np.ndarray:
        field = MeshField(mesh, Matern(nu=1.5, length=0.2), tol=0.002)
        return field.karhunen_loeve(MODES).eigenvalues

    size, seconds = 0.03, 0.0
    while 2 * seconds < PEER_SECONDS:  # a step doubles its time
        mesh = dnaspde.read_mesh(domain_of(f"L.geo@{size}"))
        seconds, expected = timed(theirs, mesh)
        size /= 2**0.25
    our_seconds, found = timed(ours, mesh)
    work = f"100 modes on {len(mesh.geometry.x):,} nodes, over OpenTURNS ({seconds:.0f} s)"
    target(work, seconds / our_seconds, 5, True)
    target(
        "Their eigenvalues' greatest relative difference",
        abs(found / expected - 1).max(),
        0.01,
        False,
    )


def conditioning() -> None:
    import gstools as gs

    gs.config.NUM_THREADS = 1
    mesh = dnaspde.read_mesh(domain_of(LARGE_L))
    nodes = mesh.geometry.x[:, :2]
    rng = np.random.default_rng(0)
    model = Exponential(length=0.2)

    def measurements(count: int) -> tuple[np.ndarray, np.ndarray]:
        cells = rng.choice(mesh.geometry.dofmaps[0], count, replace=False)
        points = nodes[cells].mean(axis=1)
        return points, PointField(points, model).sample(seed=1)

    def ours(points: np.ndarray, values: np.ndarray) -> np.ndarray:
        field = MeshField(mesh, model).condition(points, values, between_nodes="model")
        return field.samples(100, seed=1)

    points, values = measurements(500)
    seconds, _ = timed(ours, points, values)
    # Its first sample pays for the kriging, and the others reuse that.
    theirs = gs.CondSRF(gs.krige.Simple(gs.Exponential(dim=2, len_scale=0.2), points.T, values))
    theirs.set_pos(nodes.T)
    first, *later = (timed(theirs, seed=seed)[0] for seed in range(4))
    their_seconds = first + 99 * min(later)
    work = f"100 samples given 500 values ({seconds:.1f} s), over GSTools"
    target(work, their_seconds / seconds, 50, True)


if __name__ == "__main__":
    run_parts(__doc__, modes, openturns, conditioning)
