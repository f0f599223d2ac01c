"""Comparing the methods on one problem."""
