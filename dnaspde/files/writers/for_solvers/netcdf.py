"""Writing a netCDF file of many variables in a time that is linear in their number.

Importing this module needs netCDF4.
"""

from pathlib import Path

import numpy as np
from netCDF4 import Dataset, Variable

from dnaspde.core.arguments import Array


class NewDataset(Dataset):
    """A new file in which all is defined first. Values can be written after `end_definitions`.

    A plain Dataset leaves netCDF's define mode after every definition. That writes the whole
    header again, and moves all data that follow it.
    """

    def __init__(self, path: Path, data_model: str) -> None:
        # netCDF4 cannot free a subclass's instance that is left in a cycle when Python exits.
        super().__init__(path, "w", format=data_model, keepweakref=True)  # type: ignore[arg-type]

    def end_definitions(self) -> None:
        """Leave the define mode."""
        super()._enddef()  # type: ignore[misc]

    def _redef(self) -> None:
        """It is in the define mode already."""

    def _enddef(self) -> None:
        """It stays there."""


def put(variable: Variable, start: tuple[int, ...], values: Array) -> None:
    """Write a block that has the variable's number of axes, from the indices `start` on.

    Assigning to a slice asks for the variable's shape. In a netCDF-4 file, that looks through all
    variables for the length of the unlimited dimension.
    """
    block = np.asarray(values, variable.dtype, order="C")
    variable._put(block, list(start), list(block.shape), [1] * block.ndim)
