"""Tell apart the results that share a figure or a table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

from pyhf_eft.exceptions import InputError
from pyhf_eft.results.base import Result

_R = TypeVar("_R", bound=Result)


def distinctions(results: Sequence[Result], but: Sequence[str] = ()) -> list[str]:
    """For each result, the words that set it apart from the others, apart from these traits.

    A name stands for the changes of the model. Those and the method are added only while two
    results would otherwise be alike.
    """
    traits = [_traits(result) for result in results]
    varying = [key for key in traits[0] if key not in but and len({t[key] for t in traits}) > 1]
    named = "name" in varying and all(result.name for result in results)
    spare = [key for key in varying if key == "method" or (key == "changes" and named)]
    shown = [key for key in varying if key not in spare]

    def is_unique() -> bool:
        rows = {
            (*(own[key] for key in (*shown, *but)), *_subject(r))
            for r, own in zip(results, traits, strict=True)
        }
        return len(rows) == len(results)

    for key in spare:
        if not is_unique():
            shown.append(key)
    otherwise = "full model" if "changes" in shown else ""
    return [", ".join(own[key] for key in shown if own[key]) or otherwise for own in traits]


def are_distinct(results: Sequence[Result]) -> bool:
    """Whether what the results record tells all of them apart."""
    return len({(r._type, *_traits(r).values(), *_subject(r)) for r in results}) == len(results)


def variants(results: Sequence[_R]) -> dict[str, list[_R]]:
    """The results by what sets them apart, in words. If nothing does, that is the empty text."""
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
    return {
        "name": result.name or "",
        "profile": "profiled" if result.profiled else "individual",
        "data": "expected" if result.blind else "observed",
        "changes": ", ".join(result.changes),
        "method": f"method {result.method}",
    }


def _subject(result: Result) -> tuple[Any, ...]:
    return getattr(result, "poi", None) or getattr(result, "pois", None), getattr(
        result, "cl", None
    )
