"""The method ``auto``, which takes the cheapest method whose assumptions hold for a result.

It computes the result asymptotically, and checks the assumptions at the points on which that result
rests. If one fails, it computes again by the method that the check names, which is ``corrected`` or
toys.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np

from pyhf_eft.exceptions import AsymptoticsError
from pyhf_eft.hypothesis.assumptions import ADVICE, Concern
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.hypothesis.toys.tilting import STAGE_DISTANCES
from pyhf_eft.polynomial import Array
from pyhf_eft.results.base import significance_of

_T = TypeVar("_T")

GAUSSIAN = "The measurement is Gaussian."
#: Beyond this significance, which counts as evidence, the p-value of the SM is taken from toys. The
#: checks of the asymptotic methods were measured at 95% only, and say nothing of such a tail.
_MAX_ASYMPTOTIC_SIGNIFICANCE = 3.0


class Chosen(Generic[_T]):
    """A result, the statistic that gave it, and the reason why ``auto`` chose that, if it did."""

    def __init__(self, statistic: Statistic, result: _T, reason: str | None) -> None:
        self.statistic, self.result, self.reason = statistic, result, reason


def choose(
    statistic: Statistic,
    compute: Callable[[Statistic], _T],
    check: Callable[[Statistic, _T], list[Concern]],
    known: Sequence[Array] = (),
) -> Chosen[_T]:
    """Compute a result, and for ``auto`` repeat that by costlier methods while ``check`` objects.

    ``known`` are tested points on which the result is sure to rest. A method whose assumptions fail
    there is skipped.
    """
    if statistic.method.name != "auto":
        return Chosen(statistic, compute(statistic), None)
    reason = "Its assumptions hold." if statistic.problem.likelihood.counts else GAUSSIAN
    concerns = statistic.concerns(known)
    while True:
        if concerns:
            decisive = max(concerns, key=lambda concern: concern.remedy == "toys")
            statistic, reason = statistic.using(decisive.remedy), decisive.cause
        try:
            result = compute(statistic)
        except AsymptoticsError as error:
            if statistic.name == "toys":
                raise
            concerns = [Concern(str(error).partition(ADVICE)[0].strip(), "toys")]
            continue
        concerns = check(statistic, result)
        if not concerns:
            return Chosen(statistic, result, reason)


def far_tail(statistic: Statistic) -> list[Concern]:
    """A concern if the p-value of the SM is so small that ``auto`` should use toys for it."""
    problem = statistic.problem
    if statistic.method.name != "auto" or statistic.name == "toys" or not problem.likelihood.counts:
        return []
    significance = significance_of(statistic.pvalue(problem.sm).value) or 0.0
    # Beyond their last stage the weighted toys would soon give only a bound.
    if not _MAX_ASYMPTOTIC_SIGNIFICANCE < significance < STAGE_DISTANCES[-1]:
        return []
    return [Concern(f"The p-value of the SM is beyond {_MAX_ASYMPTOTIC_SIGNIFICANCE:g}σ.", "toys")]


def choose_at(statistic: Statistic, point: Array) -> Chosen[None]:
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

    return choose(statistic, lambda chosen: None, check)
