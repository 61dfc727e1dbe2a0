"""Coverage in toys of the full likelihood."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyhf_eft import tables
from pyhf_eft.distributions.base import Distribution
from pyhf_eft.distributions.empirical import Empirical
from pyhf_eft.exceptions import AsymptoticsError, InputError
from pyhf_eft.inference.hypothesis import Statistic, TwoSided, failure_message
from pyhf_eft.inference.method import Method, confidence_levels, single_threaded
from pyhf_eft.inference.problem import digest, set_up
from pyhf_eft.inference.profile import Profile
from pyhf_eft.inference.result import Result, announce, provenance
from pyhf_eft.inference.toys.runner import run_toys
from pyhf_eft.polynomial import Array
from pyhf_eft.tables import Table

_SHARED = (
    "All toys are judged by the distribution at the generating values of the profiled "
    "coefficients. To test that approximation too, use --refit (refit=True)."
)


@dataclass(frozen=True)
class PointCoverage:
    """The share of toys whose set contains the generating point, at one level."""

    point: dict[str, float]
    cl: float
    #: The number generated, and how many of those are left out because a fit failed.
    toys: int
    failed: int
    #: Of ``asymptotic`` and ``corrected``; None where no asymptotic distribution exists.
    coverage: float | None
    corrected_coverage: float | None
    wilks_coverage: float
    #: The binomial errors of the three.
    error: float | None
    corrected_error: float | None
    wilks_error: float
    #: The critical value of q that the toys give.
    critical: float
    distribution: str
    #: What an asymptotic result at this point warns of.
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Histogram:
    """The probability of each bin of q at one point, in the toys and by each method."""

    point: dict[str, float]
    #: The first bin includes q = 0. What lies above the last edge is left out.
    edges: tuple[float, ...]
    counts: tuple[int, ...]
    total: int
    predicted: dict[str, tuple[float, ...]]


@dataclass(frozen=True, kw_only=True, repr=False)
class Coverage(Result):
    """The coverage at each point and level, and the distribution of q at each point."""

    results: tuple[PointCoverage, ...]
    histograms: tuple[Histogram, ...]
    refit: bool

    def _table(self) -> Table:
        def cell(value: float | None, error: float | None) -> str:
            return "-" if value is None else f"{100 * value:.1f} ± {100 * (error or 0):.1f}"

        rows = [
            [
                tables.assignments(one.point),
                tables.percent(one.cl),
                cell(one.wilks_coverage, one.wilks_error),
                cell(one.coverage, one.error),
                cell(one.corrected_coverage, one.corrected_error),
                str(one.toys),
                str(one.failed),
                "yes" if one.warnings else "no",
            ]
            for one in self.results
        ]
        header = ["point", "CL", "Wilks", "asymptotic", "corrected", "toys", "failed", "warned"]
        return Table(
            f"Coverage in % with seed {self.seed} {self._setting()}", header, rows, self.warnings
        )


@single_threaded
def coverage(
    data: Any,
    model: Any,
    at: Mapping[str, float | Sequence[float]],
    *,
    cl: float | Sequence[float] = 0.95,
    profile: str | Sequence[str] = (),
    method: str | Method = "toys",
    refit: bool = False,
    blind: bool = False,
) -> Coverage:
    """Measure the coverage of Wilks, ``asymptotic`` and ``corrected`` with toys.

    ``at`` gives each tested coefficient one value or several; every combination is a point.
    Counts and auxiliary data are generated at the fit to ``data`` at that point. ``method``
    carries the settings, as in ``Method(toys=10_000, seed=1, jobs=-1)``.

    Each toy is judged by the distribution at the generating point. With ``refit=True`` it is
    judged by that at its own conditional fit, as real data are, which is much slower.
    """
    levels, method = confidence_levels(cl), replace(Method.of(method), name="toys")
    problem = set_up(data, model, list(at), profile, blind=blind)
    points = [
        problem.point(values) for values in itertools.product(*map(np.atleast_1d, at.values()))
    ]
    # A profile of its own makes a point's toys independent of which other points are asked for.
    statistics = [TwoSided(Profile(problem), replace(method, name="asymptotic")) for _ in points]
    for point, statistic in zip(points, statistics, strict=True):
        if math.isinf(statistic.observed(point)):
            raise InputError(problem.outside(point))
    results: list[PointCoverage] = []
    histograms, notes = [], [*problem.notes, *[_SHARED] * (bool(problem.profiled) and not refit)]
    for point, statistic in zip(points, statistics, strict=True):
        stream = int(digest(point + 0.0)[:8], 16)
        rows = run_toys(problem, method, point, statistic.truth(point), stream, refit=refit)
        distributions, gaps = _distributions(statistic, point)
        toys, named = Empirical(rows[:, 0]), dict(zip(problem.tested, point.tolist(), strict=True))
        doubts = (*gaps, *statistic.warnings([point]))
        notes += [*gaps, *[failure_message(toys.failed, method.toys)] * bool(toys.failed)]
        results += _levels(named, levels, rows, toys, distributions, doubts)
        histograms.append(_histogram(named, toys, distributions))
    result = Coverage(
        results=tuple(results),
        histograms=tuple(histograms),
        refit=refit,
        **provenance(problem, method, blind, notes),
    )
    announce(result.warnings)
    return result


def _distributions(statistic: Statistic, point: Array) -> tuple[dict[str, Distribution], list[str]]:
    found = {}
    try:
        for name in ("wilks", "asymptotic", "corrected"):
            found[name] = statistic.with_method(replace(statistic.method, name=name)).distribution(
                point
            )
    except AsymptoticsError as error:
        return found, [f"Only Wilks is measured: {error}"]
    return found, []


def _levels(
    point: dict[str, float],
    levels: Sequence[float],
    rows: Array,
    toys: Empirical,
    distributions: Mapping[str, Distribution],
    doubts: tuple[str, ...],
) -> Iterator[PointCoverage]:
    good = rows[~np.isnan(rows[:, 0])]
    own = dict(zip(("asymptotic", "corrected"), good.T[1:], strict=False))
    for level in levels:
        shares = {
            name: float(
                np.mean(own[name] > 1 - level if name in own else good[:, 0] <= one.isf(1 - level))
            )
            for name, one in distributions.items()
        }
        errors = {
            name: math.sqrt(max(p * (1 - p), 1 / len(good)) / len(good))
            for name, p in shares.items()
        }
        yield PointCoverage(
            point=point,
            cl=level,
            toys=len(rows),
            failed=toys.failed,
            coverage=shares.get("asymptotic"),
            corrected_coverage=shares.get("corrected"),
            wilks_coverage=shares["wilks"],
            error=errors.get("asymptotic"),
            corrected_error=errors.get("corrected"),
            wilks_error=errors["wilks"],
            critical=float(toys.isf(1 - level)),
            distribution=getattr(distributions.get("asymptotic"), "name", "none"),
            warnings=doubts,
        )


def _histogram(
    point: dict[str, float], toys: Empirical, distributions: Mapping[str, Distribution]
) -> Histogram:
    top = min(float(toys.isf(0.002)), 1e3)
    edges = np.linspace(0.0, max(math.ceil(top), 4), 17)
    predicted = {
        name: tuple((-np.diff([1.0, *one.sf(edges[1:])])).tolist())
        for name, one in distributions.items()
    }
    counts = np.histogram(toys.values, edges)[0]
    return Histogram(
        point, tuple(edges.tolist()), tuple(counts.tolist()), len(toys.values), predicted
    )
