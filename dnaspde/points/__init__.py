"""Fields on scattered points, by the Vecchia approximation. It needs NumPy and SciPy alone.

`vecchia.py` is the place to start. Meshes use it too, with their dofs as the points.
"""
