"""The Vecchia approximation at any points. It needs NumPy and SciPy alone, and knows no field.

`approximation.py` is the place to start.
"""
