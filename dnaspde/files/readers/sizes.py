"""The memory that reading a mesh takes, and the refusal of one that would not fit.

The figures are the least that `benchmarks/reading.py` finds, rounded down so that what fits is not
refused.
"""

import resource
from collections.abc import Sequence

from dnaspde.core.machine import (
    ALWAYS_FITS,
    GIB,
    TooLarge,
    memory,
    ranks_on_machine,
    require_memory,
)
from dnaspde.files.readers.raw_mesh import CELL_SHAPES, CellKind

Counts = Sequence[tuple[CellKind, int]]  # how many cells there are of each kind

# At the peak, for each corner of each cell. Any other node of a cell takes half as much.
HOLDING_BYTES = 16  # the cells as the file has them, and in Basix's order
CHECKING_BYTES = 40
BUILDING_BYTES = 80  # for DOLFINx to take them

DECK_PARSING_BYTES = 4  # for each byte of an Abaqus, Nastran or Medit text

CONVERT_IT = (
    "Run `dnaspde convert` on it once, where there is more memory, and put the result on a disk "
    "that all ranks share. They then read it in slices."
)


def require_room_to_parse(needed: float, ranks: int) -> None:
    """Raise TooLarge if the first of these ranks could not give a parser so many bytes."""
    _require_on_first_rank(needed, "it", ranks)


def require_room_to_check(counts: Counts, ranks: int) -> None:
    """Raise TooLarge if the first of these ranks could not check these cells alone."""
    _require_on_first_rank(CHECKING_BYTES * _corners(counts), _described(counts), ranks)


def require_room_to_hold(counts: Counts, ranks: int) -> None:
    """Raise TooLarge if this rank could not read its share of these cells, to select from them."""
    _require_share(HOLDING_BYTES * _corners(counts), counts, ranks)


def require_room_to_build(counts: Counts, ranks: int) -> None:
    """Raise TooLarge if this rank could not take its share of a mesh of these cells."""
    _require_share(BUILDING_BYTES * _corners(counts), counts, ranks)


def _corners(counts: Counts) -> float:
    """Those of all cells, with a half for each of their other nodes."""
    return (
        sum(n * (CELL_SHAPES[kind.cell].corner_count + kind.node_count) for kind, n in counts) / 2
    )


def _described(counts: Counts) -> str:
    return f"its {sum(count for _, count in counts):,} cells"


def _require_share(needed: float, counts: Counts, ranks: int) -> None:
    require_memory(
        needed / ranks,
        f"{_described(counts)} on {ranks} rank{'s' * (ranks > 1)}",
        f"Spread the job over machines with more than {needed / GIB:.3g} GiB in all, or take a "
        "coarser mesh.",
    )


def _require_on_first_rank(needed: float, what: str, ranks: int) -> None:
    """The mesh's other ranks on its machine wait meanwhile, so it may use their memory too."""
    if needed <= ALWAYS_FITS:
        return
    available = memory() * min(ranks, ranks_on_machine())
    process_limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if process_limit != resource.RLIM_INFINITY:
        available = min(available, process_limit)
    if needed > available:
        raise TooLarge(
            f"{what} would need at least {needed / GIB:.3g} GiB of memory in the one process that "
            f"reads this file, and there are {available / GIB:.3g} GiB for it. {CONVERT_IT}"
        )
