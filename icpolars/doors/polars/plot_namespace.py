"""`df.ic.plot`: the list of charts. It is apart from `df.ic` because it loads Altair."""

from __future__ import annotations

from icpolars.doors.polars.methods import Collected, Frame, Holder
from icpolars.plots.bivariate import bivariate_npmle
from icpolars.plots.competing import incidence
from icpolars.plots.curves import hazard, link, survival
from icpolars.plots.doubly import doubly_npmle
from icpolars.plots.intervals import intervals
from icpolars.plots.smooth import smooth
from icpolars.plots.subgroups import subgroups
from icpolars.plots.tipping_point import tipping_point


class Plots(Holder[Frame]):
    """Charts of interval-censored data. Each is an Altair chart, and can be changed like one."""

    survival = Collected(survival)
    link = Collected(link)
    hazard = Collected(hazard)
    smooth = Collected(smooth)
    intervals = Collected(intervals)
    subgroups = Collected(subgroups)
    tipping_point = Collected(tipping_point)
    doubly_npmle = Collected(doubly_npmle)
    incidence = Collected(incidence)
    bivariate_npmle = Collected(bivariate_npmle)
