"""The ``impacts`` analysis: how far each nuisance parameter moves the ends of a confidence set.

Each parameter is fixed at its fitted value, and one post-fit error above and below it. Each group
is fixed at its fitted values. ``diagnostics.variations`` then finds the set again with the other
parameters profiled, so the shifts involve no linear approximation.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pyhf_eft.analyses.common.options import Options
from pyhf_eft.analyses.common.prepare import prepare
from pyhf_eft.analyses.common.reporting import announced, provenance_of
from pyhf_eft.analyses.diagnostics.curvature import curvature, fitted_nuisances
from pyhf_eft.analyses.diagnostics.variations import Fixed, variations
from pyhf_eft.exceptions import InputError
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.problem import Names, Problem, listed
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.method import Method, confidence_levels
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.inversion.confidence_sets import Sets, find_smooth_set
from pyhf_eft.remarks import Remark, warning
from pyhf_eft.results.kinds.global_fit import Parameter
from pyhf_eft.results.kinds.impacts import GroupImpact, Impact, Impacts
from pyhf_eft.results.kinds.interval import as_pieces
from pyhf_eft.workspace.patterns import matches, matching

#: The name of the group that is always added. With it fixed, the set has only statistical errors.
ALL_CONSTRAINED = "all constrained"


@single_threaded
def impacts(
    data: Any,
    model: Any,
    *,
    poi: str | None = None,
    cl: float = 0.95,
    groups: Mapping[str, Names] | None = None,
    only: Names | None = None,
    profile: Names = (),
    method: str | Method = "auto",
    **options: Any,
) -> Impacts:
    """Pulls, constraints, and how far each nuisance parameter or group moves the ends of a set.

    The set is found again with the parameter fixed at its fitted value, and one post-fit error
    above and below it. The usual impact on the best fit would jump between the minima.

    Args:
        data: The observations and the auxiliary data, from ``workspace.data(model)``.
        model: From ``workspace.model()``.
        poi: The coefficient; by default the model's.
        cl: The confidence level.
        groups: Shell-style patterns of the parameters in each group, which are fixed together at
            their fitted values. The group of all constrained ones is always added.
        only: Patterns of the parameters to vary one by one; by default all.
        profile: Coefficients to profile, or ``"all"``. The others stay at 0.
        method: As for :func:`interval`, except that ``"auto"`` takes a method without a Monte
            Carlo error, since impacts are small differences. With toys or a sampled distribution,
            each parameter costs three whole intervals.
        **options: The :class:`Options` of every analysis.

    Returns:
        The :class:`Impacts`.

    Example:
        >>> import pyhf_eft
        >>> modifiers = [
        ...     {"name": "eft", "type": "eftscale", "data": {"c": 0.1}},
        ...     {"name": "xsec", "type": "normsys", "data": {"hi": 1.1, "lo": 0.9}},
        ... ]
        >>> sample = {"name": "WW", "data": [400], "modifiers": modifiers}
        >>> workspace = pyhf_eft.load({
        ...     "channels": [{"name": "SR", "samples": [sample]}],
        ...     "observations": [{"name": "SR", "data": [400]}],
        ...     "measurements": [{"name": "fit", "config": {"poi": "c", "parameters": []}}],
        ...     "version": "1.0.0",
        ... })
        >>> model = workspace.model()
        >>> (xsec,) = pyhf_eft.impacts(workspace.data(model), model).impacts
        >>> round(xsec.constraint, 2), round(xsec.held.upper_shift, 1)
        (1.0, -1.6)
    """
    (level,) = confidence_levels([cl])
    method = Method.of(method)
    method.check_reach(1 - level)
    problem = prepare(model, data, Options(**options), poi and [poi], profile, method.seed)
    names = problem.likelihood.nuisances.names
    if not names:
        raise InputError("the model has no free nuisance parameter, so there are no impacts")
    members = _group_indices(problem, groups or {})
    varied = range(len(names)) if only is None else _matching_indices(problem, only)

    fits = Profile(problem, method.seed)
    chosen = find_smooth_set(TwoSided(fits, method), level)
    (nominal,), hessian = chosen.result, curvature(fits)
    fitted, theta = fitted_nuisances(fits, hessian.errors), fits.best.theta.tolist()
    tasks: dict[tuple[str, str], Fixed] = {}
    for index in varied:
        for kind, value in _fixed_values(problem, index, fitted[names[index]]).items():
            tasks[names[index], kind] = {index: value}
    for name, positions in members.items():
        tasks[name, "group"] = {index: theta[index] for index in positions}
    sets, failures = variations(chosen.statistic, nominal, tasks)

    rows = [
        Impact(
            name,
            one.value,
            one.error,
            one.pull,
            one.constraint,
            *(sets.get((name, kind)) for kind in ("held", "up", "down")),
        )
        for name, one in ((names[index], fitted[names[index]]) for index in varied)
    ]
    remarks = [*nominal.remarks(), *_noise(nominal), *hessian.remarks, *failures]
    result = Impacts(
        poi=problem.tested[0],
        cl=level,
        intervals=as_pieces([end.value for end in nominal.ours]),
        impacts=tuple(sorted(rows, key=_largest_shift, reverse=True)),
        groups=tuple(
            GroupImpact(name, tuple(names[i] for i in positions), sets.get((name, "group")))
            for name, positions in members.items()
        ),
        **provenance_of(chosen, nominal.points, remarks),
    )
    return announced(result)


def _fixed_values(problem: Problem, index: int, fitted: Parameter) -> dict[str, float]:
    """The values at which to fix one parameter, by kind of variation, clipped to its bounds."""
    if math.isnan(fitted.error):
        return {"held": fitted.value}
    nuisances = problem.likelihood.nuisances
    up = min(fitted.value + fitted.error, float(nuisances.upper[index]))
    down = max(fitted.value - fitted.error, float(nuisances.lower[index]))
    return {"held": fitted.value, "up": up, "down": down}


def _group_indices(problem: Problem, groups: Mapping[str, Names]) -> dict[str, list[int]]:
    """The indices in θ of each group's members, including the group ``ALL_CONSTRAINED``."""
    if ALL_CONSTRAINED in groups:
        raise InputError(f"the group {ALL_CONSTRAINED!r} is always there; choose another name")
    members = {name: _matching_indices(problem, patterns) for name, patterns in groups.items()}
    members[ALL_CONSTRAINED] = np.flatnonzero(problem.likelihood.nuisances.constrained).tolist()
    return {name: positions for name, positions in members.items() if positions}


def _matching_indices(problem: Problem, patterns: Names) -> list[int]:
    """The indices in θ that the patterns match. A per-bin modifier's name matches all its bins."""
    names = problem.likelihood.nuisances.names
    chosen: set[str] = set()
    bins = [name for name in names if name.endswith("]")]
    for pattern in listed(patterns):
        by_modifier = [name for name in bins if matches(pattern, [name.rpartition("[")[0]])]
        by_name = (
            matches(pattern, names) if by_modifier else matching(pattern, names, "free parameter")
        )
        chosen.update(by_modifier, by_name)
    return [index for index, name in enumerate(names) if name in chosen]


def _largest_shift(impact: Impact) -> float:
    """The largest shift of an end, for ranking. It is infinite if an end appears or vanishes."""
    sets = [one for one in (impact.held, impact.up, impact.down) if one]
    shifts = [abs(shift) for one in sets for shift in (one.lower_shift, one.upper_shift)]
    return max((math.inf if math.isnan(shift) else shift for shift in shifts), default=0.0)


def _noise(nominal: Sets) -> list[Remark]:
    """A warning if the ends of the sets have a Monte Carlo error."""
    error = max((end.error for end in nominal.ours), default=0.0)
    if not (error and nominal.inversion.is_noisy):
        return []
    name = nominal.inversion.statistic.problem.tested[0]
    cause = f"The ends for {name}, and so their shifts, have a Monte Carlo error of {error:.2g}."
    return [warning("noise", cause, "Use the method auto, which has none here.")]
