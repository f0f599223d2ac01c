"""Keeping MPI ranks in step, without importing MPI."""
