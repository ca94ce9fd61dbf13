"""Kernels for the joint distribution of two event times."""
