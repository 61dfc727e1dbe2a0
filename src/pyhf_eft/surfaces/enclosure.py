"""Boxes that hold every point of a polynomial surface near a target, by branch and bound.

The first box reaches to the horizon. A box is dropped if a lower bound shows that all of it is too
far from the target, and is otherwise halved until the surface is nearly flat in it. So no minimum
can hide, however narrow or distant it is. See Hansen and Walster, *Global Optimization Using
Interval Analysis*, for the method, and ``descent/bounds.py`` for the bound.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyhf_eft.polynomial import Array, Polynomial
from pyhf_eft.subspace import RANK_TOLERANCE, column_span, unit_columns
from pyhf_eft.surfaces.surface import Surface

#: The most non-linear variables. Each one multiplies the number of boxes by about six.
MAX_VARIABLES = 6
#: A box is final once no variable bends the surface in it by more than this, in σ. Two minima
#: in one such box have no barrier of more than about 1 in q between them.
_MAX_BEND = 0.5
#: The products that the bounds may take in all, for each variable: a few seconds for six.
_BUDGET_BASE, _BUDGET_GROWTH = 3e6, 4.0
#: With more variables than dimensions the minima are not isolated, and the boxes along them often
#: never end. Such a surface gets this share of the budget.
_UNDERDETERMINED_SHARE = 0.05
#: The boxes in a sample of an enclosure.
_SAMPLED = 512


class Enclosure(NamedTuple):
    """One row for each box."""

    lower: Array
    upper: Array
    #: The point of each box from which to descend.
    points: Array
    #: False if the budget ran out, as it must along a flat direction that bends and never ends. The
    #: boxes are then a sample of the unfinished ones, which lie along the valleys.
    finished: bool

    def thinned(self) -> Enclosure:
        """An even sample of the boxes, which proves nothing but is quick to look through."""
        step = len(self.points) // _SAMPLED + 1
        return Enclosure(self.lower[::step], self.upper[::step], self.points[::step], False)

    def starts(self, lower: Array, upper: Array) -> Array:
        """A point in each box that reaches between these bounds."""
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
    """The boxes with a squared distance within ``window`` of the least.

    ``best`` is any squared distance that is known to be reached. ``effort`` scales the budget.
    """
    # Only surfaces that need a search wait for compiled code.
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
        is_final = is_kept & (bounds.bend <= _MAX_BEND)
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
