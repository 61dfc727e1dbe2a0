"""−ln L of HistFactory as a function of the rates, with its first two derivatives.

It is the sum of the Poisson terms of the counts and of the Gaussian or Poisson constraints. Each
term is measured from its least value, so twice the sum is the deviance from the saturated model
(Baker and Cousins, Nucl. Instrum. Methods 221 (1984) 437).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyhf_eft.compiled.inner import compiled
from pyhf_eft.polynomial import Array

NONE, NORMAL, POISSON = range(3)
#: A count below this, as Asimov data can have, is treated as 0. That changes −ln L by about a
#: millionth, whereas the large curvature of the exact term could stall a fit.
NO_EVENTS = 1e-7
#: Fits keep the rate of a bin without events above this, so that rounding cannot make it negative.
LEAST_RATE = 1e-10


class Constraints(NamedTuple):
    """The auxiliary measurement of each nuisance parameter."""

    #: NONE, NORMAL or POISSON.
    kind: Array
    #: The position of its value in the data.
    slot: Array
    #: The width of a Gaussian constraint, or the rate of a Poisson one at θ = 1.
    size: Array


class Terms(NamedTuple):
    """The slope and curvature of −ln L in each bin's rate, and of each constraint in its θ."""

    by_rate: Array
    by_rate2: Array
    by_theta: Array
    by_theta2: Array

    @classmethod
    def empty(cls, bins: int, nuisances: int) -> Terms:
        """Allocate the arrays for one point."""
        return cls(np.zeros(bins), np.zeros(bins), np.zeros(nuisances), np.zeros(nuisances))


@compiled
def poisson(rate: float, count: float, floor: float) -> tuple[float, float, float]:
    """−ln L of one count above its least value, with its slope and curvature in the rate.

    Below a rate of ``floor`` × count it goes on as a parabola, so that a fit can come from there.
    """
    if count < NO_EVENTS:
        return rate, 1.0, 0.0
    at = max(rate, floor * count)
    excess, below = at - count, rate - at
    # log1p keeps the digits of large counts, and log those of small rates.
    logarithm = math.log1p(excess / count) if 2 * at > count else math.log(at / count)
    slope, curvature = excess / at, count / (at * at)
    value = excess - count * logarithm + below * (slope + 0.5 * curvature * below)
    return value, slope + curvature * below, curvature


@compiled
def half_deviance(
    constraints: Constraints, rates: Array, theta: Array, data: Array, floor: float, terms: Terms
) -> tuple[float, float]:
    """−ln L up to a constant of the data, and the least ratio of a rate to its count, up to 1."""
    total, least = 0.0, 1.0
    for b in range(len(rates)):
        value, terms.by_rate[b], terms.by_rate2[b] = poisson(rates[b], data[b], floor)
        total += value
        if data[b] >= NO_EVENTS:
            least = min(least, rates[b] / data[b])
    for j in range(len(theta)):
        size, datum = constraints.size[j], data[constraints.slot[j]]
        value, slope, curvature = 0.0, 0.0, 0.0
        if constraints.kind[j] == NORMAL:
            curvature = 1 / (size * size)
            slope = (theta[j] - datum) * curvature
            value = 0.5 * (theta[j] - datum) * slope
        elif constraints.kind[j] == POISSON:
            value, slope, curvature = poisson(theta[j] * size, datum, floor)
            slope, curvature = slope * size, curvature * size * size
            if datum >= NO_EVENTS:
                least = min(least, theta[j] * size / datum)
        terms.by_theta[j], terms.by_theta2[j] = slope, curvature
        total += value
    return total, least
