"""Distributed sparse matrices, and solvers for batches of right-hand sides."""
