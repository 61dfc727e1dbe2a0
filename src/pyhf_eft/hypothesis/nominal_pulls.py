"""The second truth at which ``auto`` generates toys, if variations are one-sided.

Toys are generated at the fitted nuisance parameters. A one-sided variation has its kink at the
nominal value, and fitted pulls scatter away from that kink. If the nominal model is true, toys at
the fit therefore have too small a mean shift, and their sets are too tight. So the p-value is the
larger of those at two truths: the fit, and the fit with its pulls at their nominal values. Pulls
that the data clearly require stay where they are, as in R. L. Berger and D. D. Boos, J. Am. Stat.
Assoc. 89 (1994) 1012. docs/validation.md has the coverage.
"""

from __future__ import annotations

import numpy as np

from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.hypothesis.mean_shift import mean_shift

#: The data require a pull that is more than this many of its post-fit errors from nominal. If the
#: nominal model is true, that happens to one pull in a thousand.
_MAX_ALLOWED_ERRORS = 3.3
#: The second truth is needed if its mean shift differs from the fit's by this many σ. A smaller
#: difference changes a p-value of 5% by less than one percentage point.
_MIN_SHIFT_DIFFERENCE = 0.1


def second_truth(problem: Problem, fit: Fit) -> Fit | None:
    """The fit with the pulls that the data allow at nominal, or None if q is distributed alike."""
    if fit.second_truth is None:
        other = with_nominal_pulls(problem, fit)
        is_needed = other is not fit and shift_difference(fit, other) > _MIN_SHIFT_DIFFERENCE
        fit.second_truth = [other] if is_needed else []
        if other is not fit:
            other.linearisation = None  # Its Jacobian is large, and is computed again if needed.
    return next(iter(fit.second_truth), None)


def shift_difference(first: Fit, second: Fit) -> float:
    """By how many σ the mean shifts at two fits of the same coefficients differ."""
    shifts = mean_shift(first), mean_shift(second)
    # A template can vanish at one of the fits, which then has a surface of fewer dimensions.
    size = max(map(len, shifts))
    return float(np.linalg.norm(np.subtract(*(np.pad(s, (0, size - len(s))) for s in shifts))))


def with_nominal_pulls(problem: Problem, fit: Fit) -> Fit:
    """Put the allowed pulls at nominal and fit the other parameters, or return the fit itself."""
    nuisances = fit.likelihood.nuisances
    if not (nuisances.is_pull[: fit.information.layout.shared].any() and np.isfinite(fit.deviance)):
        return fit
    # The yields are linear in the Monte Carlo errors of single bins, so those are fitted again.
    errors = np.pad(fit.information.shared_errors(), (0, len(fit.information.local)))
    is_moved = nuisances.is_pull & (
        np.abs(fit.theta - nuisances.nominal) < _MAX_ALLOWED_ERRORS * errors
    )
    theta = np.where(is_moved, nuisances.nominal, fit.theta)
    held = Box(np.where(is_moved, theta, -np.inf), np.where(is_moved, theta, np.inf))
    start = np.append(fit.c, theta)[None]
    found = problem.fitter.rough(start, Box(fit.c, fit.c), problem.data, theta_box=held)
    if np.isinf(found.deviance[0]):
        return fit
    return Fit(fit.likelihood, fit.c, found.x[0, len(fit.c) :], float(found.deviance[0]))
