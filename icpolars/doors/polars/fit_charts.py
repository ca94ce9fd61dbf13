"""Hand each fit its charts."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeVar

from icpolars.models.bayes.bayes_fit import BayesFit
from icpolars.models.doubly.doubly_fit import DoublyFit
from icpolars.models.results.fit import Fit
from icpolars.models.spline.spline_fit import SplineFit
from icpolars.multistate.competing.fine_gray_fit import FineGrayFit
from icpolars.multistate.illness_death.fit import IllnessDeathFit

if TYPE_CHECKING:
    from icpolars.plots.fit_charts import FitPlots

_Result = TypeVar("_Result")


def with_charts(result: _Result) -> _Result:
    """`result`, which if it is a `Fit` can now answer `.plot`."""
    if isinstance(result, Fit):
        result._charts = _charts_of
    return result


def _charts_of(fit: Fit) -> FitPlots:
    # These load Altair, so they wait for the first chart.
    from icpolars.plots.competing import FineGrayPlots
    from icpolars.plots.doubly import DoublyPlots
    from icpolars.plots.fit_charts import FitPlots
    from icpolars.plots.illness_death import IllnessDeathPlots
    from icpolars.plots.posterior import PosteriorPlots
    from icpolars.plots.spline import SplinePlots

    own = {
        BayesFit: PosteriorPlots,
        DoublyFit: DoublyPlots,
        FineGrayFit: FineGrayPlots,
        IllnessDeathFit: IllnessDeathPlots,
        SplineFit: SplinePlots,
    }
    return next((charts for kind, charts in own.items() if isinstance(fit, kind)), FitPlots)(fit)
