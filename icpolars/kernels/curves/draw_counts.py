"""Bootstrap samples as counts, for a fit that is not a kernel of its own."""

from __future__ import annotations

from icpolars.kernels.compile import kernel
from icpolars.kernels.curves.draws import draw_with_replacement, rows_of_subjects
from icpolars.kernels.matrices import Floats2D
from icpolars.kernels.numerics.random import open_stream
from icpolars.kernels.numerics.sums import total
from icpolars.kernels.types import Floats, Longs, Words


@kernel
def draw_counts(keys: Words, done: int, offsets: Longs, weight: Floats, counts: Floats2D) -> None:
    """Fill a row of `counts` for each resample from number `done`, drawing within each group."""
    for group in range(len(keys)):
        own = weight[offsets[group] : offsets[group + 1]]
        subjects = int(total(own))
        rows = rows_of_subjects(own, subjects)
        for resample in range(len(counts)):
            drawn = draw_with_replacement(open_stream(keys[group], done + resample), own, subjects, rows)
            for row in range(len(own)):
                counts[resample, offsets[group] + row] = drawn[row]
