"""``auto``: the cheapest method whose assumptions hold for a result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import numpy as np
from scipy import special

from pyhf_eft.exceptions import AsymptoticsError
from pyhf_eft.hypothesis.assumptions import ADVICE, Concern
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.hypothesis.toys.tilting import DISTANCES
from pyhf_eft.polynomial import Array

_T = TypeVar("_T")

GAUSSIAN = "The measurement is Gaussian."
#: From this significance on, a p-value of the SM counts as evidence. The checks of the asymptotic
#: methods were measured at 95% only, and do not vouch for such a tail.
_EVIDENCE = 3.0


class Chosen(Generic[_T]):
    """A result by the statistic that was chosen for it, and why that; None if it was asked for."""

    def __init__(self, statistic: Statistic, result: _T, reason: str | None) -> None:
        self.statistic, self.result, self.reason = statistic, result, reason


def choose(
    statistic: Statistic,
    compute: Callable[[Statistic], _T],
    check: Callable[[Statistic, _T], list[Concern]],
    known: Sequence[Array] = (),
) -> Chosen[_T]:
    """Compute a result. For ``auto``, do so again by the next method while ``check`` objects.

    ``known`` are tested points that the result is sure to rest on. What fails there is not tried.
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
    """Why ``auto`` takes toys for a small p-value of the SM, even if all other checks pass."""
    problem = statistic.problem
    if statistic.method.name != "auto" or statistic.name == "toys" or not problem.likelihood.counts:
        return []
    significance = -special.ndtri(statistic.pvalue(problem.sm).value)
    if not _EVIDENCE < significance < DISTANCES[-1]:
        return []
    return [Concern(f"The p-value of the SM is beyond {_EVIDENCE:g}σ.", "toys")]


def choose_at(statistic: Statistic, point: Array) -> Chosen[None]:
    """The statistic for the p-value and CLs of one point, once its fits are established."""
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
