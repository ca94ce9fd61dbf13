"""The package's exceptions and its warning."""

from __future__ import annotations

import difflib
import sys
import warnings
from collections.abc import Iterable
from importlib import import_module
from types import FrameType, ModuleType


class IcError(Exception):
    """Base class of the errors that icpolars raises."""


class InputError(IcError, ValueError):
    """A wrong call or an invalid row."""


class CallError(InputError, TypeError):
    """An unknown or missing argument, for which Python itself would raise a TypeError."""


class NoRowsError(InputError):
    """No row is left to analyse. For one part of a larger table, that is no error."""


class IcWarning(UserWarning):
    """Rows were dropped on request, or valid data gave no answer."""


def warn(message: str) -> None:
    """Issue an `IcWarning` that points at the user's line, however deep the call."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("icpolars", "contextlib"):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, IcWarning, stacklevel=level)


def suggest(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to `word`, after a space; empty if none is near."""
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(word).casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise IcError(
            f'{purpose} needs the {extra!r} extra. In a clone of icpolars, run: pip install ".[{extra}]"'
        ) from error
