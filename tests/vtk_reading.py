"""What VTK sees in an output, asked in a process that never loads MPI.

Beside conda's Open MPI, the XDMF reader of VTK's wheel fails or crashes.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import cache

from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXdmf2 import vtkXdmfReader
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader


def through_vtk(path, name, index):
    """The points, one sample's values, and the measure of the cells."""
    return _process().submit(_read, path, name, index).result(timeout=60)


@cache
def _process():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def _read(path, name, index):
    if path.suffix == ".vtu":
        reader, name = vtkXMLUnstructuredGridReader(), f"{name}_{index}"
    else:
        reader = vtkXdmfReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    reader.UpdateTimeStep(index)
    data = reader.GetOutputDataObject(0)
    data = data.GetBlock(0) if hasattr(data, "GetBlock") else data
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(data)
    sizes.Update()
    found = sizes.GetOutput().GetCellData()
    total = sum(abs(vtk_to_numpy(found.GetArray(k))).sum() for k in ("Length", "Area", "Volume"))
    values = data.GetPointData().GetArray(name) or data.GetCellData().GetArray(name)
    return vtk_to_numpy(data.GetPoints().GetData()), vtk_to_numpy(values), total
