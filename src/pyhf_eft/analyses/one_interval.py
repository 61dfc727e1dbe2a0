"""Compute the confidence sets of one coefficient, and fill in their results.

In general ``inversion.confidence_sets`` inverts the test along a scan of the profile likelihood. A
Gaussian measurement that is linear in unbounded coefficients is solved by least squares instead,
which is exact (arXiv:2207.01350, §3.1).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from pyhf_eft.analyses.common.reporting import provenance, provenance_of, provisional
from pyhf_eft.analyses.point_test import sm_test
from pyhf_eft.execution.runner import Runner
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.flat_directions import determined
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.auto import GAUSSIAN
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.hypothesis.power import powers
from pyhf_eft.hypothesis.statistic import significance
from pyhf_eft.hypothesis.toys.forecast import Preview
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.inversion.confidence_sets import Sets, find_sets
from pyhf_eft.inversion.line_ends import Boundary, end_remarks
from pyhf_eft.remarks import Remark, on_asimov_data, warning
from pyhf_eft.results.base import SMTest
from pyhf_eft.results.kinds.interval import (
    ExpectedScan,
    Interval,
    Intervals,
    ProfileScan,
    as_pieces,
)
from pyhf_eft.subspace import RANK_TOLERANCE, column_span, unit_columns

#: The weight of one set in the progress bar, where one p-value has the weight 1. It is a guess for
#: the scan and two ends, and affects no result.
_PROGRESS_PER_SET = 3.5
#: About how many toys one set fits, in units of ``Method.toys``, for the forecast of the time.
_TOYS_PER_SET = 1.5
#: The points at which a linear model's q is listed, in units of the widest set's half-width. They
#: reach 30% beyond the ends, so that a plot shows the crossings.
_LINEAR_SCAN_POINTS = np.linspace(-1.3, 1.3, 27)


@dataclass(frozen=True)
class Request:
    """What to compute for each coefficient."""

    levels: Sequence[float]
    method: Method
    expected: bool
    #: The number of coefficients that are tested in turn, for the forecast of the time.
    rows: int = 1


def is_linear(problem: Problem, method: Method) -> bool:
    """Whether the sets have a closed form: Wilks' theorem holds exactly (paper §3.1)."""
    likelihood, box = problem.likelihood, problem.box
    is_free = np.isinf([box.lower, box.upper]).all()
    return bool(
        is_free
        and likelihood.is_linear
        and not likelihood.counts
        and not method.calibration.has_toys
    )


def intervals_of(profile: Profile, request: Request, runner: Runner) -> list[Interval]:
    """The set of the profile's tested coefficient at each level, from a scan of q."""
    problem, method, blind = profile.problem, request.method, profile.problem.blind
    name, needs_asimov_scan = problem.tested[0], request.expected and not blind

    def quick_look(quick: Method) -> Intervals:
        without_toys = replace(request, method=quick, expected=False)
        results = intervals_of(Profile(problem, method.seed), without_toys, Runner())
        return Intervals(map(provisional, results))

    sets_to_find = request.rows * len(request.levels) * (1 + needs_asimov_scan)
    preview = Preview(_TOYS_PER_SET * sets_to_find, quick_look)
    with runner.progress.stage(
        f"set of {name}", 1 + _PROGRESS_PER_SET * len(request.levels) * (1 + needs_asimov_scan)
    ):
        chosen = on_asimov = find_sets(TwoSided(profile, method, runner), request.levels, preview)
        statistic = chosen.statistic
        sm, sm_remarks = sm_test(statistic)
        power = [
            powers(statistic, [end.value if end.kind == "crossing" else None for end in sets.ours])
            for sets in chosen.result
        ]
        if needs_asimov_scan:
            asimov = TwoSided(Profile(problem.blinded(), method.seed), method, runner)
            on_asimov = find_sets(asimov.using(statistic.calibration), request.levels, preview)
    best, flat = determined(profile.best, problem.box)
    results, has_expected = [], request.expected or blind
    for level, found, expected, at_ends in zip(
        request.levels, chosen.result, on_asimov.result, power, strict=True
    ):
        remarks = [*_insensitivity(profile.best), *flat, *found.remarks(), *sm_remarks]
        remarks += on_asimov_data(expected.shortfalls() if needs_asimov_scan else [])
        results.append(
            Interval(
                poi=name,
                cl=level,
                best_fit=float(best[0]),
                intervals=_field_by_piece(found.ours, "value"),
                errors=_field_by_piece(found.ours, "error"),
                ends=_field_by_piece(found.ours, "kind"),
                power=as_pieces(at_ends),
                wilks_intervals=_field_by_piece(found.wilks, "value"),
                expected_intervals=_field_by_piece(expected.ours, "value")
                if has_expected
                else None,
                expected_wilks_intervals=_field_by_piece(expected.wilks, "value")
                if has_expected
                else None,
                sm=sm,
                distribution=found.inversion.distribution,
                scan=found.trace(),
                complete=found.complete and expected.complete,
                expected_scan=_expected_scan(expected) if needs_asimov_scan else None,
                **provenance_of(chosen, found.points, remarks),
            )
        )
    return results


def linear_intervals(problem: Problem, request: Request) -> list[Interval]:
    """The set at each level by least squares, for a problem for which :func:`is_linear` holds."""
    likelihood, name, method = problem.likelihood, problem.tested[0], request.method
    fit = Fit(likelihood, np.zeros(len(problem.mask)), np.zeros(0), 0.0)
    templates = fit.information.terms @ likelihood.basis.powers
    others = column_span(unit_columns(templates[:, 1:]))
    residual_template = templates[:, 0] - others @ (others.T @ templates[:, 0])
    length, best, error = float(np.linalg.norm(residual_template)), math.nan, math.inf
    if length > RANK_TOLERANCE * np.linalg.norm(templates[:, 0]):
        best, error = float(residual_template @ problem.data) / length**2, 1 / length
    is_flat, kind = math.isinf(error), "unbounded" if math.isinf(error) else "crossing"
    centre, q = (0.0, 0.0) if is_flat else (best, (best / error) ** 2)
    remarks = [*_insensitivity(fit), *determined(fit, problem.box)[1]]
    remarks += end_remarks(
        [Boundary(side * error, 0.0, kind) for side in (-1, 1)], f"set of {name}"
    )
    pulls = _LINEAR_SCAN_POINTS * significance(1 - max(request.levels))
    values = tuple((centre + pulls * (1.0 if is_flat else error)).tolist())
    pvalue, results = float(special.chdtrc(1, q)), []
    for level in request.levels:
        n_sigma = significance(1 - level)
        pieces = ((centre - n_sigma * error, centre + n_sigma * error),)
        expected = (
            ((-n_sigma * error, n_sigma * error),) if request.expected or problem.blind else None
        )
        scan = ProfileScan(
            values, tuple((pulls**2 * (not is_flat)).tolist()), (n_sigma**2,) * len(pulls)
        )
        # Under the SM the estimate is a unit Gaussian around 0, in units of its error.
        power = [
            None if is_flat else float(special.ndtr([-n_sigma - x, x - n_sigma]).sum())
            for x in (centre / error - n_sigma, centre / error + n_sigma)
        ]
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
                expected_intervals=expected,
                expected_wilks_intervals=expected,
                sm=SMTest(q, pvalue, 0.0, pvalue),
                distribution="chi2",
                scan=scan,
                complete=True,
                expected_scan=on_asimov if request.expected and not problem.blind else None,
                **provenance(problem, method, remarks, reason=GAUSSIAN if method.is_auto else None),
            )
        )
    return results


def _expected_scan(found: Sets) -> ExpectedScan:
    values, statistic = tuple(found.scan.nodes), found.inversion.statistic
    return ExpectedScan(values, tuple(statistic.observed(np.array([c])) for c in values))


def _field_by_piece(ends: Sequence[Boundary], field: str) -> tuple[tuple[Any, Any], ...]:
    """One field of each end of a set, as a (lower, upper) pair for each piece."""
    return as_pieces([getattr(end, field) for end in ends])


def _insensitivity(best: Fit) -> list[Remark]:
    """A warning if the data do not depend on the tested coefficient, which is the first."""
    own = best.likelihood.basis.powers[:, 0] > 0
    if best.information.search_root[:, own].any():
        return []
    why = (
        "a free nuisance parameter absorbs its effect"
        if best.information.terms[:, own].any()
        else "it changes no bin, or only together with a coefficient that is held at 0"
    )
    cause = f"The data do not depend on {best.likelihood.coefficients[0]}: {why}."
    # It takes the place of the warning that the set is unbounded.
    return [
        warning("open end", cause, "Change what is free, or add data that constrain it.", math.inf)
    ]
