"""Comparisons with published figures and with other packages."""
