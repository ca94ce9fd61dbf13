"""The arguments by which covariates change."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from icpolars.core.arguments import Column, Columns, Kind
from icpolars.core.errors import InputError
from icpolars.core.unstated import is_stated
from icpolars.models.results.over_time import Transform


def _is_names(value: object) -> bool:
    several = isinstance(value, list | tuple) and len(value) > 0
    return isinstance(value, str) or (several and all(isinstance(name, str) for name in value))  # type: ignore[attr-defined]


Names = Annotated[str | Sequence[str], Kind("a name, or a list of names", _is_names)]


def listed(names: Names | None) -> list[str]:
    return [] if names is None else [names] if isinstance(names, str) else list(names)


@dataclass(frozen=True)
class Changes:
    """The arguments of a call. It is true if any covariate changes."""

    subject: Columns | None
    start: Column | None
    stop: Column | None
    time_varying: Names | None
    time_transform: Transform
    frailty: str | None = None

    def __post_init__(self) -> None:
        missing = [name for name in ("subject", "start", "stop") if getattr(self, name) is None]
        if 0 < len(missing) < 3 or (isinstance(self.subject, list | tuple) and not self.subject):
            raise InputError(
                f"Covariates that change need `subject`, `start` and `stop` together, and "
                f"`{missing[0] if missing else 'subject'}` is not given. For subjects with one row each who "
                "enter late, use `entry`; for rows that depend on each other, `cluster`."
            )
        if self.time_varying is None and is_stated(self.time_transform):
            raise InputError("`time_transform` applies only to the terms in `time_varying`.")
        if self.frailty is not None:
            self.refuse(
                "`frailty`",
                "it is fitted only for risks that do not change. `cluster` alone gives robust errors.",
            )

    def __bool__(self) -> bool:
        return self.subject is not None or self.time_varying is not None

    def refuse(self, option: str, reason: str) -> None:
        """Raise if any covariate changes. `option` is what the call has besides."""
        if self:
            given = "`time_varying`" if self.subject is None else "`subject`, `start` and `stop`"
            raise InputError(f"{option} cannot be combined with {given}: {reason}")
