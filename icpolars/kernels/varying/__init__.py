"""Proportional hazards with covariates that change."""
