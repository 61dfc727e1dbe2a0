"""What every analysis records in its result, and how it raises the warnings."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import Any

from pyhf_eft.distributions.lowest import CHAINS
from pyhf_eft.exceptions import ResultWarning
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.hypothesis.assumptions import weak_minimum
from pyhf_eft.hypothesis.auto import Chosen
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.polynomial import Array
from pyhf_eft.results.base import Searches


def provenance(
    problem: Problem, method: Method, blind: bool, messages: Iterable[str]
) -> dict[str, Any]:
    """The fields that every result has."""
    return {
        "method": method.name,
        "seed": method.seed,
        "profiled": problem.profiled,
        "blind": blind,
        "warnings": tuple(dict.fromkeys(messages)),
    }


def provenance_of(
    chosen: Chosen[Any], points: Iterable[Array], blind: bool, messages: Iterable[str]
) -> dict[str, Any]:
    """The same, with the method that was used and the evidence for the fits at these points."""
    statistic = chosen.statistic
    profile, problem, notes = statistic.profile, statistic.problem, list(messages)
    reached = {problem.describe(point): profile.reached(point) for point in points}
    counts = {place: count for place, count in reached.items() if count is not None}
    for place, count in counts.items():
        notes += weak_minimum(count, f"The minimum at {place}")
    searches = Searches(CHAINS, profile.found.reached, min(counts.values(), default=None))
    return {
        **provenance(problem, statistic.method, blind, notes),
        "method_used": statistic.name,
        "method_reason": chosen.reason,
        "searches": None if searches == Searches(CHAINS, None, None) else searches,
    }


def announce(messages: Iterable[str], stacklevel: int = 4) -> None:
    """Raise a result's warnings too, for scripts that read only its numbers."""
    for message in dict.fromkeys(messages):
        warnings.warn(message, ResultWarning, stacklevel=stacklevel)
