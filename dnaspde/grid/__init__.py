"""Fields on regular grids, drawn by fast Fourier transforms. They need only NumPy and SciPy."""
