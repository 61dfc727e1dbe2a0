"""Enclose every point of a polynomial surface that is near a target, by branch and bound.

The first box reaches to the search limit of every coefficient. A box is dropped if a lower bound
shows that all of it is too far from the target. Otherwise it is halved, until the surface is nearly
flat in it. If the budget suffices, the remaining boxes, called the *enclosure*, hold every low
point within the search limits, however narrow its valley is. See Hansen and Walster, *Global
Optimization Using Interval Analysis*, for the method, and ``descent/bounds.py`` for the bound.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyhf_eft.polynomial import Array, Polynomial
from pyhf_eft.subspace import RANK_TOLERANCE, column_span, unit_columns
from pyhf_eft.surfaces.surface import Surface

#: The most non-linear variables for which an enclosure is tried. Each one multiplies the number of
#: boxes by about six, and six take a few seconds.
MAX_VARIABLES = 6
#: A box is final once the non-linear terms of no variable change the prediction in it by more than
#: this many σ. Each box gets one start, so of two minima in one box only one may be found. A
#: smaller value separates closer minima, but needs more boxes.
_MAX_NONLINEAR_CHANGE = 0.5
#: The budget of multiplications for the bounds, before the factor for each variable. It is set so
#: that a search of six variables gives up after a few seconds.
_BUDGET_BASE = 3e6
#: Each variable multiplies the budget by this. It is less than the growth of the number of boxes,
#: so that small problems have the most to spare.
_BUDGET_GROWTH = 4.0
#: A surface with more variables than dimensions gets this share of the budget. Its minima are not
#: isolated, and the boxes along them often never end, so it should give up early.
_UNDERDETERMINED_SHARE = 0.05
#: The most boxes in a sample of an enclosure. Each is the start of a descent at every tested point,
#: so this trades the cover of the valleys against the time of a scan.
_MAX_SAMPLED_BOXES = 512


class Enclosure(NamedTuple):
    """The boxes that may hold low points, one row each."""

    lower: Array
    upper: Array
    #: The point of each box from which to descend.
    points: Array
    #: False if the boxes are only a sample, which proves nothing. That is so after ``thinned``, and
    #: if the budget ran out, as it does along a flat direction that bends and never ends.
    finished: bool

    def thinned(self) -> Enclosure:
        """Return an even sample of the boxes, which proves nothing but is quick to descend from."""
        step = len(self.points) // _MAX_SAMPLED_BOXES + 1
        return Enclosure(self.lower[::step], self.upper[::step], self.points[::step], False)

    def starts(self, lower: Array, upper: Array) -> Array:
        """Return a start in each box that overlaps these bounds."""
        meets = np.all((self.lower <= upper) & (lower <= self.upper), axis=1)
        return np.clip(self.points[meets], lower, upper)


def can_enclose(surface: Surface) -> bool:
    """Whether the surface is a polynomial in few enough non-linear variables."""
    curve = surface.curve
    if not isinstance(curve, Polynomial):
        return False
    is_curved = curve.powers[curve.powers[:, surface.free].sum(axis=1) > 1].any(axis=0)
    return bool(np.sum(is_curved & surface.free) <= MAX_VARIABLES)


def enclose(
    surface: Surface,
    target: Array,
    search_limit: Array,
    best: float,
    window: float,
    effort: float = 1.0,
) -> Enclosure:
    """Return boxes that hold all points whose squared distance is within ``window`` of the least.

    ``best`` is any squared distance that is known to be reached. ``effort`` scales the budget.
    """
    # The import is here so that surfaces which need no search do not load compiled code.
    from pyhf_eft.surfaces.descent.bounds import Expansion

    curve, lower, upper = surface.curve, surface.lower, surface.upper
    assert isinstance(curve, Polynomial)
    # A variable that moves the prediction along a whole line is solved for, and needs no boxes.
    is_straight = np.isinf(lower) & np.isinf(upper)
    is_straight &= ~curve.powers[curve.powers.sum(axis=1) > 1].any(axis=0)
    templates = curve.slopes(surface.anchor)[:, is_straight] * surface.scale[is_straight]
    span = column_span(unit_columns(templates))
    across = np.linalg.qr(span, mode="complete")[0][:, span.shape[1] :]
    table = curve.table @ across
    table *= (np.linalg.norm(table, axis=1) > RANK_TOLERANCE * np.linalg.norm(curve.table, axis=1))[
        :, None
    ]
    expansion = Expansion.of(curve.mixed(table), -(surface.origin + target) @ across)

    low, high = (
        np.where(is_straight, 0.0, np.clip(side * search_limit, lower, upper)) for side in (-1, 1)
    )
    centres, halves = (high + low)[None] / 2, (high - low)[None] / 2
    size = min(int(np.sum(low < high)), MAX_VARIABLES)
    # The budget is counted in boxes. The work for one box is taken as the number of terms times the
    # number of rows, with eight more rows for the overhead of each term.
    budget = (
        effort * _BUDGET_BASE * _BUDGET_GROWTH**size / (len(expansion.terms) * (len(target) + 8))
    )
    if np.sum(low < high) > across.shape[1]:
        budget *= _UNDERDETERMINED_SHARE
    final: list[list[Array]] = []
    while len(centres):
        budget -= len(centres)
        bounds = expansion.bounds(centres, halves)
        best = min(best, bounds.upper.min() ** 2)
        is_kept = bounds.lower <= math.sqrt(best + window)
        is_final = is_kept & (bounds.bend <= _MAX_NONLINEAR_CHANGE)
        if budget < 0:
            is_final, final = is_kept, []
        final.append([array[is_final] for array in (centres, halves, bounds.points, bounds.lower)])
        rest = is_kept & ~is_final
        centres, halves = centres[rest], halves[rest]
        steps = np.where(np.arange(len(low)) == bounds.side[rest, None], halves / 2, 0.0)
        centres, halves = (
            np.vstack([centres - steps, centres + steps]),
            np.tile(halves - steps, (2, 1)),
        )

    *boxes, least = map(np.concatenate, zip(*final, strict=True))
    centres, halves, points = (array[least <= math.sqrt(best + window)] for array in boxes)
    if is_straight.any():
        solved = np.linalg.lstsq(templates, (target - surface(points)).T, rcond=RANK_TOLERANCE)[0]
        points[:, is_straight], halves[:, is_straight] = (
            solved.T * surface.scale[is_straight],
            np.inf,
        )
    low, high = centres - halves, centres + halves
    # A minimum on a bound can share its box with another one, so it gets a start of its own.
    touches = [
        np.isclose(b - centres, s * halves) & np.isfinite(b) for s, b in ((-1, lower), (1, upper))
    ]
    starts = np.vstack(
        [points, np.where(touches[0], lower, points), np.where(touches[1], upper, points)]
    )
    is_new = np.any(starts != np.tile(points, (3, 1)), axis=1) | (
        np.arange(len(starts)) < len(points)
    )
    found = Enclosure(
        np.tile(low, (3, 1))[is_new], np.tile(high, (3, 1))[is_new], starts[is_new], True
    )
    return found if budget >= 0 else found.thinned()
