"""Mixture cure models."""
