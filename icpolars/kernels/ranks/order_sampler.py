"""A Gibbs sampler of latent times in an order that the intervals allow, after Satten (1996).

Cut k is the latest time of the rows that end before Turnbull interval k, and a row lies between the cuts
at its two ends. As in `orders`, a row that reaches the last interval is censored, at its first cut.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.numerics.random import fingerprint, gamma, open_stream, uniform
from icpolars.kernels.types import Floats, Ints, Longs, Words


class Chain(NamedTuple):
    """The sampler's state in one stratum. Only the subjects who are not censored have a time.

    Attributes:
        first: The first Turnbull interval of each class of equal rows, ascending.
        last: Its last.
        size: Its subjects.
        risk: Its relative hazard, or odds.
        member: Each subject's class.
        time: Its latent time.
        rate: The rate of that exponential time: the risk, times a frailty if odds are proportional.
        between: The cut after which it lies.
        cut: The cuts, from 0.
        holder: The class of the subject whose time each cut is, or -1 if it equals the one before.
        censored: The total rate of the subjects censored at each cut.
        work: Three rows of a number for each cut.
    """

    first: Ints
    last: Ints
    size: Floats
    risk: Floats
    member: Longs
    time: Floats
    rate: Floats
    between: Longs
    cut: Floats
    holder: Longs
    censored: Floats
    work: tuple[Floats, Floats, Floats]
    stream: Words


@kernel
def _close_cut(chain: Chain, place: int) -> None:
    if chain.cut[place] <= chain.cut[place - 1]:
        chain.cut[place], chain.holder[place] = chain.cut[place - 1], -1


@kernel
def start_chain(first: Ints, last: Ints, count: Floats, risk: Floats, seed: int) -> Chain:
    """Each subject starts at random among its Turnbull intervals."""
    cuts, subjects = first[-1] + 1, 0
    for one in range(len(first)):
        subjects += int(count[one]) if last[one] < cuts - 1 else 0
    member, time, rate = np.empty(subjects, np.int64), np.empty(subjects), np.empty(subjects)
    cut, holder, censored = np.zeros(cuts), np.zeros(cuts, np.int64), np.zeros(cuts)
    stream, subject = open_stream(fingerprint(seed, first, last, count), len(first)), 0
    for one in range(len(first)):
        if last[one] == cuts - 1:
            censored[first[one]] += count[one] * risk[one]
            continue
        for _ in range(int(count[one])):
            member[subject], rate[subject] = one, risk[one]
            time[subject] = (first[one] + uniform(stream) * (last[one] + 1 - first[one])) / cuts
            cut[last[one] + 1] = max(cut[last[one] + 1], time[subject])
            subject += 1
    work, between = (np.zeros(cuts), np.zeros(cuts), np.zeros(cuts)), np.zeros(subjects, np.int64)
    chain = Chain(first, last, count, risk, member, time, rate, between, cut, holder, censored, work, stream)
    for place in range(1, cuts):
        _close_cut(chain, place)
    return chain


@kernel
def _draw_frailties(chain: Chain) -> None:
    """A unit exponential frailty turns proportional hazards into proportional odds."""
    first, last, count, risk, member, time, rate, _, cut, _, censored, _, stream = chain
    for subject in range(len(time)):
        own = risk[member[subject]]
        rate[subject] = -math.log(uniform(stream) * uniform(stream)) * own / (1.0 + own * time[subject])
    censored.fill(0.0)
    for one in range(len(first)):
        if last[one] == len(cut) - 1:
            frailty = -math.log(uniform(stream)) if count[one] == 1.0 else gamma(stream, count[one])
            censored[first[one]] += frailty * risk[one] / (1.0 + risk[one] * cut[first[one]])


@kernel
def _draw_times(chain: Chain) -> None:
    """Each time in turn, between the latest of its predecessors and the earliest of its successors."""
    first, last, _, _, member, time, rate, _, cut, holder, censored, work, stream = chain
    earliest = work[0]
    for place in range(len(cut)):
        earliest[place] = math.inf
        if censored[place] > 0.0:
            earliest[place] = cut[place] - math.log(uniform(stream)) / censored[place]
    for subject in range(len(time)):
        earliest[first[member[subject]]] = min(earliest[first[member[subject]]], time[subject])
    for place in range(len(cut) - 2, -1, -1):
        earliest[place] = min(earliest[place], earliest[place + 1])
    cut.fill(0.0)
    closed = 0
    for subject in range(len(time)):
        one = member[subject]
        while closed < first[one]:
            closed += 1
            _close_cut(chain, closed)
        low, end = cut[closed], last[one] + 1
        shortfall = math.expm1(rate[subject] * (low - earliest[end]))
        time[subject] = low - math.log1p(uniform(stream) * shortfall) / rate[subject]
        if time[subject] > cut[end]:
            cut[end], holder[end] = time[subject], one
    for place in range(closed + 1, len(cut)):
        _close_cut(chain, place)


@kernel
def _stretch(chain: Chain) -> None:
    """Redraw the distance from each cut to the next, and carry the times along. This moves the baseline."""
    first, last, _, _, member, time, rate, between, cut, _, censored, work, stream = chain
    events, exposure, leaving = work
    events.fill(0.0)
    exposure.fill(0.0)
    leaving.fill(0.0)
    for subject in range(len(time)):
        low, high = int(first[member[subject]]), int(last[member[subject]])
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if cut[middle + 1] < time[subject] else (low, middle)
        length = cut[low + 1] - cut[low]
        time[subject] = (time[subject] - cut[low]) / length if length > 0.0 else 1.0
        between[subject] = low
        events[low] += 1.0
        exposure[low] += rate[subject] * time[subject]
        leaving[low] += rate[subject]
    at_risk = 0.0
    for place in range(len(cut) - 2, -1, -1):
        at_risk += leaving[place + 1] + censored[place + 1]
        exposure[place] += at_risk
    for place in range(len(cut) - 1):
        drawn = 0.0
        if events[place] > 0.0:
            drawn = -math.log(uniform(stream)) if events[place] == 1.0 else gamma(stream, events[place])
        cut[place + 1] = cut[place] + drawn / exposure[place]
    for subject in range(len(time)):
        low = between[subject]
        time[subject] = cut[low] + time[subject] * (cut[low + 1] - cut[low])


@kernel
def sweep(chain: Chain, odds: bool) -> None:
    if odds:
        _draw_frailties(chain)
    _draw_times(chain)
    _stretch(chain)


@kernel
def _derivatives(low: float, high: float, odds: bool) -> tuple[float, float]:
    """The score and information of a row between two cumulative hazards, or odds, in their logarithm."""
    if odds:
        before, after = 1.0 / (1.0 + low), 1.0 / (1.0 + high)
        return before + after - 1.0, before * (1.0 - before) + after * (1.0 - after)
    if high == math.inf:
        return -low, low
    length = high - low
    share = length / math.expm1(length) if length > 0.0 else 1.0
    return share - low, low + share * (share + length - 1.0)


@kernel
def given_cuts(chain: Chain, odds: bool, slope: Floats, bend: Floats) -> None:
    """Each class's score and information given the cuts alone: the rows are then independent."""
    first, last, count, risk, _, _, _, _, cut, holder, _, _, _ = chain
    for one in range(len(first)):
        end, others = last[one] + 1, count[one]
        high = math.inf if end == len(cut) else risk[one] * cut[end]
        slope[one] = bend[one] = 0.0
        if end < len(cut) and holder[end] == one:
            slope[one], bend[one] = _derivatives(high, high, odds)
            others -= 1.0
        if others > 0.0:
            score, information = _derivatives(risk[one] * cut[first[one]], high, odds)
            slope[one] += others * score
            bend[one] += others * information
