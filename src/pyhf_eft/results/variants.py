"""Tell apart the results that share a figure or a table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

from pyhf_eft.exceptions import InputError
from pyhf_eft.results.base import Result

_R = TypeVar("_R", bound=Result)


def distinctions(results: Sequence[Result], but: Sequence[str] = ()) -> list[str]:
    """For each result, the words that set it apart from the others.

    The words come from the traits (see ``_traits``) in which the results differ, except those in
    ``but``. The method is added only if two results would otherwise look alike. So are the changes
    of the model, if the results have names to tell them apart.
    """
    traits = [_traits(result) for result in results]
    varying = [key for key in traits[0] if key not in but and len({t[key] for t in traits}) > 1]
    named = "name" in varying and all(result.name for result in results)
    optional = [key for key in varying if key == "method" or (key == "changes" and named)]
    shown = [key for key in varying if key not in optional]

    def is_unique() -> bool:
        rows = {
            (*(own[key] for key in (*shown, *but)), *_subject(r))
            for r, own in zip(results, traits, strict=True)
        }
        return len(rows) == len(results)

    for key in optional:
        if not is_unique():
            shown.append(key)
    default = "full model" if "changes" in shown else ""
    return [", ".join(own[key] for key in shown if own[key]) or default for own in traits]


def are_distinct(results: Sequence[Result]) -> bool:
    """Whether what the results record tells all of them apart."""
    return len({(r._type, *_traits(r).values(), *_subject(r)) for r in results}) == len(results)


def variants(results: Sequence[_R]) -> dict[str, list[_R]]:
    """Group the results by the words that set them apart. If none do, the only key is ""."""
    if not are_distinct(results):
        raise InputError(
            "two results are for the same coefficient and level, and nothing that they record "
            "tells them apart; compute each with its own --name (name=)"
        )
    found: dict[str, list[_R]] = {}
    for result, words in zip(results, distinctions(results), strict=True):
        found.setdefault(words, []).append(result)
    return found


def _traits(result: Result) -> dict[str, str]:
    """The settings in which results may differ, each in the words that a legend would use."""
    return {
        "name": result.name or "",
        "profile": "profiled" if result.profiled else "individual",
        "data": "expected" if result.blind else "observed",
        "changes": ", ".join(result.changes),
        "method": f"method {result.method}",
    }


def _subject(result: Result) -> tuple[Any, ...]:
    """The coefficients and the confidence level that a result is about, where it has them."""
    coefficients = getattr(result, "poi", None) or getattr(result, "pois", None)
    return coefficients, getattr(result, "cl", None)
