"""The stochastic EM algorithm of Dejardin and Lesaffre (2013), section 3.2."""

from __future__ import annotations

import math

import numpy as np

from icpolars.kernels.compile import kernel
from icpolars.kernels.doubly.envelope import new_table
from icpolars.kernels.doubly.impute import DRAWN_ROWS, POSITION, impute
from icpolars.kernels.doubly.partial import (
    AT_RISK,
    CENTRES,
    COVARIATES,
    EVENTS,
    LEAVING,
    PART_EXPOSED,
    PIECE_EVENTS,
    add_imputation,
    sort_positions,
)
from icpolars.kernels.doubly.pieces import PSEUDO_EVENTS, pseudo_exposure
from icpolars.kernels.doubly.study import Studies, Study, cumulative_hazard, relative_risk, study_of
from icpolars.kernels.matrices import Floats3D, Floats4D
from icpolars.kernels.numerics.dense import cholesky, mirror, solve_lower, solve_upper
from icpolars.kernels.numerics.memory import empty_floats, empty_ints
from icpolars.kernels.numerics.random import open_stream
from icpolars.kernels.types import Bools, Floats, Longs, Words

_BLOCK = 4_000  # The draws that are made at once for identical subjects.
_LONGEST_STEP = 1.0  # In the log hazard ratio for one standard deviation of a term.


@kernel
def _draw_everyone(
    study: Study,
    copies: Longs,
    theta: Floats,
    stream: Words,
    cancel: Bools,
    subjects: Floats,
    positions: Floats,
) -> None:
    """Steps 2 and 3: a row of `positions` for each imputation. Also fills `subjects`."""
    ends, weight, covariates, power, cells, knots = study
    terms, imputations = covariates.shape[1], len(positions)
    cumulative, table = cumulative_hazard(knots, theta[terms:]), new_table(len(knots))
    most = max(_BLOCK // imputations, 1)
    drawn, subject = np.empty((DRAWN_ROWS, most * imputations)), 0
    for row in range(len(ends)):
        risk, count = relative_risk(covariates, row, theta), weight[row] / copies[row]
        for done in range(0, copies[row], most):
            if cancel[0]:
                return
            block = min(most, copies[row] - done)
            impute(
                ends[row],
                cells,
                power[row],
                risk,
                knots,
                cumulative,
                stream,
                table,
                drawn,
                block,
                imputations,
            )
            for copy in range(block):
                subjects[subject, EVENTS] = count if ends[row, 3] < math.inf else 0.0
                subjects[subject, AT_RISK] = count * risk
                for term in range(terms):
                    subjects[subject, COVARIATES + term] = covariates[row, term]
                for imputation in range(imputations):
                    positions[imputation, subject] = drawn[POSITION, copy * imputations + imputation]
                subject += 1


@kernel
def _fit_imputations(
    subjects: Floats, positions: Floats, knots: Floats, cancel: Bools, theta: Floats, information: Floats
) -> None:
    """Steps 4 and 5: move `theta` to the fit of all imputations together. `information` starts as zeros."""
    terms, pieces, imputations = len(information), len(knots) - 1, len(positions)
    step, by_piece = np.zeros(terms), np.zeros((pieces, CENTRES + terms))
    filled = empty_ints(4 * len(subjects) + 2)
    keys, order = empty_floats(len(subjects)), empty_ints(len(subjects))
    for imputation in range(imputations):
        if cancel[0]:
            return
        sort_positions(positions[imputation], pieces, filled, keys, order)
        add_imputation(keys, order, subjects, step, information, by_piece)
    factor, longest = np.empty((terms, terms)), _LONGEST_STEP
    mirror(information)
    for term in range(terms):
        for other in range(terms):
            factor[term, other] = information[term, other]
            information[term, other] /= imputations
    cholesky(factor, 1e-12)
    solve_lower(factor, step)
    solve_upper(factor, step)
    for term in range(terms):
        longest = max(longest, abs(step[term]))
    for term in range(terms):
        step[term] *= _LONGEST_STEP / longest
        theta[term] += step[term]
    beyond = 0.0
    for piece in range(pieces - 1, -1, -1):
        exposure = (knots[piece + 1] - knots[piece]) * (beyond + by_piece[piece, PART_EXPOSED]) / imputations
        events = by_piece[piece, PIECE_EVENTS] / imputations + PSEUDO_EVENTS
        beyond += by_piece[piece, LEAVING]
        shift = 0.0  # The exposure was weighted by the risks before the step.
        for term in range(terms):
            shift += step[term] * by_piece[piece, CENTRES + term] / (imputations * events)
        theta[terms + piece] = math.log(events / (exposure + pseudo_exposure(knots, piece))) - shift


@kernel
def advance_chains(
    start: int,
    stop: int,
    cancel: Bools,
    studies: Studies,
    chosen: Longs,
    copies: Longs,
    imputations: Longs,
    keys: Words,
    done: int,
    theta: Floats3D,
    information: Floats4D,
) -> None:
    """Run the chains of the `chosen` studies on from iteration `done`.

    For each task, `theta[task, 0]` holds the present parameters and later rows get the next ones, while
    `information[task]` gets the partial likelihood's at each step. A row stands for `copies` subjects.
    """
    for task in range(start, stop):
        number = chosen[task]
        study, own = study_of(studies, number), copies[studies[6][number] : studies[6][number + 1]]
        key, count = keys[number], 0
        for row in range(len(own)):
            count += own[row]
        width = COVARIATES + information.shape[2]
        subjects = empty_floats(count * width).reshape((count, width))
        positions = empty_floats(imputations[number] * count).reshape((imputations[number], count))
        for step in range(information.shape[1]):
            present = theta[task, step + 1]
            for place in range(len(present)):
                present[place] = theta[task, step, place]
            _draw_everyone(study, own, present, open_stream(key, done + step), cancel, subjects, positions)
            _fit_imputations(subjects, positions, study[5], cancel, present, information[task, step])
