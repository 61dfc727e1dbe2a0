"""The global fit, with what a collaboration checks before it trusts a set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyhf_eft.analyses.common.held import prepare_problem
from pyhf_eft.analyses.common.options import with_options
from pyhf_eft.analyses.common.reporting import announce, provenance
from pyhf_eft.analyses.diagnostics.curvature import Curvature, curvature, fitted_nuisances
from pyhf_eft.analyses.diagnostics.goodness import goodness_of_fit
from pyhf_eft.analyses.diagnostics.yields import bin_yields, prediction_at
from pyhf_eft.exceptions import ComputationError
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.fit import Fit, evaluated
from pyhf_eft.fitting.flat_directions import determined
from pyhf_eft.fitting.problem import Problem, coefficients_of
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.assumptions import best_fit_warnings
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.inversion.confidence_sets import find_sets
from pyhf_eft.polynomial import Array
from pyhf_eft.results.base import Searches
from pyhf_eft.results.kinds.global_fit import GlobalFit, Minimum, Parameter

#: Two fits are one minimum if −2 ln L differs by less than the first number, and no coefficient
#: by more scales than the second.
_SAME_DEPTH, _SAME_PLACE = 1e-3, 0.05
#: A point is no minimum if one of this many starts right beside it leads lower.
_NUDGES = 4
#: The level of the set at whose ends the prediction is given.
_LEVEL = 0.95
#: Correlations keep so many decimals: more than the Hessian is good for, and a short file.
_DECIMALS = 8


@with_options
@single_threaded
def fit(
    data: Any,
    model: Any,
    *,
    poi: str | Sequence[str] | None = None,
    profile: str | Sequence[str] = (),
    blind: bool = False,
    seed: int = 0,
    method: str | Method = "asymptotic",
    ends: bool | None = None,
) -> GlobalFit:
    """The global fit: parameters, errors, correlations, other minima, yields, goodness of fit.

    It is the minimum that ``interval`` and ``region`` rest on. A local minimiser, such as pyhf's
    or cabinetry's, may end in another one unless it starts from this result's ``pars``.

    Args:
        data: The observations and the auxiliary data, from ``workspace.data(model)``.
        model: From ``workspace.model()``.
        poi: The coefficients to fit; by default the model's POI, or all if it has none.
        profile: More coefficients to free, or ``"all"``. The others stay at 0.
        blind: Whether SM Asimov data replace the observations; ``data`` may then be None.
        seed: Seeds the search for the global minimum, and the toys. Unless it is 0, it replaces
            the seed of the method.
        method: With ``"toys"`` or ``"auto"``, the p-value of the goodness of fit comes from toys,
            and otherwise from χ². A :class:`Method` adds settings.
        ends: Whether to add the prediction at the ends of the first coefficient's 95% set, for the
            figure. That takes as long as the set, so by default it is done only if no other
            coefficient is free.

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
    if poi is None and hasattr(model, "config") and model.config.poi_name is None:
        poi = coefficients_of(model) or None
    problem = prepare_problem(data, model, poi, profile, blind=blind)
    fits = Profile(problem, method.seed)
    if ends is None:
        ends = len(problem.likelihood.coefficients) == 1
    limits = _ends(problem, method) if ends else []
    best, reached = fits.best, fits.found.reached
    values, flat = determined(best, problem.box)
    found = curvature(fits)
    goodness, doubts = goodness_of_fit(fits, method)
    notes = [*problem.notes, *best_fit_warnings(fits), *flat, *found.warnings, *doubts]
    result = GlobalFit(
        pois=problem.tested,
        parameters=_parameters(fits, values, found),
        pars=tuple(problem.pars(best.c, best.theta).tolist()),
        correlation=_correlation(fits, found),
        minima=_minima(fits),
        yields=bin_yields(fits, found.covariance, None if blind else data),
        goodness_of_fit=goodness,
        complete=fits.found.complete,
        held=tuple(name for name in coefficients_of(model) if _is_at_zero(problem, name)),
        at_ends=tuple(prediction_at(fits, c, _LEVEL) for c in limits),
        method_used="toys" if goodness.by_toys else method.name,
        searches=None if reached is None else Searches(fits.found.started, reached, None),
        **provenance(problem, method, blind, notes),
    )
    announce(result.warnings)
    return result


def _ends(problem: Problem, method: Method) -> list[Array]:
    """All free coefficients at the outermost ends of the first one's set; none if that fails."""
    first = replace(
        problem, tested=problem.tested[:1], profiled=(*problem.tested[1:], *problem.profiled)
    )
    # This is only a guide for the eye, so it runs no toys.
    quick = Method(
        "asymptotic" if method.name in ("toys", "auto") else method.name,
        seed=method.seed,
        progress=method.progress,
    )
    profile = Profile(first, method.seed)
    try:
        (sets,) = find_sets(TwoSided(profile, quick), [_LEVEL]).result
    except ComputationError:
        return []
    outermost = sets.ours[:1] + sets.ours[-1:]
    return [profile.at(np.array([end.value])).c for end in outermost if end.kind == "crossing"]


def _is_at_zero(problem: Problem, name: str) -> bool:
    value = problem.parameters.values[problem.model.config.par_slice(name).start]
    return name not in problem.likelihood.coefficients and not value


def _parameters(profile: Profile, c: Array, found: Curvature) -> dict[str, Parameter]:
    problem = profile.problem
    held = zip(problem.model.config.par_names, problem.parameters.values.tolist(), strict=True)
    parameters = {name: Parameter(value, 0.0, True, None, None) for name, value in held}
    for name, value, error in zip(problem.likelihood.coefficients, c, found.errors, strict=False):
        parameters[name] = Parameter(float(value), float(error), False, None, None)
    return parameters | fitted_nuisances(profile, found.errors)


def _correlation(profile: Profile, found: Curvature) -> tuple[tuple[float, ...], ...]:
    config, likelihood = profile.problem.model.config, profile.problem.likelihood
    places = [config.par_slice(name).start for name in likelihood.coefficients]
    places += likelihood.nuisances.indices.tolist()
    matrix = np.eye(config.npars)
    matrix[np.ix_(places, places)] = found.covariance / np.outer(found.errors, found.errors)
    return tuple(map(tuple, (matrix.round(_DECIMALS) + 0.0).tolist()))


def _minima(profile: Profile) -> tuple[Minimum, ...]:
    """The distinct minima, each with its mirror images."""
    problem, best = profile.problem, profile.found.fits[0]
    kept: list[tuple[Array, float]] = []
    for one in profile.found.fits:
        q = max(one.deviance - best.deviance, 0.0)
        is_flat = np.isnan(determined(one, problem.box)[0])
        for image in _images(profile, one.c):
            c = np.where(is_flat, np.nan, image)
            if not any(
                abs(q - depth) < _SAME_DEPTH
                and not np.any(np.abs(c - place) > _SAME_PLACE * profile.scale)
                for place, depth in kept
            ) and (not kept or _is_minimum(profile, one, image)):
                kept.append((c, q))
    names = problem.likelihood.coefficients
    kept.sort(key=lambda pair: pair[1])
    return tuple(Minimum(dict(zip(names, c.tolist(), strict=True)), q) for c, q in kept)


def _is_minimum(profile: Profile, fit: Fit, c: Array) -> bool:
    """Whether no start right beside c, which is a fit or its mirror image, leads lower.

    A descent stops on a saddle if it starts there, and the image of a minimum on a bound need not
    be a minimum.
    """
    problem, limit = profile.problem, profile.gaussian_limit(fit)
    likelihood, data, surface = problem.likelihood, problem.data, limit.surface
    noise = np.random.default_rng(0).standard_normal((_NUDGES, len(c)))
    c = np.clip(c + _SAME_PLACE * surface.scale * noise, surface.lower, surface.upper)
    if likelihood.counts:
        starts = np.hstack([c, np.tile(fit.theta, (len(c), 1))])
        lowest = problem.fitter.minima(starts, problem.box, data, retry=False).deviance.min()
    else:
        c = surface.descend(c, limit.target[None], np.zeros(len(c)), 1e-10, 100)[0]
        lowest = min(one.deviance for one in evaluated(likelihood, c, data))
    return bool(lowest > fit.deviance - _SAME_DEPTH)


def _images(profile: Profile, c: Array) -> Array:
    """The point, and those with one sign or all flipped that predict exactly the same."""
    box, basis = profile.problem.box, profile.problem.likelihood.basis
    points = c * np.vstack([np.ones(len(c)), 1 - 2 * np.eye(len(c)), -np.ones(len(c))])
    values = basis.monomials(points)
    is_allowed = np.all((box.lower <= points) & (points <= box.upper), axis=1)
    return points[is_allowed & np.all(values == values[0], axis=1)]
