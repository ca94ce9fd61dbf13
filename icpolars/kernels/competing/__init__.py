"""Kernels for competing risks."""
