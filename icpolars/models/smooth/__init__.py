"""Smooth curves without covariates: logspline, and kernel smoothing inside the EM algorithm."""
