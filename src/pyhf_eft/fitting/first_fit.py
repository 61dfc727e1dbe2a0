"""A first fit with valid rates, from which a search can start."""

from __future__ import annotations

import numpy as np

from pyhf_eft.exceptions import ComputationError
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit, evaluated
from pyhf_eft.fitting.gaussian_limit import GaussianLimit
from pyhf_eft.fitting.problem import FLOOR, Problem
from pyhf_eft.fitting.search import Budget, Search
from pyhf_eft.polynomial import Array


def first_fit(problem: Problem) -> Fit:
    """The fit at the SM if its rates are valid, and else at some point where they are."""
    likelihood, theta = problem.likelihood, problem.likelihood.nuisances.start
    fit = _fixed(problem, np.clip(0.0, problem.box.lower, problem.box.upper))
    if np.isfinite(fit.deviance):
        return fit
    surface, rng = GaussianLimit(fit, problem.box, problem.data).surface, np.random.default_rng(0)
    seeds = np.concatenate([surface.seeds(rng, 32, 4.0**power) for power in range(12)])
    thetas = np.tile(theta, (len(seeds), 1))
    values = likelihood.deviance(likelihood.basis(seeds), thetas, problem.data[None])[0]
    if np.isfinite(values.min()):
        return _fixed(problem, seeds[values.argmin()])
    rates = likelihood.rates(fit.m[None], theta[None])[0]
    counts = problem.data[: len(rates)]
    b = np.argmax((rates < 0) | ((rates == 0) & (counts > 0)))
    raise ComputationError(
        f"the data are impossible in this model: bin {likelihood.bins[b]} has {counts[b]:g} "
        f"events and an SM yield of {rates[b]:.3g}, which no point tried makes positive."
        + ("" if counts[b] else f" {FLOOR}")
    )


def _fixed(problem: Problem, c: Array) -> Fit:
    likelihood = problem.likelihood
    if not likelihood.counts:
        return evaluated(likelihood, c[None], problem.data)[0]
    start = np.append(c, likelihood.nuisances.start)[None]
    return Search(problem.fitter, start, Box(c, c), problem.data, Budget()).run().fits()[0][0]
