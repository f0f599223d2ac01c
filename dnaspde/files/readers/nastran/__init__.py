"""Nastran's bulk data. meshio would silently pass over the elements that it does not know."""

from dnaspde.files.readers.nastran.deck import read

__all__ = ["read"]
