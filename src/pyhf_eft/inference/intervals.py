"""The confidence set of one coefficient: {c : p(c) > 1 − CL}."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, overload

import numpy as np

from pyhf_eft import tables
from pyhf_eft.inference.crossings import Crossings, exact_crossings
from pyhf_eft.inference.hypothesis import Statistic, TwoSided
from pyhf_eft.inference.method import Method, confidence_levels, single_threaded
from pyhf_eft.inference.points import SMTest, sm_test
from pyhf_eft.inference.problem import Problem, set_up
from pyhf_eft.inference.profile import Profile
from pyhf_eft.inference.result import Result, announce, provenance
from pyhf_eft.inference.scan import Scan, ceiling_for, point_of
from pyhf_eft.inference.solving import (
    Boundary,
    Solver,
    boundaries,
    boundary_warnings,
    bounded_pvalue,
)
from pyhf_eft.tables import Table

Pieces = tuple[tuple[float, float], ...]

#: The spacing of the scan in σ.
_STEP = 0.3


@dataclass(frozen=True)
class ProfileScan:
    """q and its critical value at the scanned values of the coefficient."""

    values: tuple[float, ...]
    q: tuple[float, ...]
    #: Where the distribution is sampled, a rough estimate shifted to meet q at the set's ends.
    critical: tuple[float, ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class Interval(Result):
    """The confidence set of one coefficient at one level. Unbounded ends are infinite."""

    poi: str
    cl: float
    best_fit: float
    #: The pieces of the set, as ((low, high), ...).
    intervals: Pieces
    #: The Monte Carlo error of each end; 0 where the distribution is exact.
    errors: Pieces
    #: What each end is: "crossing", "bound", "edge" (a yield reaches 0) or "unbounded".
    ends: tuple[tuple[str, str], ...]
    wilks_intervals: Pieces
    #: The sets on SM Asimov data; None if they were skipped.
    expected_intervals: Pieces | None
    expected_wilks_intervals: Pieces | None
    sm: SMTest
    #: The distribution of q that was used.
    distribution: str
    scan: ProfileScan

    def _table(self) -> Table:
        return interval_table([self])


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
        statistic, solver, sets = _solve(problem, method, levels, bar.update)
        asimov, _, forecast = (
            _solve(problem.blinded(), method, levels, bar.update)
            if expected and not blind
            else (statistic, solver, sets)
        )
    sm, sm_notes = sm_test(statistic)
    results = []
    for level, found, foreseen in zip(levels, sets, forecast, strict=True):
        crossings = [end.value for end in found.ours if end.kind in ("crossing", "edge")]
        places = [point_of(c) for c in (*crossings, *[0.0] * problem.allows(problem.sm))]
        notes = [
            *_dependence(statistic),
            *boundary_warnings(solver, found.ours, "set"),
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
                distribution=solver.distribution,
                scan=_trace(solver, found, 1 - level),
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
) -> tuple[Statistic, Solver, list[_Sets]]:
    profile = Profile(problem)
    statistic = TwoSided(profile, method)
    solver = Solver(statistic, tick)
    wilks = statistic.with_method(replace(method, name="wilks"))
    ceiling = ceiling_for(profile, 1 - max(levels))
    while True:
        best, scan = profile.best, Scan(profile, ceiling, _STEP)
        found: list[tuple[Crossings, Crossings]] = [
            (
                solver.crossings(bounded_pvalue(ceiling), scan.nodes, 1 - level),
                exact_crossings(lambda c: wilks.pvalue(point_of(c)), scan.nodes, 1 - level),
            )
            for level in levels
        ]
        if not all(scan.encloses(ours.accepted) for ours, _ in found):
            ceiling *= 1.5
        elif profile.best is best:  # else a lower minimum turned up, and every q has changed
            sets = [_Sets(boundaries(a, scan), boundaries(b, scan), scan.nodes) for a, b in found]
            return statistic, solver, sets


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


def _trace(solver: Solver, found: _Sets, size: float) -> ProfileScan:
    guide = solver.guide
    ends = [end.value for end in found.ours if end.kind == "crossing"]
    values = sorted({*found.nodes, *ends})
    q = np.array([guide.observed(point_of(c)) for c in values])
    critical = np.array([solver.critical(c, size) for c in values])
    if ends and solver.statistic.sampled:
        at = np.searchsorted(values, ends)
        critical += np.interp(values, ends, q[at] - critical[at])
    return ProfileScan(tuple(values), tuple(q.tolist()), tuple(critical.tolist()))


def interval_table(results: Sequence[Interval]) -> Table:
    """Several sets in one table."""
    first = results[0]
    forecast = not first.blind and first.expected_intervals is not None
    sampled = any(any(map(any, result.errors)) for result in results)
    mixed = len({bool(result.profiled) for result in results}) > 1
    rows = []
    for result in results:
        width = tables.resolution(end for piece in result.intervals for end in piece)
        error = max(map(max, result.errors))
        row = [
            result.poi + " (profiled)" * (mixed and bool(result.profiled)),
            tables.to_resolution(result.best_fit, width),
            tables.number(result.sm.pvalue, result.sm.pvalue_error, 2),
            tables.percent(result.cl),
            tables.pieces(result.intervals, width),
            *[f"± {error:.2g}" if error else "-"] * sampled,
            tables.pieces(result.wilks_intervals, width),
            *[tables.pieces(result.expected_intervals or (), width)] * forecast,
            result.distribution,
        ]
        rows.append(row)
    header = [
        "coefficient",
        "best fit",
        "SM p-value",
        "CL",
        "expected set" if first.blind else "set",
    ]
    header += (
        ["MC error"] * sampled + ["Wilks set"] + ["expected set"] * forecast + ["distribution"]
    )
    # With several coefficients, each is profiled in the others' rows.
    shown = replace(
        first, profiled=tuple(sorted({n for result in results for n in result.profiled}))
    )
    notes = dict.fromkeys(note for result in results for note in result.warnings)
    return Table(f"Confidence sets {shown._setting()}", header, rows, list(notes))
