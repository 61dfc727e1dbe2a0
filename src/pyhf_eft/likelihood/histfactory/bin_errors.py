"""The best values of a bin's Gaussian Monte Carlo errors, in closed form, for eight points at once.

The rate of a bin is linear in its ``binerror`` parameters, so together they act as one Gaussian
whose variance is the sum of theirs. The best rate is then the root of a quadratic (J. S. Conway,
arXiv:1103.0354, section 5), and each parameter takes its share of the move. Fits need this where
templates cancel: the errors are then far larger than the rate, and a Newton step in them misses.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_eft.compiled.inner import compiled
from pyhf_eft.compiled.lanes import Lanes, absolute, any_lane, lanes, spread, sqrt, where
from pyhf_eft.likelihood.base import Nuisances
from pyhf_eft.likelihood.histfactory.arrays import Scratch, Tables
from pyhf_eft.likelihood.histfactory.deviance import LEAST_RATE, NO_EVENTS, Constraints
from pyhf_eft.polynomial import Array

#: This stands for a variance of 0. It keeps the slope of −ln L finite, and changes no rate.
_MIN_VARIANCE = 1e-100


class BinErrors(NamedTuple):
    """The parameters that are solved for. Bin b has those from ``start[b]`` to ``start[b + 1]``."""

    start: Array
    column: Array
    #: The position of each one's auxiliary datum, the square of its width, and its bounds.
    slot: Array
    variance: Array
    lower: Array
    upper: Array
    #: The share of the count below which the Poisson term continues as a parabola.
    floor: float = 0.0

    @classmethod
    def of(
        cls, tables: Tables, monomials: int, nuisances: Nuisances, constraints: Constraints
    ) -> BinErrors:
        """Collect the free binerrors that act on one bin, unless pyhf clips the rates.

        A clipped rate is not linear in them, so the closed form would not hold.
        """
        first = len(nuisances.start) - tables.bin_locals[-1]
        local = np.arange(first, len(nuisances.start))
        is_linear = max(tables.clip_sample, tables.clip_bin) == -np.inf
        own = local[np.isin(monomials + local, tables.combine.error_column) & is_linear]
        return cls(
            start=np.searchsorted(own, first + tables.bin_locals),
            column=monomials + own,
            slot=constraints.slot[own],
            variance=constraints.size[own] ** 2,
            lower=nuisances.lower[own],
            upper=nuisances.upper[own],
        )


@compiled
def solve_errors(errors: BinErrors, scratch: Scratch, b: int, rate: Lanes) -> Lanes:
    """Give the errors of a bin their best values in ``scratch.x``, and return the rate then.

    ``scratch.slope`` holds the derivatives of the rate in them. Those that reach a bound are held
    there, and the others are solved for again. If that does not settle within a few rounds, the
    errors keep the values that they had.
    """
    x, slope, data = lanes(scratch.x), lanes(scratch.slope), lanes(scratch.data)
    first, end, rest = errors.start[b], errors.start[b + 1], rate
    for e in range(first, end):
        rest -= slope[errors.column[e]] * x[errors.column[e]]
    force, change = spread(0.0), spread(0.0)
    for _ in range(end - first + 2):
        mean, variance = rest, spread(_MIN_VARIANCE)
        for e in range(first, end):
            effect = slope[errors.column[e]]
            best, is_inside = _best(errors, scratch, e, force)
            mean += effect * where(is_inside, data[errors.slot[e]], best)
            variance += where(is_inside, effect * effect * errors.variance[e], 0.0)
        before, force = force, _force(mean, variance, data[b], errors.floor)
        change = force - before
        if not any_lane(absolute(change) > 0.0):
            break
    # A datum beyond its parameter's bounds can keep the rounds from ending. The minimiser then
    # treats the errors of this bin like any other parameters.
    is_solved = absolute(change) <= 0.0
    for e in range(first, end):
        j = errors.column[e]
        x[j] = where(is_solved, _best(errors, scratch, e, force)[0], x[j])
        rest += slope[j] * x[j]
    return rest


@compiled
def _best(errors: BinErrors, scratch: Scratch, e: int, force: Lanes) -> tuple[Lanes, Lanes]:
    """A parameter's best value for a slope of −ln L in the rate, and whether it is in bounds."""
    pull = force * lanes(scratch.slope)[errors.column[e]] * errors.variance[e]
    free, low, high = lanes(scratch.data)[errors.slot[e]] - pull, errors.lower[e], errors.upper[e]
    return where(free < low, low, where(free > high, high, free)), (free >= low) & (free <= high)


@compiled
def _force(mean: Lanes, variance: Lanes, count: Lanes, floor: float) -> Lanes:
    """The slope of −ln L in the rate, at the best rate = mean − slope × variance."""
    less = mean - variance
    root = sqrt(less * less + 4.0 * count * variance)
    # These are the same root, each written so that nothing cancels.
    rate = where(less > 0.0, 0.5 * (less + root), 2.0 * count * variance / (root - less))
    at = floor * count
    curvature = count / (at * at)
    on_parabola = (1.0 - count / at + curvature * (mean - at)) / (1.0 + curvature * variance)
    with_events = where(rate < at, on_parabola, 1.0 - count / rate)
    # Without events the slope is 1, unless that would push the rate below ``LEAST_RATE``. It is
    # then the smaller slope that leaves the rate there.
    at_wall = (mean - LEAST_RATE) / variance
    return where(count < NO_EVENTS, where(at_wall < 1.0, at_wall, 1.0), with_events)
