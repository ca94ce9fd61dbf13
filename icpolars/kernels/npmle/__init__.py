"""Kernels that find the NPMLE."""
