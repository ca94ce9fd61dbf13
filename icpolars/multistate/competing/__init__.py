"""Competing risks: cumulative incidence, and regression on it."""
