"""Proportional hazards and odds by the marginal likelihood of ranks."""
