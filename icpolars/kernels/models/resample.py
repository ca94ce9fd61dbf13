"""Bootstrap counts."""

from __future__ import annotations

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.numerics.random import absorb, multinomial, open_stream
from icpolars.kernels.numerics.sums import total
from icpolars.kernels.types import Floats, Longs, Words


@kernel
def study_keys(seed: int, offsets: Longs, content: Longs) -> Words:
    """A fingerprint of the seed and each study's part of `content`."""
    keys = np.empty(len(offsets) - 1, np.uint64)
    for study in range(len(keys)):
        key = absorb(np.uint64(0), seed)
        for place in range(offsets[study], offsets[study + 1]):
            key = absorb(key, content[place])
        keys[study] = key
    return keys


@kernel
def draw_counts(
    keys: Words, offsets: Longs, weight: Floats, study: Longs, resample: Longs, into: Longs
) -> Floats:
    """For each task, how often a resample of its study holds each unit. Its counts start at `into`."""
    counts = np.empty(into[-1])
    for task in range(len(study)):
        own = weight[offsets[study[task]] : offsets[study[task] + 1]]
        stream = open_stream(keys[study[task]], resample[task])
        multinomial(stream, int(total(own)), own, counts[into[task] : into[task + 1]])
    return counts
