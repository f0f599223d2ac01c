"""The import of netCDF4, which is optional."""

from dnaspde.files.readers.libraries.process import MissingLibrary

try:
    from netCDF4 import Dataset, Variable
except ImportError as error:
    raise MissingLibrary(
        f"it needs netCDF4, which did not load ({error}). Install it with `pip install netCDF4`."
    ) from None

__all__ = ["Dataset", "Variable"]
