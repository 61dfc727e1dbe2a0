"""The p-value as a function of q, in a form that can be saved."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pyhf_eft.results.base import QDistribution

#: The curve runs down to this p-value by Wilks' theorem, or a little past the observed q.
LEAST_PVALUE, _PAST = 1e-3, 1.2
_POINTS = 60
#: A draw on the general surface is a search, whose cost grows with the coefficients. Up to so
#: many of them, so many draws add little to the run that is saved. With more, none are made.
_FROM_SURFACE = {4: 2000, 12: 250}
#: A plot of a result in memory is worth more.
_FOR_PLOT = 8000


@dataclass(frozen=True)
class Tail:
    """P(q > value) at some values of q."""

    q: tuple[float, ...]
    pvalue: tuple[float, ...]
    #: The number of draws that a rough curve rests on; None if it is the distribution's own.
    draws: int | None


def q_values(tested: int, observed: float) -> tuple[float, ...]:
    """Where the curve is evaluated: most densely near 0, where it is steep."""
    top = max(special.chdtri(tested, LEAST_PVALUE), _PAST * observed if observed < math.inf else 0)
    return tuple((top * np.linspace(0, 1, _POINTS) ** 2).tolist())


def tail_of(
    distribution: QDistribution, tested: int, profiled: int, observed: float, for_plot: bool
) -> Tail | None:
    """The curve for so many tested and profiled coefficients; None if it would be costly."""
    q = q_values(tested, observed)
    if distribution.name != "surface":
        # The ``sf`` of weighted toys would fit more of them.
        sf = getattr(distribution, "rough_sf", distribution.sf)
        return Tail(q, tuple(np.asarray(sf(q)).tolist()), None)
    if for_plot:
        count = _FOR_PLOT
    else:
        count = next((n for most, n in _FROM_SURFACE.items() if tested + profiled <= most), 0)
    if not count:
        return None
    above = count - np.searchsorted(np.sort(distribution.rvs(count, 0)), q, side="right")
    return Tail(q, tuple((above / count).tolist()), count)
