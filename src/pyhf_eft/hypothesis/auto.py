"""The method ``auto``, which takes the cheapest method whose assumptions hold for a result.

It computes the result asymptotically, and checks the assumptions at the points on which that result
rests. If one fails, it computes again by the method that the check names, which is ``corrected`` or
toys.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from pyhf_eft.exceptions import AsymptoticsError
from pyhf_eft.hypothesis.assumptions import Concern
from pyhf_eft.hypothesis.calibrations import CORRECTED, GUARDED_TOYS, WILKS
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.hypothesis.toys.forecast import Preview, forecast_toys
from pyhf_eft.hypothesis.toys.tilting import STAGE_DISTANCES
from pyhf_eft.polynomial import Array
from pyhf_eft.results.base import significance_of

_T = TypeVar("_T")

GAUSSIAN = "The measurement is Gaussian."
#: Beyond this significance, which counts as evidence, the p-value of the SM is taken from toys, and
#: so is a set or a limit at such a level. The checks of the asymptotic methods were measured at 95%
#: only, and say nothing of such a tail.
_MAX_ASYMPTOTIC_SIGNIFICANCE = 3.0


@dataclass(frozen=True)
class Chosen(Generic[_T]):
    """A result, the statistic that gave it, and the reason why ``auto`` chose that, if it did."""

    statistic: Statistic
    result: _T
    reason: str | None


def choose(
    statistic: Statistic,
    compute: Callable[[Statistic], _T],
    check: Callable[[Statistic, _T], list[Concern]],
    known: Sequence[Array] = (),
    size: float = 0.5,
    preview: Preview | None = None,
) -> Chosen[_T]:
    """Compute a result, and for ``auto`` repeat that by costlier methods while ``check`` objects.

    ``known`` are tested points on which the result is sure to rest. A method whose assumptions fail
    there is skipped. ``size`` is the least probability, 1 − CL, that the result has to locate.
    """
    if not statistic.method.is_auto:
        return Chosen(statistic, compute(statistic), None)
    reason = _reason_without_concerns(statistic)
    concerns = statistic.concerns(known) or _in_far_tail(statistic, size, "The confidence level")
    while True:
        if concerns:
            decisive = _decisive(concerns)
            statistic = statistic.using(GUARDED_TOYS if decisive.needs_toys else CORRECTED)
            reason = decisive.cause
            if preview and decisive.needs_toys:
                forecast_toys(statistic.profile, statistic.method, reason, preview)
        try:
            result = compute(statistic)
        except AsymptoticsError as error:
            if statistic.calibration.has_toys:
                raise
            concerns = [Concern(error.cause)]
            continue
        concerns = check(statistic, result)
        if not concerns:
            return Chosen(statistic, result, reason)


def choose_without_noise(
    statistic: Statistic,
    compute: Callable[[Statistic], _T],
    check: Callable[[Statistic, _T], list[Concern]],
) -> Chosen[_T]:
    """Like :func:`choose`, for results whose small differences a Monte Carlo error would drown.

    The asymptotic distribution stays where toys would be needed. Wilks's takes its place where it
    has to be sampled, or does not exist.
    """
    if not statistic.method.is_auto:
        return Chosen(statistic, compute(statistic), None)
    advice = "Differences are not measured by sampling, so quote the set of 'interval'."
    try:
        best = statistic.profile.best.c[statistic.problem.mask]
        result = None if statistic.distribution(best).sampled else compute(statistic)
        cause = "The distribution of q has no closed form."
    except AsymptoticsError as error:
        result, cause = None, error.cause
    if result is None or statistic.sampled:
        statistic = statistic.using(WILKS)
        return Chosen(statistic, compute(statistic), f"{cause} {advice}")
    if not (concerns := check(statistic, result)):
        return Chosen(statistic, result, _reason_without_concerns(statistic))
    decisive = _decisive(concerns)
    if decisive.needs_toys:
        return Chosen(statistic, result, f"{decisive.cause} {advice}")
    statistic = statistic.using(CORRECTED)
    return Chosen(statistic, compute(statistic), decisive.cause)


def _reason_without_concerns(statistic: Statistic) -> str:
    return "Its assumptions hold." if statistic.problem.likelihood.counts else GAUSSIAN


def _decisive(concerns: Sequence[Concern]) -> Concern:
    """The first of the concerns that ask for the costliest method."""
    return max(concerns, key=lambda concern: concern.needs_toys)


def far_tail(statistic: Statistic) -> list[Concern]:
    """A concern if the p-value of the SM is so small that ``auto`` should use toys for it."""
    problem = statistic.problem
    if not (statistic.method.is_auto and _is_asymptotic_count(statistic)):
        return []
    return _in_far_tail(statistic, statistic.pvalue(problem.sm).value, "The p-value of the SM")


def _in_far_tail(statistic: Statistic, probability: float, what: str) -> list[Concern]:
    """A concern if an asymptotic probability of counts is too small for the checks to vouch for."""
    significance = significance_of(probability) or 0.0
    # Beyond their last stage the weighted toys would soon give only a bound.
    is_far = _MAX_ASYMPTOTIC_SIGNIFICANCE < significance < STAGE_DISTANCES[-1]
    if not (is_far and _is_asymptotic_count(statistic)):
        return []
    return [Concern(f"{what} is beyond {_MAX_ASYMPTOTIC_SIGNIFICANCE:g}σ.")]


def _is_asymptotic_count(statistic: Statistic) -> bool:
    return statistic.problem.likelihood.counts and not statistic.calibration.has_toys


def choose_at(statistic: Statistic, point: Array, preview: Preview | None = None) -> Chosen[None]:
    """Choose the statistic for the p-value and CLs of one point, after searching its fits."""
    problem, profile = statistic.problem, statistic.profile
    # The fit at the SM may find a lower minimum, which must happen before q is taken.
    points = [point, problem.sm] if problem.allows(problem.sm) else [point]
    for one in points:
        profile.search_thoroughly(one)
    valid = [one for one in points if np.isfinite(profile.at(one).deviance)]

    def check(chosen: Statistic, _: None) -> list[Concern]:
        found = chosen.concerns(valid, [point] if len(valid) == 2 else [])
        return found or ([] if point.any() else far_tail(chosen))

    return choose(statistic, lambda chosen: None, check, preview=preview)
