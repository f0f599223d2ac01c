"""Jobs for scaling.py, whose results need no free cores. The first rank prints a line of JSON.

mpirun -n 8 python benchmarks/counting.py mesh PATH CELLS GRADING
mpirun -n 8 python benchmarks/counting.py command MESH TINY_MESH OUTPUT [FLAG ...]
mpirun -n 8 python benchmarks/counting.py solve DOMAIN LENGTH SAMPLES
"""

import json
import resource
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any
from unittest.mock import patch

from mpi4py import MPI

import dolfinx
import numpy as np
from contenders import mesh_of

import dnaspde
from dnaspde.cli import main
from dnaspde.core.machine import PeakMemory
from dnaspde.core.parallel import messages
from dnaspde.vecchia.factor import ENTRY_COST, SITE_COST
from dnaspde.vecchia.triangular import TriangularSystem

WORLD = MPI.COMM_WORLD
Messages = Sequence[tuple[int, np.ndarray]]


def mesh(path: str, cells: str, grading: str) -> dict[str, float]:
    """Write a cube of tetrahedra, whose cells grow by the factor `grading` along each axis."""
    cube = dolfinx.mesh.create_unit_cube(WORLD, *[int(cells)] * 3)
    ratio = float(grading)
    if ratio > 1:
        cube.geometry.x[:] = (ratio**cube.geometry.x - 1) / (ratio - 1)
    with dolfinx.io.XDMFFile(WORLD, path, "w") as file:
        file.write_mesh(cube)
    return {"nodes": cube.geometry.index_map().size_global}


def command(path: str, tiny_path: str, output: str, *flags: str) -> dict[str, float]:
    """The peak of `dnaspde sample`: in all, and beyond what the job on a tiny mesh leaves."""

    def run(mesh_path: str) -> None:
        sys.argv[1:] = ["sample", mesh_path, *flags, "-o", output, "--overwrite"]
        try:
            main()
        except SystemExit as stop:
            if stop.code:
                raise

    run(tiny_path)
    memory = PeakMemory()
    run(path)
    return {
        "memory": memory.peak(),
        "resident": 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    }


class Ledger:
    """Counts a rank's messages, and the work on the longest path that leads to where it stands.

    A rank that swaps with others goes on when the last of them has arrived, whoever sends.
    """

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._partners: set[int] = set()
        self._path = 0.0
        self._swap = messages.swap
        self._forward = TriangularSystem.forward

    def swap(self, comm: Any, outgoing: Messages, incoming: Messages) -> None:
        partners = {rank for rank, _ in (*outgoing, *incoming)} - {comm.rank}
        self._partners |= partners
        self.counts["rounds"] += bool(partners)
        self.counts["messages"] += sum(rank != comm.rank for rank, _ in outgoing)
        self.counts["bytes"] += sum(rows.nbytes for rank, rows in outgoing if rank != comm.rank)
        theirs = [(rank, np.empty(1)) for rank in partners]
        self._swap(comm, [(rank, np.array([self._path])) for rank in partners], theirs)
        self._path = max([self._path, *(path[0] for _, path in theirs)])
        self._swap(comm, outgoing, incoming)

    def forward(self, system: TriangularSystem, work: np.ndarray, rows: range) -> None:
        """A site's normal and copies are counted with its row, though they wait for no rank."""
        starts = system.weights.indptr
        entries = int(starts[rows.stop] - starts[rows.start])
        cost = work.shape[1] * (ENTRY_COST * entries + SITE_COST * len(rows))
        self._path += cost
        self._forward(system, work, rows)

    def meet(self) -> None:
        """All ranks wait for each other."""
        self._path = WORLD.allreduce(self._path, MPI.MAX)

    def during(self, job: Callable[[], Any]) -> Any:
        with (
            patch.object(messages, "swap", self.swap),
            patch.object(TriangularSystem, "forward", lambda *each: self.forward(*each)),
        ):
            result = job()
        self.counts.update(partners=len(self._partners), path=self._path)
        return result


def solve(domain: str, length: str, samples: str) -> dict[str, float]:
    """What the set-up of "vecchia" and its samples send, and the samples' longest path."""
    place = mesh_of(domain, WORLD)
    model = dnaspde.Matern(nu=0.5, length=float(length))
    setup, drawing = Ledger(), Ledger()
    memory = PeakMemory()
    with patch("dnaspde.vecchia.replicated.MAX_REPLICATED_ENTRIES", 0):
        field = setup.during(lambda: dnaspde.MeshField(place, model, method="vecchia"))
    drawing.during(lambda: [drawing.meet() for _ in field.batches(int(samples), seed=1)])
    return {
        "nodes": place.geometry.index_map().size_global,
        "memory": memory.peak(),
        **{f"setup_{name}": count for name, count in setup.counts.items()},
        **drawing.counts,
    }


if __name__ == "__main__":
    job, *arguments = sys.argv[1:]
    by_rank = WORLD.gather({"mesh": mesh, "command": command, "solve": solve}[job](*arguments))
    if by_rank:
        print(json.dumps({name: max(each[name] for each in by_rank) for name in by_rank[0]}))
