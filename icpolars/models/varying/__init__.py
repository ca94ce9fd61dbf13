"""Covariates and effects that change with time, and the test of proportional hazards."""
