"""`df.ic`: the list of analyses. SQL, Spark and the reference take theirs from it."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, Any

from icpolars.core.analysis import Analysis, Model
from icpolars.curves.hazard import hazard
from icpolars.curves.npmle import npmle, summary
from icpolars.curves.quantiles import quantiles
from icpolars.curves.rmst import rmst
from icpolars.curves.shares import multipliers, shares
from icpolars.curves.survival import survival
from icpolars.doors.polars.methods import Collected, Frame, Holder, Method, Table
from icpolars.doors.polars.whole import CollectedWhole
from icpolars.intervals.turnbull import interval_map, turnbull
from icpolars.models.aft.aft import aft
from icpolars.models.attendance.attendance import attendance
from icpolars.models.bayes.bayes_cox import bayes_cox
from icpolars.models.cox.semiparametric import cox, odds
from icpolars.models.cure.cure import cure
from icpolars.models.doubly.doubly_aft import doubly_aft
from icpolars.models.doubly.doubly_cox import doubly_cox
from icpolars.models.doubly.doubly_npmle import doubly_npmle
from icpolars.models.dropout.tipping_point import tipping_point
from icpolars.models.joint.joint_visits import joint_visits
from icpolars.models.piecewise.piecewise import piecewise
from icpolars.models.smooth.smooth import smooth
from icpolars.models.spline.spline import spline
from icpolars.models.subgroups.subgroups import subgroups
from icpolars.models.varying.carry_forward import carry_forward
from icpolars.multistate.bivariate.bivariate_npmle import bivariate_npmle, bivariate_summary
from icpolars.multistate.competing.fine_gray import fine_gray
from icpolars.multistate.competing.incidence import incidence, incidence_summary
from icpolars.multistate.illness_death.illness_death import illness_death
from icpolars.ranks.expected import expected_events
from icpolars.ranks.logrank import logrank
from icpolars.ranks.pairwise import pairwise
from icpolars.ranks.permutation import permutation_test
from icpolars.ranks.rmst_test import rmst_test
from icpolars.ranks.scores import scores
from icpolars.reports.report import report
from icpolars.trials.impute import impute
from icpolars.trials.status import from_status
from icpolars.trials.visits import from_visits

if TYPE_CHECKING:
    from icpolars.doors.polars.plot_namespace import Plots


class Namespace(Holder[Frame]):
    """Analyses of interval-censored data. A DataFrame gives DataFrames, and a LazyFrame LazyFrames."""

    from_status = Table(from_status)
    from_visits = Table(from_visits)
    carry_forward = Table(carry_forward)
    impute = Table(impute)
    turnbull = Table(turnbull)
    interval_map = Table(interval_map)

    npmle = Table(npmle)
    summary = Table(summary)
    survival = Table(survival)
    quantiles = Table(quantiles)
    rmst = Table(rmst)
    hazard = Table(hazard)
    smooth = Table(smooth)
    shares = Table(shares)
    multipliers = Table(multipliers)

    scores = Table(scores)
    logrank = Table(logrank)
    expected_events = Table(expected_events)
    pairwise = Table(pairwise)
    permutation_test = Table(permutation_test)
    rmst_test = Table(rmst_test)

    aft = Collected(aft)
    cox = Collected(cox)
    odds = Collected(odds)
    piecewise = Collected(piecewise)
    spline = Collected(spline)
    cure = Collected(cure)
    joint_visits = Collected(joint_visits)
    bayes_cox = Collected(bayes_cox)
    subgroups = Table(subgroups)
    tipping_point = Table(tipping_point)
    attendance = Table(attendance)

    doubly_npmle = Table(doubly_npmle)
    doubly_aft = Collected(doubly_aft)
    doubly_cox = Collected(doubly_cox)

    illness_death = Collected(illness_death)

    report = CollectedWhole(report)

    incidence = Table(incidence)
    incidence_summary = Table(incidence_summary)
    fine_gray = Collected(fine_gray)
    bivariate_npmle = Table(bivariate_npmle)
    bivariate_summary = Table(bivariate_summary)

    @property
    def plot(self) -> Plots[Frame]:
        """Charts, such as `df.ic.plot.survival(by="arm")`."""
        from icpolars.doors.polars.plot_namespace import Plots

        return Plots(self._frame)


@cache
def analyses() -> dict[str, Analysis[...] | Model[..., Any]]:
    """Each analysis's declaration, by name."""
    return {
        name: member.declared
        for name, member in vars(Namespace).items()
        if isinstance(member, Method) and isinstance(member.declared, Analysis | Model)
    }
