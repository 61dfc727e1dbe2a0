"""The yields before and after the global fit, and how well they describe the data."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from pyhf_eft.analyses.curvature import constraints
from pyhf_eft.fitting.flat_directions import flat_directions
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.polynomial import Array
from pyhf_eft.results.global_fit import GoodnessOfFit, Yield
from pyhf_eft.subspace import column_span, unit_columns
from pyhf_eft.workspace.covariance import read_covariance
from pyhf_eft.workspace.names import listing

#: The usual least count for χ² to hold in a bin.
_FEW_EVENTS = 5.0
#: A bin that expects less than this, and has no events, is no degree of freedom.
_EMPTY = 1e-6
#: The step for the slopes of a Gaussian prediction, in scales; exact for square terms.
_STEP = 1e-4


def bin_yields(profile: Profile, covariance: Array, data: Any) -> tuple[Yield, ...]:
    """Each bin, given the covariance of (c, θ). ``data`` is None if the fit is blind."""
    problem = profile.problem
    if problem.likelihood.counts:
        names, columns = problem.likelihood.bins, _counts(profile)
    else:
        names, columns = problem.model.bins, _measured(profile, data)
    *values, slopes = columns
    band = np.sqrt(np.maximum(np.sum(slopes @ covariance * slopes, axis=1), 0.0))
    rows = np.transpose([*values, band]).tolist()
    return tuple(Yield(name, *row) for name, row in zip(names, rows, strict=True))


def _counts(profile: Profile) -> list[Array]:
    """The first columns of a ``Yield``, and the slopes of the rates in (c, θ)."""
    best, likelihood = profile.best, profile.problem.likelihood
    nuisances, information = likelihood.nuisances, best.information
    sm = likelihood.basis.monomials(np.zeros((1, len(best.c))))
    # As in cabinetry, each constrained parameter adds half the range of its ±1σ variations.
    moves = np.diag(np.nan_to_num(constraints(profile)[1]))
    up, down = (
        likelihood.rates(np.repeat(sm, len(moves), axis=0), nuisances.nominal + sign * moves)
        for sign in (1, -1)
    )
    local = np.zeros((len(likelihood.bins), len(information.local)))
    local[information.layout.bins, np.arange(len(information.local))] = information.local
    return [
        profile.problem.data[: len(likelihood.bins)],
        np.sqrt(np.maximum(information.rates, 0.0)),
        likelihood.rates(sm, nuisances.nominal[None])[0],
        np.linalg.norm(up - down, axis=0) / 2,
        information.rates,
        np.hstack([information.terms @ likelihood.basis.slopes(best.c), information.shared, local]),
    ]


def _measured(profile: Profile, data: Any) -> list[Array]:
    """The same in the bins of a Gaussian measurement, which its likelihood has mixed."""
    problem, best, steps = profile.problem, profile.best, _STEP * profile.scale

    def predicted(c: Array) -> Array:
        return np.asarray(problem.model.expected_data(problem.pars(c, best.theta)), dtype=float)

    sm = predicted(np.zeros(len(best.c)))
    changes = [predicted(best.c + move) - predicted(best.c - move) for move in np.diag(steps)]
    return [
        sm if data is None else np.asarray(data, dtype=float),
        np.sqrt(read_covariance(problem.model.spec, len(sm)).diagonal()),
        sm,
        np.zeros(len(sm)),
        predicted(best.c),
        np.transpose(changes) / (2 * steps),
    ]


def goodness_of_fit(profile: Profile) -> tuple[GoodnessOfFit, list[str]]:
    """The test against the saturated model, and why not to trust its p-value."""
    problem, best = profile.problem, profile.best
    likelihood, information, messages = problem.likelihood, best.information, []
    is_live = np.ones(len(likelihood.bins), dtype=bool)
    if likelihood.counts:
        is_live = (information.rates > _EMPTY) | (problem.data[: len(is_live)] > 0)
        sparse = np.array(likelihood.bins)[is_live & (information.rates < _FEW_EVENTS)]
        if len(sparse):
            messages.append(
                f"Fewer than {_FEW_EVENTS:g} events are expected in {listing(sparse)}, so χ² does "
                "not hold for the goodness of fit, and its p-value is only a guide."
            )
    is_free = ~likelihood.nuisances.constrained[: information.layout.shared]
    absorbed = np.sqrt(information.weights)[:, None] * information.shared[:, is_free]
    most = int(is_live.sum()) - column_span(unit_columns(absorbed[is_live])).shape[1]
    rank = len(information.root)
    dof = most - min(len(best.c) - len(flat_directions(best, problem.box)), rank)
    statistic = max(best.deviance, 0.0)
    if dof <= 0:
        return GoodnessOfFit(statistic, max(dof, 0), None, None), []
    # The fit does no better than one of every term freely, and no worse than the true point.
    dofs = (dof, dof) if _is_linear(profile) else (most - rank, most)
    low, high = (float(special.chdtrc(n, statistic)) if n > 0 else 0.0 for n in dofs)
    pvalue = float(special.chdtrc(dof, statistic))
    return GoodnessOfFit(statistic, dof, pvalue, (low, high)), messages


def _is_linear(profile: Profile) -> bool:
    """Whether the coefficients move the prediction freely in a plane."""
    box, best = profile.problem.box, profile.best
    here, there = (best.likelihood.basis.slopes(c) for c in (best.c, best.c + profile.scale))
    return bool(np.isinf([box.lower, box.upper]).all() and np.array_equal(here, there))
