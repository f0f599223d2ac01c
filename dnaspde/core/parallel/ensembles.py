"""The division of a job's ranks into ensembles."""

from dnaspde.core.arguments import check_int
from dnaspde.core.parallel.collectives import Comm, MpiComm


class Ensembles:
    """Groups of consecutive ranks. Each holds the whole mesh and draws samples of its own.

    Making one is collective, and raises ValueError if there are more ensembles than ranks.

    Args:
        world: All ranks of the job.
        count: The number of ensembles.
        alone: Whether to make each rank an ensemble instead, for a domain that cannot be divided.

    Attributes:
        world: All ranks of the job.
        count: The number of ensembles.
        number: The index of this rank's ensemble, from 0.
        comm: The ranks of this rank's ensemble.
    """

    def __init__(self, world: Comm, count: int, alone: bool = False) -> None:
        if check_int("ensembles", count, 1) > world.size:
            raise ValueError(
                f"{count} ensembles need at least {count} ranks, and the job has {world.size}. "
                f"Start it with mpirun -n {count}."
            )
        self.world = world
        self.count = world.size if alone else count
        self.number = world.rank * self.count // world.size
        self.comm = world
        if self.count > 1:
            assert isinstance(world, MpiComm)
            self.comm = world.Split(self.number)

    def __str__(self) -> str:
        ranks = "1 rank" if self.world.size == 1 else f"{self.world.size} ranks"
        return ranks if self.count == 1 else f"{ranks} in {self.count} ensembles"
