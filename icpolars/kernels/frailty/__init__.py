"""Integrals over a frailty, and the likelihoods that are built on them."""
