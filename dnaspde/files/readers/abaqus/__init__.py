"""The .inp text of Abaqus and CalculiX. meshio would keep only the last *Node, and move none."""

from dnaspde.files.readers.abaqus.deck import read

__all__ = ["read"]
