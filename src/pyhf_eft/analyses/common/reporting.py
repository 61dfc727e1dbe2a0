"""Fill in the fields that every result has, and raise a result's warnings."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar

from pyhf_eft.exceptions import ResultWarning
from pyhf_eft.fitting.doubts import weak_minimum
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.hypothesis.auto import Chosen
from pyhf_eft.hypothesis.method import Method
from pyhf_eft.polynomial import Array
from pyhf_eft.remarks import Remark, note, one_of_each
from pyhf_eft.results.base import Result, Saveable, Searches

_R = TypeVar("_R", bound=Result)
_S = TypeVar("_S", bound=Saveable)


def provenance(
    problem: Problem,
    method: Method,
    remarks: Iterable[Remark],
    used: str | None = None,
    reason: str | None = None,
) -> dict[str, Any]:
    """The fields that every result has. ``auto`` gives a ``reason`` for the method it ``used``."""
    used = used or method.calibration.name
    choice = [note("choice", f"auto chose {used} for {', '.join(problem.tested)}. {reason}")]
    return {
        "method": method.name,
        "method_used": used,
        "method_reason": reason,
        "seed": method.seed,
        "profiled": problem.profiled,
        "blind": problem.blind,
        "name": problem.name,
        "changes": problem.changes,
        "remarks": one_of_each([*problem.remarks, *(choice if reason else []), *remarks]),
    }


def provenance_of(
    chosen: Chosen[Any], points: Iterable[Array], remarks: Iterable[Remark]
) -> dict[str, Any]:
    """The fields of :func:`provenance`, with the counts of the searches.

    The counts cover the global fit and the conditional fits at ``points``. A conditional minimum
    that few searches reached adds a warning.
    """
    statistic, remarks = chosen.statistic, list(remarks)
    profile, problem = statistic.profile, statistic.problem
    evidence = {problem.describe(point): profile.evidence(point) for point in points}
    for place, found in evidence.items():
        remarks += weak_minimum(found, f"The minimum at {place}")
    counts = [found.reached for found in evidence.values() if found.reached is not None]
    started = max(found.started for found in (profile.found, *evidence.values()))
    searches = Searches(started, profile.found.reached, min(counts, default=None))
    return {
        **provenance(problem, statistic.method, remarks, statistic.calibration.name, chosen.reason),
        "searches": searches if started else None,
    }


def announced(result: _S) -> _S:
    """Raise the warnings of a result too, for scripts that read only its numbers."""
    for text in result.warnings:
        warnings.warn(text, ResultWarning, stacklevel=4)
    return result


def provisional(result: _R) -> _R:
    """A result to show while toys run. Its warnings would only say that toys are needed."""
    return replace(result, remarks=())
