"""Kernels that check, sort and merge rows."""
