"""Proportional hazards with a piecewise-constant baseline."""
