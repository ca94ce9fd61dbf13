"""What a simulated trial's visits see of its subjects' true times."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from icpolars.kernels.types import Bools, Floats
from icpolars.trials.schedule import Listed, Places, Punctual, Schedule


@dataclass(frozen=True)
class Course:
    """What truly happens to each subject.

    Attributes:
        time: When the event comes.
        fatal: Whether it is a death.
        start: When the start event comes, if there is one.
        death: When death comes, if subjects are followed beyond the event.
    """

    time: Floats
    fatal: Bools
    start: Floats | None
    death: Floats | None


class Seen:
    """The visits up to each subject's `until`. They stop at a death, or at the first after any other event.

    Attributes:
        known_at: When each subject's event, or a death that hides it, is known; or inf.
    """

    def __init__(
        self, course: Course, attendance: Listed | Punctual, schedule: Schedule, until: Floats
    ) -> None:
        self._course, self._attendance = course, attendance
        death = course.time if course.death is None else course.death
        recorded = np.ceil(death) if schedule.whole_days else death
        if course.death is None:
            # A death counts only if a visit was due after it, or the dead would be followed for longer.
            self._left, self._right = attendance.around(course.time, until)
            self._dead, self.known_at = course.fatal & (self._right < np.inf), self._right
            self._last_visit = np.minimum(np.where(self._dead, self._left, self._right), until)
            self._exit = recorded
        else:
            end = np.minimum(np.minimum(until, attendance.leaving), schedule.latest)
            end = np.floor(end) if schedule.whole_days else end
            alive_until = np.minimum(end, np.nextafter(death, 0))
            self._left, self._right = attendance.around(course.time, alive_until)
            self._dead, self._exit = recorded <= end, np.minimum(recorded, end)
            self._last_visit = np.minimum(self._right, alive_until)
            self.known_at = np.minimum(self._right, np.where(self._dead, recorded, np.inf))

    def intervals(self) -> pl.DataFrame:
        course = self._course
        exact = self._dead & (course.death is None)
        ends: dict[str, Any] = {
            "left": np.where(exact, self._exit, self._left),
            "right": np.where(exact, self._exit, self._right),
        }
        if course.start is not None:
            ends["start_left"], ends["start_right"] = self._attendance.around(course.start, self._last_visit)
        if course.death is not None:
            ends |= {"exit": self._exit, "dead": self._dead}
        return pl.DataFrame(ends)

    def visits(self, *, with_deaths: bool) -> tuple[Places, pl.DataFrame]:
        """The subject of each visit, and its columns, sorted by subject and time."""
        course, listed, count = self._course, self._attendance, len(self._exit)
        assert isinstance(listed, Listed)
        made = listed.time <= self._last_visit[listed.subject]
        everyone = pl.DataFrame({"subject": np.arange(count), "time": np.zeros(count)})
        later = pl.DataFrame({"subject": listed.subject[made], "time": listed.time[made]})
        ordered = pl.concat([everyone, later]).sort("subject", "time")
        subject, time = ordered["subject"].to_numpy(), ordered["time"].to_numpy()
        columns = {"time": time, "event": time >= course.time[subject]}
        if course.start is not None:
            columns["start_event"] = time >= course.start[subject]
        if with_deaths or course.death is not None:
            columns["death"] = np.where(self._dead, self._exit, np.nan)[subject]
        if course.death is not None:
            columns["last_alive"] = self._exit[subject]
        return subject, pl.DataFrame(columns, nan_to_null=True)
