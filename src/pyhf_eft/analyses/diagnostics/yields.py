"""The yields before and after the global fit, with their error bands.

The post-fit band propagates the covariance of the fit linearly. The pre-fit band adds the ±1σ
variations of the constrained parameters in quadrature.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from pyhf_eft.analyses.diagnostics.curvature import Curvature, constraints
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.likelihood.local_moves import moves_in_turns
from pyhf_eft.polynomial import Array
from pyhf_eft.results.kinds.global_fit import Prediction, Yield

#: The step of the central differences of a Gaussian prediction, in scales. They are exact up to
#: square terms, and for higher terms their relative error is about the square of the step.
_DIFFERENCE_STEP = 1e-4


def bin_yields(profile: Profile, hessian: Curvature, data: Any) -> tuple[Yield, ...]:
    """The yields of each bin, given the covariance of (c, θ). ``data`` is None for a blind fit."""
    problem = profile.problem
    if problem.likelihood.counts:
        names, columns = problem.likelihood.bins, _histfactory_columns(profile)
    else:
        names, columns = problem.model.bins, _gaussian_columns(profile, data)
    *values, slopes = columns
    information = profile.best.information
    places = information.layout.bins, np.arange(len(information.local))
    local = sparse.csr_matrix((information.local, places), (len(names), len(information.local)))
    shared_root, local_root = np.vsplit(hessian.root, [slopes.shape[1]])
    variances = np.sum((slopes @ shared_root + local @ local_root) ** 2, axis=1)
    band = np.sqrt(variances + (local @ hessian.within_bins @ local.T).diagonal())
    rows = np.transpose([*values, band]).tolist()
    return tuple(Yield(name, *row) for name, row in zip(names, rows, strict=True))


def prediction_at(profile: Profile, c: Array, cl: float) -> Prediction:
    """The yields at these coefficients, with the nuisance parameters at the global fit."""
    problem, likelihood, theta = profile.problem, profile.problem.likelihood, profile.best.theta
    if likelihood.counts:
        yields = likelihood.rates(likelihood.basis.monomials(c[None]), theta[None])[0]
    else:
        yields = np.asarray(problem.model.expected_data(problem.pars(c, theta)), dtype=float)
    return Prediction(problem.tested[0], float(c[0]), cl, tuple(yields.tolist()))


def _histfactory_columns(profile: Profile) -> list[Array]:
    """The fields ``observed`` to ``postfit`` of ``Yield``, and the Jacobian without local θ."""
    best, likelihood = profile.best, profile.problem.likelihood
    nuisances, information = likelihood.nuisances, best.information
    sm = likelihood.basis.monomials(np.zeros((1, len(best.c))))
    # As in cabinetry, each constrained parameter adds half the range of its ±1σ variations.
    moves = moves_in_turns(np.nan_to_num(constraints(profile)[1]), information.layout)
    up, down = (
        likelihood.rates(np.repeat(sm, len(moves), axis=0), nuisances.nominal + sign * moves)
        for sign in (1, -1)
    )
    return [
        profile.problem.data[: len(likelihood.bins)],
        np.sqrt(np.maximum(information.rates, 0.0)),
        likelihood.rates(sm, nuisances.nominal[None])[0],
        np.linalg.norm(up - down, axis=0) / 2,
        information.rates,
        np.hstack([information.terms @ likelihood.basis.slopes(best.c), information.shared]),
    ]


def _gaussian_columns(profile: Profile, data: Any) -> list[Array]:
    """The fields ``observed`` to ``postfit`` of ``Yield``, and the prediction's Jacobian in c.

    The likelihood of a Gaussian measurement mixes the bins to decorrelate them, so the values in
    the original bins come from the model.
    """
    problem, best, steps = profile.problem, profile.best, _DIFFERENCE_STEP * profile.scale

    def predicted(c: Array) -> Array:
        return np.asarray(problem.model.expected_data(problem.pars(c, best.theta)), dtype=float)

    sm = predicted(np.zeros(len(best.c)))
    changes = [predicted(best.c + move) - predicted(best.c - move) for move in np.diag(steps)]
    return [
        sm if data is None else np.asarray(data, dtype=float),
        problem.model.whiten.errors,
        sm,
        np.zeros(len(sm)),
        predicted(best.c),
        np.transpose(changes) / (2 * steps),
    ]
