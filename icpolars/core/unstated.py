"""Defaults that an analysis can tell from the same value given by its caller."""

from __future__ import annotations


class Unstated:
    """Marks such a default. SQL cannot carry the mark, so there the default is NULL."""


class UnstatedNumber(float, Unstated):
    """A number that the caller did not give."""


class UnstatedNumbers(tuple[float, ...], Unstated):
    """Several numbers that the caller did not give."""


def is_stated(value: object) -> bool:
    return value is not None and not isinstance(value, Unstated)
