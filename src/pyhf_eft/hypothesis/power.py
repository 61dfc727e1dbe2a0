"""The power at the ends of a set: how often such a value would be excluded if the SM were true.

A set whose ends all lack power owes its size to a fluctuation, and gets a warning. See Cowan,
Cranmer, Gross and Vitells, arXiv:1105.3166.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from pyhf_eft.exceptions import ComputationError
from pyhf_eft.fitting.problem import Problem, coefficients_of
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.results.kinds.interval import LEAST_POWER


def powers(
    statistic: Statistic, ends: Sequence[float | None]
) -> tuple[list[float | None], list[str]]:
    """The power at each end that is not None, and a warning if all are low or it failed.

    At an end the observed q is the critical value, so the power there is CLb.
    """
    problem, rough = statistic.problem, statistic.rough()
    if not problem.allows(problem.sm) or math.isinf(statistic.observed(problem.sm)):
        return [None] * len(ends), []
    try:
        found = [
            None if c is None else rough.clb(np.array([abs(c) if problem.is_even else c])).value
            for c in ends
        ]
    except ComputationError as error:
        return [None] * len(ends), [f"The power at the ends is not known: {error}"]
    return found, power_warnings(problem, found)


def power_warnings(problem: Problem, found: Sequence[float | None]) -> list[str]:
    """Return a warning if the power is low at every end."""
    highest = max((power for power in found if power is not None), default=1.0)
    if highest >= LEAST_POWER:
        return []
    name, others = problem.tested[0], "".join(f" --profile {one}" for one in problem.profiled)
    if len(problem.profiled) > 1 and len(problem.profiled) + 1 == len(
        coefficients_of(problem.model)
    ):
        others = " --profile all"
    return [
        f"The set of {name} is tighter than the data's sensitivity: if the SM is true, its ends "
        f"are excluded with a probability of at most {highest:.2g}. Quote the CLs limit from "
        f"'limit --poi {name}{others}' in its place."
    ]
