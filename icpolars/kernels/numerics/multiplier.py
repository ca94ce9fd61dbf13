"""The search for the Lagrange multiplier at which a deviance is critical.

It runs in logarithms, where the deviance is nearly a line of slope 2 in the multiplier.
"""

from __future__ import annotations

from icpolars.kernels.compile import kernel


@kernel
def next_guess(
    guess: float, miss: float, earlier: float, earlier_miss: float, low: float, high: float
) -> float:
    """A secant step of at most 3, or else the middle of the bracket. At first, `earlier` is NaN."""
    slope = (miss - earlier_miss) / (guess - earlier)
    step = guess - min(max(miss / (slope if slope > 0.0 else 2.0), -3.0), 3.0)
    return step if low < step < high else 0.5 * (low + high)
