"""Interpret the process names of CMS's AnalyticAnomalousCoupling models as benchmarks."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable

from pyhf_eft.exceptions import InputError
from pyhf_eft.polynomial import Monomial

_PROCESS_NAME = re.compile(r"(sm_lin_quad|lin|quad)_(mixed_)?(.+)")


def single_coefficients(names: Iterable[str]) -> set[str]:
    """The coefficients X for which a process ``sm_lin_quad_X``, ``lin_X`` or ``quad_X`` exists."""
    matches = (_PROCESS_NAME.fullmatch(name) for name in names)
    return {match[3] for match in matches if match and not match[2]}


def meaning(name: str, known: Collection[str]) -> tuple[dict[str, float], list[Monomial] | None]:
    """The point of a named sample, and the only terms that it holds; None if it holds all."""
    if name.casefold() == "sm":
        return {}, None
    match = _PROCESS_NAME.fullmatch(name)
    if match is None:
        raise InputError(
            "a benchmark needs a 'point', or else the 'name' sm, lin_X, quad_X, sm_lin_quad_X, "
            "lin_mixed_X_Y, quad_mixed_X_Y or sm_lin_quad_mixed_X_Y"
        )
    kind, mixed, rest = match.groups()
    names = _split_pair(rest, known) if mixed else (rest,)
    point = dict.fromkeys(names, 1.0)
    if kind == "lin":  # This is the interference with the SM, or between the two operators.
        return point, [names]
    if kind == "quad":  # This is the square of the sum of the EFT amplitudes.
        return point, [(a, b) for a in names for b in names if a <= b]
    return point, None


def _split_pair(text: str, known: Collection[str]) -> Monomial:
    """Split ``X_Y`` into two ``known`` coefficients, whose names may hold underscores too."""
    splits = [(text[:i], text[i + 1 :]) for i, letter in enumerate(text) if letter == "_"]
    pairs = {tuple(sorted(pair)) for pair in splits if len(set(pair).intersection(known)) == 2}
    if len(pairs) != 1:
        raise InputError(
            f"a mixed sample needs two coefficients that have samples of their own, and {text!r} "
            f"splits into such a pair in {len(pairs)} ways; add those samples, or give a 'point'"
        )
    return pairs.pop()
