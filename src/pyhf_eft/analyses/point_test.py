"""The test of one point, jointly in any number of coefficients."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from scipy import special

from pyhf_eft.analyses.reporting import announce, provenance
from pyhf_eft.exceptions import AsymptoticsError, ComputationError, FitError, InputError
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.problem import set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.polynomial import Array
from pyhf_eft.results.base import SMTest
from pyhf_eft.results.point_test import PointTest


@single_threaded
def test_point(
    data: Any,
    model: Any,
    at: Mapping[str, float],
    *,
    profile: str | Sequence[str] = (),
    method: str | Method = "asymptotic",
    blind: bool = False,
) -> PointTest:
    """Test the point ``at``, such as ``{"cW": 0.1, "cHW": 0.0}``, jointly in its coefficients."""
    method = Method.of(method)
    problem = set_up(data, model, list(at), profile, blind=blind)
    point, fits = problem.point(list(at.values())), Profile(problem)
    if problem.allows(problem.sm):
        fits.at(problem.sm)  # it may find a lower minimum, which must happen before q is taken
    q = fits.q(point)
    statistic = _precise(TwoSided(fits, method), point)
    estimate, notes = statistic.pvalue(point), []
    if math.isinf(q):
        notes.append(problem.outside(point))
    clb = cls = None
    try:
        clb, cls = statistic.clb(point).value, statistic.cls(point).value
    except FitError:
        raise
    except (ComputationError, InputError) as error:
        notes.append(f"There is no CLs: {error}")
    result = PointTest(
        point=dict(zip(problem.tested, point.tolist(), strict=True)),
        q=q,
        pvalue=estimate.value,
        pvalue_error=estimate.error,
        wilks_pvalue=float(special.chdtrc(len(point), q)),
        clb=clb,
        cls=cls,
        best_fit=dict(zip(problem.likelihood.coefficients, fits.best.c.tolist(), strict=True)),
        distribution=statistic.distribution(point).name if math.isfinite(q) else "none",
        q_distribution=statistic.distribution(point),
        **provenance(problem, method, blind, [*notes, *statistic.warnings([point])]),
    )
    announce(result.warnings)
    return result


# pytest would collect a function of this name from any test module that imports it.
test_point.__test__ = False  # type: ignore[attr-defined]


def sm_test(statistic: Statistic) -> tuple[SMTest, list[str]]:
    """The test of the SM, and why if it has no p-value."""
    problem = statistic.problem
    if not problem.allows(problem.sm):
        note = f"The bounds of {', '.join(problem.tested)} exclude the SM, so it is not tested."
        return SMTest(math.inf, None, 0.0, None), [note]
    q = statistic.observed(problem.sm)
    wilks = float(special.chdtrc(len(problem.tested), q))
    try:
        estimate = statistic.pvalue(problem.sm)
    except AsymptoticsError as error:
        return SMTest(q, None, 0.0, wilks), [f"There is no SM p-value: {error}"]
    return SMTest(q, *estimate, wilks), []


def _precise(statistic: Statistic, point: Array) -> Statistic:
    """Sample more if the usual number of samples misses the precision that was asked for."""
    method = statistic.method
    p, error = statistic.pvalue(point)
    goal = method.precision * math.sqrt(max(p * (1 - p), 0.0475) / 0.0475)
    if method.name == "toys" or error <= goal:
        return statistic
    finer = method.precision * max(0.8 * goal / error, 0.5)
    return statistic.with_method(replace(method, precision=max(finer, 1e-4)))
