"""The ``asimov`` analysis: the constants L̄, N̄, ρ and σ_c², and the case that they describe.

The constants are lengths and cosines of templates under the information matrix of the Asimov data,
with the nuisance parameters profiled (arXiv:2207.01350, §3.2.1 and §5.2). They are exact in the
Gaussian limit. As a check, σ_c² is also found from conditional fits to the Asimov data.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pyhf_eft.analyses.common.options import Options
from pyhf_eft.analyses.common.prepare import Prepared
from pyhf_eft.analyses.common.reporting import announced, provenance
from pyhf_eft.exceptions import ComputationError
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.local_fit import Fitter
from pyhf_eft.fitting.problem import Names
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.fitting.search import Budget, Search
from pyhf_eft.hypothesis.assumptions import effective_events
from pyhf_eft.hypothesis.mean_shift import mean_shift
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.inversion.line_root import root
from pyhf_eft.polynomial import Array, format_monomial
from pyhf_eft.ratios import Ratios
from pyhf_eft.results.kinds.constants import Constants
from pyhf_eft.subspace import column_span, unit_columns


@single_threaded
def asimov(
    data: Any,
    model: Any,
    *,
    poi: Names | None = None,
    at: Mapping[str, float] | None = None,
    profile: Names = (),
    **options: Any,
) -> Constants:
    """The case that a model belongs to, and its constants L̄, N̄, ρ and σ_c² (paper §3.2.1, §5.2).

    They come from Asimov data at the fit of the nuisance parameters to ``data``.

    Args:
        data: The observations and the auxiliary data, from ``workspace.data(model)``.
        model: From ``workspace.model()``.
        poi: One coefficient or several; by default those in ``at``, or else the model's.
        at: Values other than 0, of these coefficients or of others.
        profile: Coefficients to profile, or ``"all"``. The others stay at 0.
        **options: The :class:`Options` of every analysis.

    Returns:
        The :class:`Constants`.

    Example:
        >>> import pyhf_eft
        >>> workspace = pyhf_eft.load(
        ...     {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        ... )
        >>> model = workspace.model()
        >>> constants = pyhf_eft.asimov(workspace.data(model), model)
        >>> constants.kind, constants.distribution, round(constants.sigma_c2, 6)
        ('quadratic', 'half-line', 0.5)
    """
    at = dict(at or {})
    names = [poi] if isinstance(poi, str) else list(at if poi is None or not len(poi) else poi)
    held = {name: value for name, value in at.items() if name not in names}
    problem = Prepared(model, data, Options(**options)).problem(names or None, profile, held)
    point = problem.point([at.get(name, 0.0) for name in problem.tested])
    return announced(constants_at(TwoSided(Profile(problem), Method("asymptotic")), point))


def constants_at(statistic: Statistic, point: Array) -> Constants:
    """The constants of a two-sided asymptotic statistic at a tested point."""
    problem, fit = statistic.problem, statistic.profile.at(point)
    if math.isinf(fit.deviance):
        raise ComputationError(problem.outside(point).cause)
    distribution = statistic.distribution(point)
    monomials, matrix = problem.likelihood.monomials, fit.information.root
    templates, terms = matrix, list(monomials)
    is_ratio = isinstance(problem.likelihood.basis, Ratios)
    if is_ratio:
        # A ratio has no fixed templates, so expand it to second order around this point.
        curve = problem.likelihood.basis.mixed(matrix.T)
        templates = np.vstack([curve.along(fit.c, i)[1:] for i in range(len(point))]).T
        terms = [(name,) * order for name in problem.tested for order in (1, 2)]
    length = dict(zip(terms, np.linalg.norm(templates, axis=0).tolist(), strict=True))
    active_terms = [m for m in terms if length[m] and set(m) <= set(problem.tested)]
    unit = unit_columns(templates)[:, [terms.index(m) for m in active_terms]]
    N = [length.get((name, name), 0.0) for name in problem.tested]
    scans = [
        _sigma_from_scan(fit, monomials.index((name, name)), 1 / size)
        if size and not is_ratio
        else None
        for name, size in zip(problem.tested, N, strict=True)
    ]

    def one_or_tuple(values: Sequence[float | None]) -> Any:
        return tuple(values) if len(values) > 1 else values[0]

    has_cross_term = any(len(set(monomial)) > 1 for monomial in active_terms)
    return Constants(
        point=dict(zip(problem.tested, point.tolist(), strict=True)),
        kind="general"
        if has_cross_term
        else " x ".join(kind_of(fit, name) for name in problem.tested),
        L=one_or_tuple([length.get((name,), 0.0) for name in problem.tested]),
        N=one_or_tuple(N),
        rho=float(np.clip(unit[:, 0] @ unit[:, 1], -1, 1)) if len(active_terms) == 2 else None,
        sigma_c2=one_or_tuple([1 / size if size else None for size in N]),
        sigma_c2_scan=one_or_tuple(scans),
        monomials=tuple(map(format_monomial, monomials)),
        information=tuple(map(tuple, (matrix.T @ matrix).tolist())),
        rank=len(matrix),
        mean_shift=float(np.linalg.norm(mean_shift(fit))),
        effective_events=effective_events(fit)[0],
        distribution=distribution.name,
        q_distribution=distribution,
        **provenance(problem, statistic.method, statistic.remarks([point])),
    )


def kind_of(fit: Fit, name: str) -> str:
    """The case of one coefficient, such as "quadratic".

    It follows from the terms that hold no other coefficient and that the data are sensitive to.
    """
    matrix = fit.information.root
    if isinstance(fit.likelihood.basis, Ratios):
        return "ratio" if matrix.any() else "none"
    own = [
        i for i, m in enumerate(fit.likelihood.monomials) if set(m) == {name} and matrix[:, i].any()
    ]
    degrees = tuple(len(fit.likelihood.monomials[i]) for i in own)
    if len(own) > 1 and column_span(unit_columns(matrix[:, own])).shape[1] == 1:
        return "single-direction"
    kinds: dict[tuple[int, ...], str] = {
        (): "none",
        (1,): "linear",
        (2,): "quadratic",
        (1, 2): "linear+quadratic",
    }
    return kinds.get(degrees, "polynomial")


def _sigma_from_scan(fit: Fit, index: int, guess: float) -> float | None:
    """The increase of one monomial that raises −2 ln L of the Asimov data by 1 (paper §3.2.1).

    The other monomials are fixed, and the nuisance parameters are profiled. ``guess`` is the value
    in the Gaussian limit. The result is None if no increase is large enough.
    """
    if not fit.likelihood.counts:
        return guess
    likelihood = fit.likelihood.by_monomial()
    fitter, data = Fitter(likelihood), likelihood.expected(fit.m, fit.theta)

    def excess(rise: float) -> float:
        m = fit.m + rise * (np.arange(len(fit.m)) == index)
        ((found, *_),) = (
            Search(fitter, np.append(m, fit.theta)[None], Box(m, m), data, Budget()).run().fits()
        )
        # Outside the model the deviance is infinite, and the root finder needs a finite value.
        return min(math.sqrt(max(found.deviance, 0.0)), 10.0) - 1

    return root(excess, 0.0, guess, 1e-7 * guess, (0.0, float(likelihood.search_limit[index])))
