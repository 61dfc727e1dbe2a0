"""The arrays on which the compiled minimiser works. Python allocates them all before a run."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyhf_eft.compiled.inner import compiled
from pyhf_eft.fitting.newton.active_set import ActiveSet
from pyhf_eft.fitting.newton.basis import Functions
from pyhf_eft.fitting.newton.hessian import Hessian, SolverScratch
from pyhf_eft.likelihood.histfactory.arrays import Points
from pyhf_eft.likelihood.histfactory.binned import BinnedLikelihood
from pyhf_eft.likelihood.histfactory.deviance import Constraints, Terms
from pyhf_eft.polynomial import Array


class Batch(NamedTuple):
    """The fits to make, one row each. ``x`` holds the starts, and in the end the minima."""

    x: Array
    lower: Array
    upper: Array
    data: Array
    #: The results: −2 ln L, whether the fit converged, and the least ratio of a rate to its count.
    #: That ratio is −1 if a bin without events has a negative rate.
    deviance: Array
    converged: Array
    least: Array
    #: Further results: the gradient of the Lagrangian, and ``Points.even``.
    gradient: Array
    even: Array
    #: The number of rejected steps so far.
    rejected_steps: Array
    #: The next row to start, in an array so that compiled code can change it.
    next_row: Array


class Settings(NamedTuple):
    """The settings that all fits of a batch share."""

    constraints: Constraints
    #: The scale of each coefficient; see ``Newton.scale``.
    scale: Array
    #: The indices in x of the nuisance parameters that multiply a sample with EFT terms.
    term_factors: Array
    #: A fit has converged when it expects to lower −2 ln L by less than this.
    tolerance: float
    #: The share of the count below which the Poisson term continues as a parabola.
    floor: float
    #: The relative precision of the rates.
    precision: float
    max_evaluations: int


_SCALARS = np.dtype(
    [
        # The row of the batch, or −1 for an idle slot. Then the numbers of evaluations, of
        # remembered steps, and of second-order corrections to the current step.
        *((name, np.int64) for name in ("row", "evaluations", "remembered", "corrections")),
        # At x: −ln L, the sum of the negative rates, ``Batch.least``, and the rounding error.
        *((name, np.float64) for name in ("value", "violation", "least", "noise")),
        # The penalty for each unit of negative rate, and the trust radius of the coefficients.
        *((name, np.float64) for name in ("penalty", "radius")),
        # The factor on the curvature of each constraint, which shortens the steps of the pulls.
        ("stiffness", np.float64),
        # The share of the direction that is being tried, the fall in −ln L that the slope
        # predicts for it, and that fall for the whole direction.
        *((name, np.float64) for name in ("length", "fall", "expected_fall")),
        # By how much the last trial was too high, and the penalty for its negative factors.
        *((name, np.float64) for name in ("rise", "at_walls")),
        # Whether the fit is taking logarithmic steps; see ``runaway``.
        ("runaway", np.bool_),
    ],
    align=True,
)


class Running(NamedTuple):
    """The state of one running fit. With one more axis in front, it holds those of all fits."""

    scalars: Array
    #: The best point so far, and the one being evaluated.
    x: Array
    trial: Array
    #: At x: the gradient of −ln L, which parameters are free (1 or 0), and the Newton step.
    gradient: Array
    free: Array
    direction: Array
    #: The gradient at x, less the Lagrange multipliers of the rates times their derivatives.
    lagrangian_gradient: Array
    #: At x: the rates, and the slope of −ln L in each.
    rates: Array
    by_rate: Array
    #: The Lagrange multiplier of each bin's rate, and the change of the rates that J predicts for
    #: the trial point.
    rate_multipliers: Array
    predicted: Array

    @classmethod
    def empty(cls, fits: int, size: int, bins: int) -> Running:
        """Allocate idle slots for fits with ``size`` parameters."""
        scalars = np.zeros(fits, _SCALARS)
        scalars["row"] = -1
        by_parameter, by_bin = np.zeros((6, fits, size)), np.zeros((4, fits, bins))
        return cls(scalars, *by_parameter, *by_bin)


@compiled
def running_of(all_fits: Running, i: int) -> Running:
    """Return a view of the state of fit i. Its ``scalars`` hold a single record."""
    (
        scalars,
        x,
        trial,
        gradient,
        free,
        direction,
        lagrangian_gradient,
        rates,
        by_rate,
        rate_multipliers,
        predicted,
    ) = all_fits
    return Running(
        scalars[i : i + 1],
        x[i],
        trial[i],
        gradient[i],
        free[i],
        direction[i],
        lagrangian_gradient[i],
        rates[i],
        by_rate[i],
        rate_multipliers[i],
        predicted[i],
    )


class Work(NamedTuple):
    """The working memory that all fits of a batch share."""

    scratch: SolverScratch
    active_set: ActiveSet
    terms: Terms
    step: Array
    basis: Functions


class Slots(NamedTuple):
    """The memory of all the fits that can run at once. No fit depends on what it held before."""

    running: Running
    hessians: Hessian
    points: Points
    work: Work

    @classmethod
    def of(cls, likelihood: BinnedLikelihood, solves_errors: bool) -> Slots:
        """Allocate idle slots for the fits of this likelihood."""
        points, layout = likelihood.points(solves_errors=solves_errors), likelihood.layout
        fits, bins, local = len(points.m), len(likelihood.bins), len(layout.bins)
        coefficients, nuisances = len(likelihood.coefficients), len(likelihood.nuisances.start)
        size = coefficients + nuisances
        shared, unconstrained = layout.shared, int(np.sum(~likelihood.nuisances.constrained))
        # This is the number of direct parameters; see ``hessian``.
        is_eliminated = layout.sparsity.size or bins < shared - unconstrained
        direct = coefficients + (unconstrained if is_eliminated else shared)
        hessians = Hessian.empty(fits, bins, direct, size - local, local, layout.sparsity)
        work = Work(
            scratch=SolverScratch.of(hessians, layout.bins, coefficients, layout.sparsity),
            active_set=ActiveSet.empty(size, bins),
            terms=Terms.empty(bins, nuisances),
            step=np.zeros(size),
            basis=Functions.of(likelihood.basis),
        )
        return cls(Running.empty(fits, size, bins), hessians, points, work)
