"""The division of a job's ranks into ensembles."""

from dnaspde.core.arguments import check_int
from dnaspde.core.parallel.collectives import Comm


class Ensembles:
    """Groups of neighbouring ranks. Each holds the whole mesh and draws samples of its own.

    Attributes:
        comm: the ranks of this rank's ensemble.
        leaders: for an ensemble's first rank, the first ranks of all ensembles.
    """

    def __init__(self, world: Comm, count: int, alone: bool = False) -> None:
        """`alone` makes each rank an ensemble, for a domain that cannot be divided."""
        if check_int("ensembles", count, 1) > world.size:
            raise ValueError(
                f"{count} ensembles need at least {count} ranks, and the job has {world.size}. "
                f"Start it with mpirun -n {count}."
            )
        self.count = world.size if alone else count
        self.number = world.rank * self.count // world.size
        self.world = self.comm = self.leaders = world
        if world.size > 1:
            self.comm = world.Split(self.number)
            self.leaders = world.Split(self.comm.rank)

    def __str__(self) -> str:
        ranks = f"{self.world.size} rank{'s' * (self.world.size > 1)}"
        return ranks if self.count == 1 else f"{ranks} in {self.count} ensembles"
