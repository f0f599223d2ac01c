"""The ranks of a job, and their division into ensembles."""

from functools import cache

from dnaspde.core.ranks import Alone, Comm


@cache
def world() -> Comm:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):  # mpi4py raises the latter if it finds no MPI
        return Alone()
    return MPI.COMM_WORLD


class Ensembles:
    """Groups of neighbouring ranks. Each holds the whole mesh and draws samples of its own.

    Attributes:
        comm: the ranks of this rank's ensemble.
        leaders: for an ensemble's first rank, the first ranks of all ensembles.
    """

    def __init__(self, count: int, alone: bool = False) -> None:
        """`alone` makes each rank an ensemble, for a domain that cannot be divided."""
        self.world = world()
        if count > self.world.size:
            raise ValueError(
                f"--ensembles {count} needs at least {count} ranks, and the job has "
                f"{self.world.size}. Start it with mpirun -n {count}."
            )
        self.count = count = self.world.size if alone else count
        self.number = self.world.rank * count // self.world.size
        self.comm = self.leaders = self.world
        if self.world.size > 1:
            self.comm = self.world.Split(self.number)
            self.leaders = self.world.Split(self.comm.rank)

    def __str__(self) -> str:
        ranks = f"{self.world.size} rank{'s' * (self.world.size > 1)}"
        return ranks if self.count == 1 else f"{ranks} in {self.count} ensembles"
