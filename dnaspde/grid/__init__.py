"""Fields on regular grids, by fast transforms. They need NumPy and SciPy alone."""
