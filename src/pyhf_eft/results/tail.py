"""The p-value as a function of q, in a form that can be saved."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pyhf_eft.results.base import High, QDistribution

#: The curve runs at least down to this p-value by Wilks' theorem. That is past 3σ, and so covers
#: the usual confidence levels.
LEAST_PVALUE = 1e-3
#: The curve also runs to this multiple of the observed q, so that a plot has room for that point.
_MARGIN_PAST_OBSERVED = 1.2
#: The number of points trades the smoothness of the curve against the size of a saved result.
_CURVE_POINTS = 60
#: The number of draws for a saved curve on the general surface, by the most coefficients that it is
#: used for. Each draw is a search whose cost grows with the coefficients, and these numbers add
#: little to the time of the analysis. With still more coefficients, no curve is saved.
_DRAWS_BY_MAX_COEFFICIENTS = {4: 2000, 12: 250}
#: A result that is plotted from memory gets more draws, since then the curve is what was asked for.
_DRAWS_FOR_PLOT = 8000


@dataclass(frozen=True)
class Tail:
    """P(q > value) at some values of q."""

    q: tuple[High, ...]
    pvalue: tuple[float, ...]
    #: The number of draws that a rough curve rests on; None if it is the distribution's own.
    draws: int | None


def q_values(tested: int, observed: float) -> tuple[float, ...]:
    """The values of q at which the curve is evaluated. They crowd near 0, where it is steep."""
    top = max(
        special.chdtri(tested, LEAST_PVALUE),
        _MARGIN_PAST_OBSERVED * observed if observed < math.inf else 0,
    )
    return tuple((top * np.linspace(0, 1, _CURVE_POINTS) ** 2).tolist())


def tail_of(
    distribution: QDistribution, tested: int, profiled: int, observed: float, for_plot: bool
) -> Tail | None:
    """The curve of the p-value against q, or None if sampling it would take too long.

    ``tested`` and ``profiled`` are the numbers of such coefficients, and ``observed`` is q.
    """
    q = q_values(tested, observed)
    if distribution.name != "surface":
        # For weighted toys, ``sf`` would fit more toys, while ``rough_sf`` uses those at hand.
        sf = getattr(distribution, "rough_sf", distribution.sf)
        return Tail(q, tuple(np.asarray(sf(q)).tolist()), None)
    if for_plot:
        count = _DRAWS_FOR_PLOT
    else:
        count = next(
            (n for most, n in _DRAWS_BY_MAX_COEFFICIENTS.items() if tested + profiled <= most), 0
        )
    if not count:
        return None
    above = count - np.searchsorted(np.sort(distribution.rvs(count, 0)), q, side="right")
    return Tail(q, tuple((above / count).tolist()), count)
