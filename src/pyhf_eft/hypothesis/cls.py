"""CLs from the two distributions of q, and its quantiles under the SM, which make the band.

CLs is a function of q. For a one-sided statistic with many events it falls as q rises, and its
quantiles lie at those of q. For a two-sided statistic it rises again where an excess gives a high
q, and with few events it goes up and down from one outcome to the next. So CLs is tabulated at the
quantiles of q around each line of the band, and those values are ranked.

A quantile of q is named by its *level* z: under the SM, q exceeds it as often as a Gaussian exceeds
z standard deviations.
"""

from __future__ import annotations

import math

import numpy as np
import scipy  # It imports scipy.interpolate, which is slow, only when that is used.
from scipy import special

from pyhf_eft.distributions.base import Distribution, Estimate
from pyhf_eft.distributions.empirical import Empirical

#: The lines of the expected band in pyhf's order, from the lowest CLs to the highest. Each is the
#: level of q that gives it if CLs falls as q rises.
BAND = (2, 1, 0, -1, -2)
#: The table ends at this level on each side, and its last value stands for the 0.1% beyond.
_MAX_LEVEL = 3.0
#: Far tails are costly for toys, so their table ends at this level, or this much above the line's
#: own. What lies beyond is then less than the error of the quantile.
_MAX_TOYS_LEVEL, _MIN_TOYS_RANGE = 2.0, 0.75
#: The table also ends where CLs differs from that at the line's own level by this factor. It could
#: come back only so far out that the SM hardly ever gets there.
_MAX_CLS_RATIO = 3.0
#: The step between the levels of a smooth distribution, and that at which its table is then
#: interpolated.
_SMOOTH_STEP, _INTERPOLATED_STEP = 0.5, 0.002
#: The step for toys, whose table is not interpolated. It is below the error of their quantiles.
_TOYS_STEP = 0.125
#: Values of CLs within this relative difference count as equal.
_SAME_CLS = 0.002


def cls_of(q: float, own: Distribution, sm: Distribution, fewest: int = 1) -> Estimate:
    """Return min(1, CLs+b / CLb), without its error.

    It is an upper bound if fewer than ``fewest`` plain toys reach q. Where CLs+b underflows to 0,
    CLs is taken as 0, even if CLb underflows too.
    """
    if own is sm:
        return Estimate(1.0)
    is_short = isinstance(own, Empirical) and q < math.inf and own.reaching(q) < fewest
    if own.has_toys and (is_short or own.estimate(q).is_bound or sm.estimate(q).is_bound):
        above = own.bound(q) if isinstance(own, Empirical) else own.estimate(q)
        bound = 1.0 if sm.estimate(q).is_bound else min(above.value / sm.pvalue(q), 1.0)
        return Estimate(bound, bound, True)
    top, bottom = own.log_pvalue(q), sm.log_pvalue(q)
    return Estimate(0.0 if top == -math.inf else math.exp(min(top - bottom, 0.0)))


def level_of_line(own: Distribution, sm: Distribution, nsigma: int) -> float:
    """The level of the q whose CLs is this line of the band, that is, its quantile Φ(−nsigma)."""
    if own is sm:
        return nsigma
    step, highest = _SMOOTH_STEP, _MAX_LEVEL
    if own.has_toys:
        step, highest = _TOYS_STEP, max(_MAX_TOYS_LEVEL, nsigma + _MIN_TOYS_RANGE)
    q = sm.expected_value(nsigma)
    table = _tabulated(own.around(q), sm.around(q), nsigma, step, highest)
    levels, logs = np.array(sorted(table.items())).T
    if np.all(np.diff(logs) <= 0):
        return nsigma
    if not own.has_toys:
        curve = scipy.interpolate.PchipInterpolator(levels, logs)
        levels = np.linspace(levels[0], levels[-1], round(np.ptp(levels) / _INTERPOLATED_STEP) + 1)
        logs = curve(levels)
    shares = np.diff(special.ndtr((levels[1:] + levels[:-1]) / 2), prepend=0.0, append=1.0)
    order = np.argsort(logs, kind="stable")
    quantile = logs[order[np.searchsorted(np.cumsum(shares[order]), special.ndtr(-nsigma))]]
    equal = levels[np.abs(logs - quantile) <= _SAME_CLS]
    return float(equal[np.abs(equal - nsigma).argmin()])


def _tabulated(
    own: Distribution, sm: Distribution, nsigma: int, step: float, highest: float
) -> dict[float, float]:
    """ln CLs by level, from the line's own level outward on both sides."""

    def log_cls(level: float) -> float:
        # Where the toys run out, CLs is lower than they can measure.
        found = cls_of(sm.expected_value(level), own, sm)
        return math.log(max(0.0 if found.is_bound else found.value, 1e-300))

    table = {float(nsigma): (first := log_cls(nsigma))}
    for side in (-step, step) if first > math.log(1e-300) else ():
        level, last = nsigma + side, first
        while -_MAX_LEVEL <= level <= highest and abs(last - first) < math.log(_MAX_CLS_RATIO):
            table[level] = last = log_cls(level)
            level += side
    return table
