"""Fill in the fields that every result has, and raise a result's warnings."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar

from pyhf_eft.exceptions import ResultWarning
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.hypothesis.assumptions import weak_minimum
from pyhf_eft.hypothesis.auto import Chosen
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.polynomial import Array
from pyhf_eft.results.base import Result, Searches
from pyhf_eft.results.caveats import one_of_each
from pyhf_eft.workspace.storage.changes import changes_of

_R = TypeVar("_R", bound=Result)


def provenance(
    problem: Problem, method: Method, blind: bool, messages: Iterable[str]
) -> dict[str, Any]:
    """The fields that every result has, as keyword arguments for its class."""
    return {
        "method": method.name,
        "seed": method.seed,
        "profiled": problem.profiled,
        "blind": blind,
        "changes": changes_of(problem.model),
        "warnings": one_of_each(messages),
    }


def provenance_of(
    chosen: Chosen[Any], points: Iterable[Array], blind: bool, messages: Iterable[str]
) -> dict[str, Any]:
    """The fields of :func:`provenance`, with the method that was used and the search counts.

    The counts cover the global fit and the conditional fits at ``points``. A conditional minimum
    that few searches reached adds a warning.
    """
    statistic = chosen.statistic
    profile, problem, notes = statistic.profile, statistic.problem, list(messages)
    evidence = {problem.describe(point): profile.evidence(point) for point in points}
    for place, found in evidence.items():
        notes += weak_minimum(found, place)
    counts = [found.reached for found in evidence.values() if found.reached is not None]
    started = max(found.started for found in (profile.found, *evidence.values()))
    searches = Searches(started, profile.found.reached, min(counts, default=None))
    return {
        **provenance(problem, statistic.method, blind, notes),
        "method_used": statistic.name,
        "method_reason": chosen.reason,
        "searches": searches if started else None,
    }


def announce(messages: Iterable[str], stacklevel: int = 5) -> None:
    """Raise a result's warnings too, for scripts that read only its numbers."""
    for message in one_of_each(messages):
        warnings.warn(message, ResultWarning, stacklevel=stacklevel)


def provisional(result: _R) -> _R:
    """A result to show while toys run. Its warnings would only say that toys are needed."""
    return replace(result, warnings=())
