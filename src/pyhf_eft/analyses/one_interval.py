"""The confidence sets of one coefficient, as results."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pyhf_eft.analyses.common.reporting import provenance, provenance_of
from pyhf_eft.analyses.point_test import sm_test
from pyhf_eft.execution.runner import Runner
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.flat_directions import determined
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.auto import GAUSSIAN
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.hypothesis.power import power_warnings, powers
from pyhf_eft.hypothesis.statistic import significance
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.inversion.confidence_sets import Sets, find_sets
from pyhf_eft.inversion.line_ends import Boundary
from pyhf_eft.results.base import SMTest
from pyhf_eft.results.caveats import elsewhere
from pyhf_eft.results.kinds.interval import ExpectedScan, Interval, ProfileScan, as_pieces
from pyhf_eft.subspace import RANK_TOLERANCE, column_span, unit_columns

#: What one set counts in the progress, in p-values: the scan, and two ends.
_SET_COST = 3.5
#: The values at which q of a linear model is listed, in units of the widest set's half-width.
_LINEAR_SCAN = np.linspace(-1.3, 1.3, 27)


@dataclass(frozen=True)
class Request:
    """What is asked of each coefficient."""

    levels: Sequence[float]
    method: Method
    expected: bool
    blind: bool


def is_linear(problem: Problem, method: Method) -> bool:
    """Whether the sets have a closed form: Wilks' theorem holds exactly (paper §3.1)."""
    likelihood, box = problem.likelihood, problem.box
    is_free = np.isinf([box.lower, box.upper]).all()
    straight = likelihood.basis.powers.sum(axis=1).max(initial=0) <= 1
    return bool(is_free and straight and not likelihood.counts and method.name != "toys")


def intervals_of(profile: Profile, request: Request, runner: Runner) -> list[Interval]:
    """One result for each level."""
    problem, method, blind = profile.problem, request.method, request.blind
    name, is_twice = problem.tested[0], request.expected and not blind
    with runner.progress.stage(
        f"set of {name}", 1 + _SET_COST * len(request.levels) * (1 + is_twice)
    ):
        chosen = forecast = find_sets(TwoSided(profile, method, runner), request.levels)
        statistic = chosen.statistic
        sm, notes = sm_test(statistic)
        power = [
            powers(statistic, [end.value if end.kind == "crossing" else None for end in sets.ours])
            for sets in chosen.result
        ]
        if is_twice:
            asimov = TwoSided(Profile(problem.blinded(), method.seed), method, runner)
            forecast = find_sets(asimov.using(statistic.name), request.levels)
    best, flat = determined(profile.best, problem.box)
    results, has_forecast = [], request.expected or blind
    for level, found, foreseen, (at_ends, powerless) in zip(
        request.levels, chosen.result, forecast.result, power, strict=True
    ):
        messages = [
            *(_dependence(profile.best) or flat),
            *found.warnings(),
            *powerless,
            *notes,
            *statistic.warnings(found.points),
        ]
        messages += elsewhere("On the Asimov data", foreseen.shortfalls() if is_twice else [])
        results.append(
            Interval(
                poi=name,
                cl=level,
                best_fit=float(best[0]),
                intervals=_pairs(found.ours, "value"),
                errors=_pairs(found.ours, "error"),
                ends=_pairs(found.ours, "kind"),
                power=as_pieces(at_ends),
                wilks_intervals=_pairs(found.wilks, "value"),
                expected_intervals=_pairs(foreseen.ours, "value") if has_forecast else None,
                expected_wilks_intervals=_pairs(foreseen.wilks, "value") if has_forecast else None,
                sm=sm,
                distribution=found.inversion.distribution,
                scan=found.trace(),
                complete=found.complete and foreseen.complete,
                expected_scan=_expected_scan(foreseen) if is_twice else None,
                **provenance_of(chosen, found.points, blind, messages),
            )
        )
    return results


def linear_intervals(problem: Problem, request: Request) -> list[Interval]:
    """The same by least squares, where :func:`is_linear`."""
    likelihood, name, method = problem.likelihood, problem.tested[0], request.method
    fit = Fit(likelihood, np.zeros(len(problem.mask)), np.zeros(0), 0.0)
    templates = fit.information.terms @ likelihood.basis.powers
    others = column_span(unit_columns(templates[:, 1:]))
    own = templates[:, 0] - others @ (others.T @ templates[:, 0])
    length, best, error = float(np.linalg.norm(own)), math.nan, math.inf
    if length > RANK_TOLERANCE * np.linalg.norm(templates[:, 0]):
        best, error = float(own @ problem.data) / length**2, 1 / length
    is_flat, kind = math.isinf(error), "unbounded" if math.isinf(error) else "crossing"
    centre, q = (0.0, 0.0) if is_flat else (best, (best / error) ** 2)
    messages = [*(_dependence(fit) or determined(fit, problem.box)[1]), *problem.notes]
    if is_flat:
        messages.append(f"The set of {name} is unbounded below and unbounded above.")
    pulls = _LINEAR_SCAN * significance(1 - max(request.levels))
    values = tuple((centre + pulls * (1.0 if is_flat else error)).tolist())
    pvalue, results = float(special.chdtrc(1, q)), []
    for level in request.levels:
        height = significance(1 - level)
        pieces = ((centre - height * error, centre + height * error),)
        foreseen = (
            ((-height * error, height * error),) if request.expected or request.blind else None
        )
        scan = ProfileScan(
            values, tuple((pulls**2 * (not is_flat)).tolist()), (height**2,) * len(pulls)
        )
        # Under the SM the estimate is a unit Gaussian around 0, in units of its error.
        power = [
            None if is_flat else float(special.ndtr([-height - x, x - height]).sum())
            for x in (centre / error - height, centre / error + height)
        ]
        notes = [*messages, *power_warnings(problem, power)]
        on_asimov = ExpectedScan(tuple(value - centre for value in values), scan.q)
        results.append(
            Interval(
                poi=name,
                cl=level,
                best_fit=best,
                intervals=pieces,
                errors=((0.0, 0.0),),
                ends=((kind, kind),),
                power=as_pieces(power),
                wilks_intervals=pieces,
                expected_intervals=foreseen,
                expected_wilks_intervals=foreseen,
                sm=SMTest(q, pvalue, 0.0, pvalue),
                distribution="chi2",
                scan=scan,
                complete=True,
                expected_scan=on_asimov if request.expected and not request.blind else None,
                method_used="asymptotic" if method.name == "auto" else method.name,
                method_reason=GAUSSIAN if method.name == "auto" else None,
                **provenance(problem, method, request.blind, notes),
            )
        )
    return results


def _expected_scan(found: Sets) -> ExpectedScan:
    values, statistic = tuple(found.scan.nodes), found.inversion.statistic
    return ExpectedScan(values, tuple(statistic.observed(np.array([c])) for c in values))


def _pairs(ends: Sequence[Boundary], field: str) -> tuple[tuple[Any, Any], ...]:
    return as_pieces([getattr(end, field) for end in ends])


def _dependence(best: Fit) -> list[str]:
    """The warning for a first coefficient that the data do not depend on."""
    own = best.likelihood.basis.powers[:, 0] > 0
    if best.information.search_root[:, own].any():
        return []
    why = (
        "a free nuisance parameter absorbs its effect"
        if best.information.terms[:, own].any()
        else "it changes no bin, or only together with a coefficient that is held at 0"
    )
    return [f"The data do not depend on {best.likelihood.coefficients[0]}: {why}."]
