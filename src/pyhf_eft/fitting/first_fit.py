"""Find a first fit with valid rates, from which a search can start.

That is usually the fit at the SM. If a rate is negative there, or 0 in a bin with events, random
values of the coefficients are tried at growing distances. If none is valid, the error names the
bin.
"""

from __future__ import annotations

import numpy as np

from pyhf_eft.exceptions import ComputationError
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit, evaluated
from pyhf_eft.fitting.gaussian_limit import GaussianLimit
from pyhf_eft.fitting.problem import FLOOR_ADVICE, Problem
from pyhf_eft.fitting.search import Budget, Search
from pyhf_eft.polynomial import Array


def first_fit(problem: Problem) -> Fit:
    """Return the fit at the SM if its rates are valid, or else one at a point where they are."""
    likelihood, theta = problem.likelihood, problem.likelihood.nuisances.start
    fit = _fit_at(problem, np.clip(0.0, problem.box.lower, problem.box.upper))
    if np.isfinite(fit.deviance):
        return fit
    surface, rng = GaussianLimit(fit, problem.box, problem.data).surface, np.random.default_rng(0)
    seeds = np.concatenate([surface.seeds(rng, 32, 4.0**power) for power in range(12)])
    thetas = np.tile(theta, (len(seeds), 1))
    values = likelihood.deviance(likelihood.basis(seeds), thetas, problem.data[None])[0]
    if np.isfinite(values.min()):
        return _fit_at(problem, seeds[values.argmin()])
    rates = likelihood.rates(fit.m[None], theta[None])[0]
    counts = problem.data[: len(rates)]
    b = np.argmax((rates < 0) | ((rates == 0) & (counts > 0)))
    raise ComputationError(
        f"the data are impossible in this model: bin {likelihood.bins[b]} has {counts[b]:g} "
        f"events and an SM yield of {rates[b]:.3g}, which no point tried makes positive."
        + ("" if counts[b] else f" {FLOOR_ADVICE}")
    )


def _fit_at(problem: Problem, c: Array) -> Fit:
    """Fit the nuisance parameters, with all coefficients fixed at c."""
    likelihood = problem.likelihood
    if not likelihood.counts:
        return evaluated(likelihood, c[None], problem.data)[0]
    start = np.append(c, likelihood.nuisances.start)[None]
    return Search(problem.fitter, start, Box(c, c), problem.data, Budget()).run().fits()[0][0]
