"""The power at the ends of a set: how often such a value would be excluded if the SM were true.

A set whose ends all lack power is right, but owes its size to a fluctuation, so its row shows the
power. See Cowan, Cranmer, Gross and Vitells, arXiv:1105.3166.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pyhf_eft.exceptions import AsymptoticsError
from pyhf_eft.hypothesis.statistic import Statistic


def powers(statistic: Statistic, ends: Sequence[float | None]) -> list[float | None]:
    """The power at each end that is not None, if it can be computed.

    At an end the observed q is the critical value, so the power there is CLb.
    """
    problem, rough = statistic.problem, statistic.rough()
    if problem.allows(problem.sm) and math.isfinite(statistic.observed(problem.sm)):
        with suppress(AsymptoticsError):
            return [
                None if c is None else rough.clb(np.array([abs(c) if problem.is_even else c])).value
                for c in ends
            ]
    return [None] * len(ends)
