import polars as pl
import pytest

from tests.support import INF, intervals


@pytest.mark.parametrize(
    "times", [[0.1, 0.3, 0.5, 0.7], [1, 3, 5, 7], [1e-7, 3e-7, 5, 7], [1.1e20, 3e20, 5e20, 7e20]]
)
@pytest.mark.parametrize("end", [None, INF, float("nan")])
def test_a_float32_is_the_decimal_that_it_prints_as(times, end):
    """Three events and then a censored subject: survival falls by a quarter at each event."""
    frame = intervals(times, [*times[:3], end]).cast(pl.Float32)
    assert frame.ic.survival(times=times[:3])["survival"].to_list() == pytest.approx([0.75, 0.5, 0.25])
    assert frame.ic.npmle()["lower"].to_list() == times
