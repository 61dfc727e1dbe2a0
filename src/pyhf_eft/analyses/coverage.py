"""Coverage in toys of the full likelihood."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyhf_eft.analyses.reporting import announce, provenance
from pyhf_eft.distributions.base import Distribution
from pyhf_eft.distributions.empirical import Empirical
from pyhf_eft.exceptions import AsymptoticsError, InputError
from pyhf_eft.execution.digest import digest
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.problem import set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.method import Method, confidence_levels
from pyhf_eft.hypothesis.statistic import Statistic, failure_message
from pyhf_eft.hypothesis.toys.run import run_toys
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.polynomial import Array
from pyhf_eft.results.coverage import Coverage, Histogram, PointCoverage

_SHARED = (
    "All toys are judged by the distribution at the generating values of the profiled "
    "coefficients. To test that approximation too, use --refit (refit=True)."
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
        cautions = (*gaps, *statistic.warnings([point]))
        notes += [*gaps, *[failure_message(toys.failed, method.toys)] * bool(toys.failed)]
        results += _levels(named, levels, rows, toys, distributions, cautions)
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
    cautions: tuple[str, ...],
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
            warnings=cautions,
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
