"""What every analysis records in its result, and how it raises the warnings."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import Any

from pyhf_eft.exceptions import ResultWarning
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.hypothesis.method import Method


def provenance(
    problem: Problem, method: Method, blind: bool, messages: Iterable[str]
) -> dict[str, Any]:
    """The fields of :class:`Result`."""
    return {
        "method": method.name,
        "seed": method.seed,
        "profiled": problem.profiled,
        "blind": blind,
        "warnings": tuple(dict.fromkeys(messages)),
    }


def announce(messages: Iterable[str], stacklevel: int = 4) -> None:
    """Raise a result's warnings too, for scripts that read only its numbers."""
    for message in dict.fromkeys(messages):
        warnings.warn(message, ResultWarning, stacklevel=stacklevel)
