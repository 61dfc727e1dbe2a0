"""Tell apart the results that share a figure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

from pyhf_eft.exceptions import InputError
from pyhf_eft.plot.style import changes
from pyhf_eft.results.base import Result

_R = TypeVar("_R", bound=Result)


def variants(results: Sequence[_R]) -> dict[str, list[_R]]:
    """The results by what sets them apart, in words. If nothing does, that is the empty text."""
    traits = [_traits(result) for result in results]
    varying = [i for i, values in enumerate(zip(*traits, strict=True)) if len(set(values)) > 1]
    found: dict[str, list[_R]] = {}
    for result, own in zip(results, traits, strict=True):
        words = ", ".join(own[i] for i in varying if own[i]) or ("full model" if varying else "")
        alike = found.setdefault(words, [])
        if _subject(result) in map(_subject, alike):
            raise InputError(
                "two results are for the same coefficient and level, and nothing that they record "
                "tells them apart; plot them one by one"
            )
        alike.append(result)
    return found


def _traits(result: Result) -> tuple[str, ...]:
    return (
        "profiled" if result.profiled else "individual",
        "expected" if result.blind else "observed",
        changes(result),
        result.method,
    )


def _subject(result: Result) -> tuple[Any, ...]:
    return getattr(result, "poi", None), getattr(result, "cl", None)
