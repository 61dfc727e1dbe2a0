"""The confidence set of one coefficient: {c : p(c) > 1 − CL}."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, overload

import numpy as np

from pyhf_eft.analyses.point_test import sm_test
from pyhf_eft.analyses.reporting import announce, provenance
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.problem import Problem, set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.method import Method, confidence_levels
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.inversion.line_crossings import Crossings, exact_crossings
from pyhf_eft.inversion.line_ends import (
    Boundary,
    Inversion,
    boundaries,
    boundary_warnings,
    bounded_pvalue,
)
from pyhf_eft.inversion.line_scan import Scan, ceiling_for, point_of
from pyhf_eft.results.interval import Interval, ProfileScan

#: The spacing of the scan in σ.
_STEP = 0.3


@overload
def interval(
    data: Any,
    model: Any,
    *,
    poi: str | None = ...,
    cl: float = ...,
    profile: str | Sequence[str] = ...,
    method: str | Method = ...,
    expected: bool = ...,
    blind: bool = ...,
) -> Interval: ...
@overload
def interval(
    data: Any,
    model: Any,
    *,
    poi: str | None = ...,
    cl: Sequence[float],
    profile: str | Sequence[str] = ...,
    method: str | Method = ...,
    expected: bool = ...,
    blind: bool = ...,
) -> tuple[Interval, ...]: ...
@single_threaded
def interval(
    data: Any,
    model: Any,
    *,
    poi: str | None = None,
    cl: float | Sequence[float] = 0.95,
    profile: str | Sequence[str] = (),
    method: str | Method = "asymptotic",
    expected: bool = True,
    blind: bool = False,
) -> Interval | tuple[Interval, ...]:
    """The confidence set of ``poi`` (by default the model's), with every piece of it.

    A sequence of levels gives one result each, from one scan. ``profile`` names coefficients to
    profile, or is ``"all"``. ``expected=False`` skips the sets on SM Asimov data, and
    ``blind=True`` uses those data alone.

    >>> import pyhf_eft
    >>> workspace = pyhf_eft.load(
    ...     {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
    ... )
    >>> model = workspace.model()
    >>> result = pyhf_eft.interval(workspace.data(model), model)
    >>> [(round(low, 2), round(high, 2)) for low, high in result.intervals]
    [(-1.41, -0.42), (0.42, 1.41)]
    """
    levels, method = confidence_levels(cl), Method.of(method)
    method.check_reach(1 - max(levels))
    problem = set_up(data, model, poi and [poi], profile, blind=blind)
    with method.bar(f"scan of {problem.tested[0]}", "point") as bar:
        statistic, inversion, sets = _solve(problem, method, levels, bar.update)
        asimov, _, forecast = (
            _solve(problem.blinded(), method, levels, bar.update)
            if expected and not blind
            else (statistic, inversion, sets)
        )
    sm, sm_notes = sm_test(statistic)
    results = []
    for level, found, foreseen in zip(levels, sets, forecast, strict=True):
        crossings = [end.value for end in found.ours if end.kind in ("crossing", "edge")]
        places = [point_of(c) for c in (*crossings, *[0.0] * problem.allows(problem.sm))]
        notes = [
            *_dependence(statistic),
            *boundary_warnings(inversion, found.ours, "set"),
            *sm_notes,
            *statistic.warnings(places or [statistic.profile.best.c[:1]]),
            *(
                f"On the Asimov data: {note}"
                for note in asimov.failures()
                if asimov is not statistic
            ),
        ]
        results.append(
            Interval(
                poi=problem.tested[0],
                cl=level,
                best_fit=float(statistic.profile.best.c[0]),
                intervals=_pairs(found.ours, "value"),
                errors=_pairs(found.ours, "error"),
                ends=_pairs(found.ours, "kind"),
                wilks_intervals=_pairs(found.wilks, "value"),
                expected_intervals=_pairs(foreseen.ours, "value") if expected or blind else None,
                expected_wilks_intervals=_pairs(foreseen.wilks, "value")
                if expected or blind
                else None,
                sm=sm,
                distribution=inversion.distribution,
                scan=_trace(inversion, found, 1 - level),
                **provenance(problem, method, blind, notes),
            )
        )
    announce(note for result in results for note in result.warnings)
    return tuple(results) if np.ndim(cl) else results[0]


class _Sets(NamedTuple):
    ours: list[Boundary]
    wilks: list[Boundary]
    nodes: list[float]


def _solve(
    problem: Problem, method: Method, levels: Sequence[float], tick: Callable[[], object]
) -> tuple[Statistic, Inversion, list[_Sets]]:
    profile = Profile(problem)
    statistic = TwoSided(profile, method)
    inversion = Inversion(statistic, tick)
    wilks = statistic.with_method(replace(method, name="wilks"))
    ceiling = ceiling_for(profile, 1 - max(levels))
    while True:
        best, scan = profile.best, Scan(profile, ceiling, _STEP)
        found: list[tuple[Crossings, Crossings]] = [
            (
                inversion.crossings(bounded_pvalue(ceiling), scan.nodes, 1 - level),
                exact_crossings(lambda c: wilks.pvalue(point_of(c)), scan.nodes, 1 - level),
            )
            for level in levels
        ]
        if not all(scan.encloses(ours.accepted) for ours, _ in found):
            ceiling *= 1.5
        elif profile.best is best:  # else a lower minimum turned up, and every q has changed
            sets = [_Sets(boundaries(a, scan), boundaries(b, scan), scan.nodes) for a, b in found]
            return statistic, inversion, sets


def _pairs(ends: Sequence[Boundary], field: str) -> tuple[tuple[Any, Any], ...]:
    values = [getattr(end, field) for end in ends]
    return tuple(zip(values[::2], values[1::2], strict=True))


def _dependence(statistic: Statistic) -> list[str]:
    problem, best = statistic.problem, statistic.profile.best
    own = problem.likelihood.basis.powers[:, 0] > 0
    if best.information.root[:, own].any():
        return []
    why = (
        "a free nuisance parameter absorbs its effect"
        if best.information.terms[:, own].any()
        else "it changes no bin, or only together with a coefficient that is held at 0"
    )
    return [f"The data do not depend on {problem.tested[0]}: {why}."]


def _trace(inversion: Inversion, found: _Sets, size: float) -> ProfileScan:
    approximation = inversion.approximation
    ends = [end.value for end in found.ours if end.kind == "crossing"]
    values = sorted({*found.nodes, *ends})
    q = np.array([approximation.observed(point_of(c)) for c in values])
    critical = np.array([inversion.critical(c, size) for c in values])
    if ends and inversion.statistic.sampled:
        at = np.searchsorted(values, ends)
        critical += np.interp(values, ends, q[at] - critical[at])
    return ProfileScan(tuple(values), tuple(q.tolist()), tuple(critical.tolist()))
