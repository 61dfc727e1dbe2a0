"""The arrays on which the compiled minimiser works."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_eft.compiled.inner import compiled
from pyhf_eft.fitting.newton.active_set import ActiveSet
from pyhf_eft.fitting.newton.basis import Functions
from pyhf_eft.fitting.newton.hessian import Room
from pyhf_eft.likelihood.deviance import Constraints, Terms
from pyhf_eft.polynomial import Array


class Batch(NamedTuple):
    """The fits to make, one row each. ``x`` holds the starts, and in the end the minima."""

    x: Array
    lower: Array
    upper: Array
    data: Array
    #: At the end: −2 ln L, whether it is a minimum, and the least ratio of a rate to its count.
    #: That ratio is −1 if a bin without events has a negative rate.
    deviance: Array
    converged: Array
    least: Array
    #: At the end: the gradient of −ln L with the push of the walls, and ``Points.even``.
    gradient: Array
    even: Array
    #: The trials so far that were too high.
    rejected_steps: Array
    #: The next row to start, in an array so that compiled code can change it.
    next_row: Array


class Settings(NamedTuple):
    """What all fits of a batch share."""

    constraints: Constraints
    #: How far each coefficient must move to matter.
    scale: Array
    #: The places in x of the parameters that multiply the terms, and so can undo their growth.
    term_factors: Array
    #: A fit has converged when it expects to lower −2 ln L by less than this.
    tolerance: float
    #: See ``deviance.poisson``.
    floor: float
    #: The relative precision of the rates.
    precision: float
    max_evaluations: int


_SCALARS = np.dtype(
    [
        # The row of the batch, or −1 for none; evaluations so far; remembered steps; and the
        # corrections for curvature that the current step has had.
        *((name, np.int64) for name in ("row", "evaluations", "remembered", "corrections")),
        # At x: −ln L, the sum of the negative rates, ``Batch.least``, and the rounding error.
        *((name, np.float64) for name in ("value", "violation", "least", "noise")),
        # The price of a negative rate, and the trust radius of the coefficients.
        *((name, np.float64) for name in ("penalty", "radius")),
        # The factor on the curvature of each constraint, which shortens the steps of the pulls.
        ("stiffness", np.float64),
        # The share of the direction that is being tried, the fall in −ln L that the slope
        # predicts for it, and that fall for the whole direction.
        *((name, np.float64) for name in ("length", "fall", "expected_fall")),
        # By how much the last trial was too high.
        ("rise", np.float64),
        # Whether a normalisation has shrunk to undo large coefficients; see ``runaway``.
        ("runaway", np.bool_),
    ],
    align=True,
)


class Running(NamedTuple):
    """One running fit; or, with one more axis in front, all of them."""

    scalars: Array
    #: The best point so far, and the one being evaluated.
    x: Array
    trial: Array
    #: At x: the gradient of −ln L, which parameters are free (1 or 0), and the Newton step.
    gradient: Array
    free: Array
    direction: Array
    #: The gradient at x, with the push of the walls that the trial meets.
    pushed: Array
    #: At x: the rates, and the slope of −ln L in each.
    rates: Array
    by_rate: Array
    #: The multiplier of each bin's wall, and the change of the rates that J predicts for the trial.
    push: Array
    predicted: Array

    @classmethod
    def empty(cls, fits: int, size: int, bins: int) -> Running:
        """Room for fits of ``size`` parameters; none is running."""
        scalars = np.zeros(fits, _SCALARS)
        scalars["row"] = -1
        by_parameter, by_bin = np.zeros((6, fits, size)), np.zeros((4, fits, bins))
        return cls(scalars, *by_parameter, *by_bin)


@compiled
def running_of(all_fits: Running, i: int) -> Running:
    """One fit. Its ``scalars`` hold one record."""
    scalars, x, trial, gradient, free, direction, pushed, rates, by_rate, push, predicted = all_fits
    return Running(
        scalars[i : i + 1],
        x[i],
        trial[i],
        gradient[i],
        free[i],
        direction[i],
        pushed[i],
        rates[i],
        by_rate[i],
        push[i],
        predicted[i],
    )


class Work(NamedTuple):
    """Working space that all fits share."""

    room: Room
    active_set: ActiveSet
    terms: Terms
    step: Array
    basis: Functions
