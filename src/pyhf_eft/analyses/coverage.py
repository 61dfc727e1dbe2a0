"""Coverage in toys of the full likelihood."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyhf_eft.analyses.common.held import prepare_problem
from pyhf_eft.analyses.common.options import with_options
from pyhf_eft.analyses.common.reporting import announce, provenance
from pyhf_eft.distributions.base import Distribution
from pyhf_eft.distributions.empirical import Empirical
from pyhf_eft.exceptions import AsymptoticsError, InputError
from pyhf_eft.execution.digest import digest
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.method import Method, confidence_levels
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.hypothesis.toys.messages import failure_warning
from pyhf_eft.hypothesis.toys.run import Toys
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.polynomial import Array
from pyhf_eft.results.caveats import Caveat, one_of_each
from pyhf_eft.results.kinds.coverage import Coverage, Histogram, PointCoverage

_SHARED = (
    "All toys are judged by the distribution at the generating values of the profiled "
    "coefficients. To test that approximation too, use --refit (refit=True)."
)


@with_options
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

    Counts and auxiliary data are generated at the fit to ``data`` at each point, as in the
    examples of the paper's §3 to §5.

    Args:
        data: The observations and the auxiliary data, from ``workspace.data(model)``.
        model: From ``workspace.model()``.
        at: One value or several for each tested coefficient. Every combination is a point.
        cl: The confidence level, or several.
        profile: Coefficients to profile, or ``"all"``. The others stay at 0.
        method: The settings of the toys, as in ``Method(toys=10_000, seed=1, jobs=-1)``. Its name
            does not matter.
        refit: Whether each toy is judged by the distribution at its own conditional fit, as real
            data are, and not by that at the generating point. It is much slower, and matters when
            coefficients are profiled.
        blind: Whether SM Asimov data replace the observations; ``data`` may then be None.

    Returns:
        A :class:`Coverage` with one row for each point and level, and a histogram of q for each
        point.

    Example:
        >>> import pyhf_eft
        >>> workspace = pyhf_eft.load(
        ...     {"observed": [3.0], "sm": [2.0], "errors": [0.5], "terms": {"c*c": [1.0]}}
        ... )
        >>> model = workspace.model()
        >>> (row,) = pyhf_eft.coverage(workspace.data(model), model, {"c": 0.0}).results
        >>> abs(row.coverage - 0.95) < 3 * row.error < row.wilks_coverage - 0.95
        True
    """
    levels, method = confidence_levels(cl), replace(Method.of(method), name="toys")
    problem = prepare_problem(data, model, list(at), profile, blind=blind)
    points = [
        problem.point(values) for values in itertools.product(*map(np.atleast_1d, at.values()))
    ]
    # A profile of its own makes a point's toys independent of which other points are asked for.
    runner, asymptotic = method._runner(problem), replace(method, name="asymptotic")
    statistics = [TwoSided(Profile(problem, method.seed), asymptotic, runner) for _ in points]
    for point, statistic in zip(points, statistics, strict=True):
        statistic.profile.search_thoroughly(point)
        if math.isinf(statistic.observed(point)):
            raise InputError(problem.outside(point))
    results: list[PointCoverage] = []
    histograms, notes = [], list(problem.notes)
    if problem.profiled and not refit:
        notes.append(_SHARED)
    with runner.progress.stage("coverage", len(points) * method.toys, "toys"):
        for point, statistic in zip(points, statistics, strict=True):
            entropy = method.seed, int(digest(point + 0.0)[:8], 16)
            run = Toys(problem, runner, point, statistic.truth(point), entropy, refit=refit)
            rows = run.fit_all(method.toys, weight=method.toys)
            distributions, gaps = _distributions(statistic, point)
            toys, named = (
                Empirical(rows[:, 0]),
                dict(zip(problem.tested, point.tolist(), strict=True)),
            )
            notes += gaps
            if toys.failed:
                notes.append(failure_warning(toys.failed, method.toys))
            cautions = one_of_each([*gaps, *statistic.warnings([point])])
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
            found[name] = statistic.using(name).distribution(point)
    except AsymptoticsError as error:
        return found, [Caveat(f"Only Wilks is measured: {error}", "no asymptotics")]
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
