"""The ``fit`` analysis: the global fit, with what a collaboration checks before it trusts a set.

The minima come from the global search of ``fitting.profile``, which provably finds them all only if
the result is ``complete``. This module merges duplicates, adds mirror images, and drops the saddle
points that a descent from nearby reveals. ``diagnostics/`` has the errors, the yields and the
goodness of fit.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyhf_eft.analyses.common.options import Options
from pyhf_eft.analyses.common.prepare import Prepared
from pyhf_eft.analyses.common.reporting import announced, provenance
from pyhf_eft.analyses.diagnostics.curvature import Curvature, curvature, fitted_nuisances
from pyhf_eft.analyses.diagnostics.goodness import goodness_of_fit
from pyhf_eft.analyses.diagnostics.yields import bin_yields, prediction_at
from pyhf_eft.exceptions import ComputationError
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.doubts import best_fit_remarks
from pyhf_eft.fitting.fit import Fit, evaluated
from pyhf_eft.fitting.flat_directions import determined
from pyhf_eft.fitting.problem import Names, Problem, coefficients_of
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.calibrations import PLAIN_TOYS
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.inversion.confidence_sets import find_sets
from pyhf_eft.polynomial import Array
from pyhf_eft.results.base import Searches
from pyhf_eft.results.correlation import Correlation, correlation_of
from pyhf_eft.results.kinds.global_fit import GlobalFit, Minimum, Parameter

#: Two fits can be one minimum only if their −2 ln L differs by less than this. It is above the
#: precision of a converged fit, and is the last digit that the table of minima prints.
_SAME_MINIMUM_Q = 1e-3
#: Two fits can be one minimum only if no coefficient differs by more than this many scales. Over
#: that distance the prediction changes by only about 0.05σ.
_SAME_MINIMUM_DISTANCE = 0.05
#: The number of random starts beside a point that check whether it is a local minimum. More starts
#: would miss fewer saddle points, and each costs a fit.
_SADDLE_CHECK_STARTS = 4
#: The prediction is given at the ends of the set at this level, the default of ``interval``.
_ENDS_CL = 0.95


@single_threaded
def fit(
    data: Any,
    model: Any,
    *,
    poi: Names | None = None,
    profile: Names = (),
    seed: int = 0,
    method: str | Method = "auto",
    ends: bool | None = None,
    **options: Any,
) -> GlobalFit:
    """The global fit: parameters, errors, correlations, other minima, yields, goodness of fit.

    It is the minimum that ``interval`` and ``region`` rest on. A local minimiser, such as pyhf's
    or cabinetry's, may end in another one unless it starts from this result's ``pars``.

    Args:
        data: The observations and the auxiliary data, from ``workspace.data(model)``.
        model: From ``workspace.model()``.
        poi: The coefficients to fit; by default the model's POI, or all if it has none.
        profile: More coefficients to free, or ``"all"``. The others stay at 0.
        seed: Seeds the search for the global minimum, and the toys. Unless it is 0, it replaces
            the seed of the method.
        method: Where the p-value of the goodness of fit comes from. ``"toys"`` uses toys, and so
            does ``"auto"`` unless χ² holds. The others use χ². A :class:`Method` adds settings.
        ends: Whether to add the prediction at the ends of the first coefficient's 95% set, for the
            figure. That takes as long as the set, so by default it is done only if no other
            coefficient is free.
        **options: The :class:`Options` of every analysis.

    Returns:
        A :class:`GlobalFit`.

    Example:
        >>> import pyhf_eft
        >>> workspace = pyhf_eft.load(
        ...     {"observed": [3, 1], "sm": [2, 2], "errors": [1, 1], "terms": {"c": [2, 0]}}
        ... )
        >>> model = workspace.model()
        >>> result = pyhf_eft.fit(workspace.data(model), model)
        >>> round(result.parameters["c"].value, 3), round(result.parameters["c"].error, 3)
        (0.5, 0.5)
        >>> round(result.goodness_of_fit.pvalue, 3)
        0.317
    """
    method = Method.of(method)
    method = replace(method, seed=seed or method.seed)
    prepared = Prepared(model, data, Options(**options), method.seed)
    has_poi = poi is not None or prepared.model.config.poi_name
    problem = prepared.problem(poi if has_poi else "all", profile)
    fits = Profile(problem, method.seed)
    if ends is None:
        ends = len(problem.likelihood.coefficients) == 1
    at_ends = _coefficients_at_ends(problem, method) if ends else []
    best, reached = fits.best, fits.found.reached
    values, flat = determined(best, problem.box)
    hessian = curvature(fits)
    goodness, doubts = goodness_of_fit(fits, method)
    remarks = [*best_fit_remarks(fits), *flat, *hessian.remarks, *doubts]
    used = PLAIN_TOYS if goodness.by_toys else method.calibration.without_toys
    result = GlobalFit(
        pois=problem.tested,
        parameters=_parameters(fits, values, hessian),
        pars=tuple(problem.pars(best.c, best.theta).tolist()),
        correlation=_correlation(fits, hessian),
        minima=_minima(fits),
        yields=bin_yields(fits, hessian, None if problem.blind else prepared.data),
        goodness_of_fit=goodness,
        complete=fits.found.complete,
        held=tuple(
            name for name in coefficients_of(problem.model) if _is_held_at_zero(problem, name)
        ),
        at_ends=tuple(prediction_at(fits, c, _ENDS_CL) for c in at_ends),
        searches=None if reached is None else Searches(fits.found.started, reached, None),
        **provenance(problem, method, remarks, used.name),
    )
    return announced(result)


def _coefficients_at_ends(problem: Problem, method: Method) -> list[Array]:
    """The conditional fit's coefficients at each outermost end of the first coefficient's set.

    Ends that are no crossings are left out, and the list is empty if the set cannot be computed.
    """
    first = replace(
        problem, tested=problem.tested[:1], profiled=(*problem.tested[1:], *problem.profiled)
    )
    # These ends only guide the eye in a figure, so they are not worth toys.
    quick = Method(method.calibration.without_toys.name, seed=method.seed, progress=method.progress)
    profile = Profile(first, method.seed)
    try:
        (sets,) = find_sets(TwoSided(profile, quick), [_ENDS_CL]).result
    except ComputationError:
        return []
    outermost = sets.ours[:1] + sets.ours[-1:]
    return [profile.at(np.array([end.value])).c for end in outermost if end.kind == "crossing"]


def _is_held_at_zero(problem: Problem, name: str) -> bool:
    value = problem.parameters.values[problem.model.config.par_slice(name).start]
    return name not in problem.likelihood.coefficients and not value


def _parameters(profile: Profile, c: Array, hessian: Curvature) -> dict[str, Parameter]:
    """Every parameter of the model in pyhf's order, including the fixed ones."""
    problem = profile.problem
    held = zip(problem.model.config.par_names, problem.parameters.values.tolist(), strict=True)
    parameters = {name: Parameter(value, 0.0, True, None, None) for name, value in held}
    for name, value, error in zip(problem.likelihood.coefficients, c, hessian.errors, strict=False):
        parameters[name] = Parameter(float(value), float(error), False, None, None)
    return parameters | fitted_nuisances(profile, hessian.errors)


def _correlation(profile: Profile, hessian: Curvature) -> Correlation:
    """The correlation matrix of all parameters in pyhf's order. Fixed ones are uncorrelated."""
    config, likelihood = profile.problem.model.config, profile.problem.likelihood
    chosen = [config.par_slice(name).start for name in likelihood.coefficients]
    indices = np.append(chosen, likelihood.nuisances.indices)
    # The factor needs a column in which to mark the parameters without an error.
    factor = np.zeros((config.npars, max(hessian.root.shape[1], 1)))
    factor[indices, : hessian.root.shape[1]] = hessian.root
    factor[indices] /= hessian.errors[:, None]
    within = sparse.triu(hessian.within_bins, 1)
    ends = len(indices) - within.shape[0] + np.array([within.row, within.col])
    terms = np.nan_to_num(within.data / hessian.errors[ends].prod(axis=0))
    pairs = np.column_stack([*np.sort(indices[ends], axis=0), terms])
    return correlation_of(factor, pairs, np.setdiff1d(np.arange(config.npars), indices))


def _minima(profile: Profile) -> tuple[Minimum, ...]:
    """The distinct minima, each with its mirror images."""
    problem, best = profile.problem, profile.found.fits[0]
    kept: list[tuple[Array, float]] = []
    for one in profile.found.fits:
        q = max(one.deviance - best.deviance, 0.0)
        is_flat = np.isnan(determined(one, problem.box)[0])
        for image in _mirror_images(profile, one.c):
            c = np.where(is_flat, np.nan, image)
            if not any(
                abs(q - kept_q) < _SAME_MINIMUM_Q
                and not np.any(np.abs(c - kept_c) > _SAME_MINIMUM_DISTANCE * profile.scale)
                for kept_c, kept_q in kept
            ) and (not kept or _is_minimum(profile, one, image)):
                kept.append((c, q))
    names = problem.likelihood.coefficients
    kept.sort(key=lambda pair: pair[1])
    return tuple(Minimum(dict(zip(names, c.tolist(), strict=True)), q) for c, q in kept)


def _is_minimum(profile: Profile, fit: Fit, c: Array) -> bool:
    """Whether ``c``, which is the point of ``fit`` or a mirror image of it, is a local minimum.

    It counts as one if no descent from a nearby start ends lower. The check is needed because a
    descent that starts on a saddle point stays there, and because the mirror image of a minimum on
    a bound need not be a minimum.
    """
    problem, limit = profile.problem, profile.gaussian_limit(fit)
    likelihood, data, surface = problem.likelihood, problem.data, limit.surface
    noise = np.random.default_rng(0).standard_normal((_SADDLE_CHECK_STARTS, len(c)))
    c = np.clip(c + _SAME_MINIMUM_DISTANCE * surface.scale * noise, surface.lower, surface.upper)
    if likelihood.counts:
        starts = np.hstack([c, np.tile(fit.theta, (len(c), 1))])
        lowest = problem.fitter.minima(starts, problem.box, data, retry=False).deviance.min()
    else:
        c = surface.descend(c, limit.target[None], np.zeros(len(c)), 1e-10, 100)[0]
        lowest = min(one.deviance for one in evaluated(likelihood, c, data))
    return bool(lowest > fit.deviance - _SAME_MINIMUM_Q)


def _mirror_images(profile: Profile, c: Array) -> Array:
    """``c`` itself, and the allowed points with one or all signs flipped that predict the same."""
    box, basis = profile.problem.box, profile.problem.likelihood.basis
    points = c * np.vstack([np.ones(len(c)), 1 - 2 * np.eye(len(c)), -np.ones(len(c))])
    values = basis.monomials(points)
    is_allowed = np.all((box.lower <= points) & (points <= box.upper), axis=1)
    return points[is_allowed & np.all(values == values[0], axis=1)]
