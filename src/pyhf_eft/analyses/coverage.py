"""The ``coverage`` analysis: how often each method's set contains the true point.

Plain toys of the full likelihood are generated at each point. A set contains that point if the
toy's q there is at most the critical value, so no set has to be constructed. The errors are
binomial, and toys whose fit fails are counted and left out.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyhf_eft.analyses.common.options import Options
from pyhf_eft.analyses.common.prepare import prepare
from pyhf_eft.analyses.common.reporting import announced, provenance
from pyhf_eft.distributions.base import Distribution
from pyhf_eft.distributions.empirical import Empirical
from pyhf_eft.exceptions import AsymptoticsError, InputError
from pyhf_eft.execution.digest import digest
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.problem import Names
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.assumptions import Concern
from pyhf_eft.hypothesis.calibrations import ASYMPTOTIC, CORRECTED, WILKS
from pyhf_eft.hypothesis.method import Method, confidence_levels, runner_for
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.hypothesis.toys.remarks import failed_toys
from pyhf_eft.hypothesis.toys.run import Toys
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.polynomial import Array
from pyhf_eft.remarks import Remark, note, warnings_among
from pyhf_eft.results.kinds.coverage import Coverage, Histogram, PointCoverage

_NO_REFIT = note(
    "profiling",
    "All toys are judged by the distribution at the generating values of the profiled "
    "coefficients. With refit, that approximation is tested too.",
)


@single_threaded
def coverage(
    data: Any,
    model: Any,
    at: Mapping[str, float | Sequence[float]],
    *,
    cl: float | Sequence[float] = 0.95,
    profile: Names = (),
    method: str | Method = "toys",
    refit: bool = False,
    **options: Any,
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
        **options: The :class:`Options` of every analysis.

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
    problem = prepare(model, data, Options(**options), list(at), profile, method.seed)
    points = [
        problem.point(values) for values in itertools.product(*map(np.atleast_1d, at.values()))
    ]
    # Each point gets its own Profile, so that its toys do not depend on the other points.
    runner, asymptotic = runner_for(method, problem), replace(method, name="asymptotic")
    statistics = [TwoSided(Profile(problem, method.seed), asymptotic, runner) for _ in points]
    for point, statistic in zip(points, statistics, strict=True):
        statistic.profile.search_thoroughly(point)
        if math.isinf(statistic.observed(point)):
            raise InputError(problem.outside(point).cause)
    results: list[PointCoverage] = []
    histograms, remarks = [], [_NO_REFIT] if problem.profiled and not refit else []
    with runner.progress.stage("coverage", len(points) * method.toys, "toys"):
        for point, statistic in zip(points, statistics, strict=True):
            entropy = method.seed, int(digest(point + 0.0)[:8], 16)
            run = Toys(problem, runner, point, statistic.truth(point), entropy, refit=refit)
            rows = run.fit_all(method.toys, weight=method.toys)
            distributions, missing = _distributions(statistic, point)
            toys = Empirical(rows[:, 0])
            named_point = dict(zip(problem.tested, point.tolist(), strict=True))
            remarks += missing
            if toys.failed:
                remarks.append(failed_toys(toys.failed, method.toys, problem.describe(point)))
            point_warnings = warnings_among([*missing, *statistic.remarks([point])])
            results += _coverage_by_level(
                named_point, levels, rows, toys, distributions, point_warnings
            )
            histograms.append(_histogram(named_point, toys, distributions))
    result = Coverage(
        results=tuple(results),
        histograms=tuple(histograms),
        refit=refit,
        **provenance(problem, method, remarks),
    )
    return announced(result)


def _distributions(
    statistic: Statistic, point: Array
) -> tuple[dict[str, Distribution], list[Remark]]:
    """The distribution of q by each method, and a warning if no asymptotic one exists."""
    found = {}
    try:
        for calibration in (WILKS, ASYMPTOTIC, CORRECTED):
            found[calibration.name] = statistic.using(calibration).distribution(point)
    except AsymptoticsError as error:
        return found, [Concern(f"Only Wilks is measured: {error.cause}").warning]
    return found, []


def _coverage_by_level(
    point: dict[str, float],
    levels: Sequence[float],
    rows: Array,
    toys: Empirical,
    distributions: Mapping[str, Distribution],
    point_warnings: tuple[str, ...],
) -> Iterator[PointCoverage]:
    """The coverage of each method at one point, for each confidence level.

    Each of the ``rows`` is a toy. Its first column is q, or NaN if the fit failed. With ``refit``,
    two more columns hold the toy's own asymptotic and corrected p-values.
    """
    converged = rows[~np.isnan(rows[:, 0])]
    refit_pvalues = dict(zip(("asymptotic", "corrected"), converged.T[1:], strict=False))
    for level in levels:
        coverages = {
            name: float(
                np.mean(
                    refit_pvalues[name] > 1 - level
                    if name in refit_pvalues
                    else converged[:, 0] <= one.isf(1 - level)
                )
            )
            for name, one in distributions.items()
        }
        errors = {
            name: math.sqrt(max(p * (1 - p), 1 / len(converged)) / len(converged))
            for name, p in coverages.items()
        }
        yield PointCoverage(
            point=point,
            cl=level,
            toys=len(rows),
            failed=toys.failed,
            coverage=coverages.get("asymptotic"),
            corrected_coverage=coverages.get("corrected"),
            wilks_coverage=coverages["wilks"],
            error=errors.get("asymptotic"),
            corrected_error=errors.get("corrected"),
            wilks_error=errors["wilks"],
            critical=float(toys.isf(1 - level)),
            distribution=getattr(distributions.get("asymptotic"), "name", "none"),
            warnings=point_warnings,
        )


def _histogram(
    point: dict[str, float], toys: Empirical, distributions: Mapping[str, Distribution]
) -> Histogram:
    """The histogram of the toys' q, with the probability that each method predicts for each bin."""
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
