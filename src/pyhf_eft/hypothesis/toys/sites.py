"""Choose the *sites*: the tested points at which toys are generated and fitted.

Toys serve the points around their site, out to a distance that is measured in standard deviations
of the data. A search for an end puts a site wherever it first needs one. A loop of single tests
cannot know its later values, so it divides the line into fixed cells with a site in the middle of
each. Its results are then one continuous function, in whatever order they are asked for.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.polynomial import Array

#: The ends of a cell are at most this far from its site. The weights then raise the variance of a
#: p-value by a factor of up to about 2, and by a fifth on average.
_CELL_RADIUS = 0.8
#: Within this share of a cell's width from its end, the next cell's toys are blended in. A larger
#: share makes the curve straighter there, and makes more single tests need two sites.
_BLENDED_SHARE = 0.15
#: Toys are not blended in from farther away than this, as they would be beside a much smaller cell.
_MAX_BLENDED_DISTANCE = 1.3
#: The width of the largest cells in asinh(c / scale). Far out, that is a factor of 50.
_WIDEST_CELL = 4.0
#: The most parts into which a cell is divided at a time.
_MAX_PARTS = 6
#: Around a jump of the fit, or at the edge of the model, no cell is small enough. Below this width
#: in asinh(c / scale), each tested value is its own site.
_NARROWEST_CELL = 0.01


class Place(NamedTuple):
    """A site, its share in a distribution, and the ends of its cell if it has one."""

    site: Array
    share: float = 1.0
    ends: tuple[Array, ...] = ()


def distance(site: Fit, other: Fit) -> float:
    """How far the data at one fit are from those at a site, in standard deviations.

    The mean square of the weights that carry toys from the one to the other is exp(distance²).
    """
    if not math.isfinite(site.deviance + other.deviance):
        return math.inf
    likelihood, middle = site.likelihood, (site.x + other.x) / 2
    means = likelihood.expected(site.m, site.theta)
    widths = likelihood.noise.deviations(means)
    # Two branches of a parabola can predict the same, but the toys' fits cannot follow there.
    places = (
        (other.m, other.theta),
        (
            likelihood.basis.monomials(middle[None, : len(site.c)])[0],
            middle[len(site.c) :],
        ),
    )
    shifts = np.array([likelihood.expected(*place) for place in places]) - means
    with np.errstate(divide="ignore", invalid="ignore"):
        pulls = np.where(shifts == 0, 0.0, shifts / widths)
    return float(np.nan_to_num(np.linalg.norm(pulls, axis=1), nan=np.inf, posinf=np.inf).max())


class Cells:
    """The fixed cells along one coefficient. None of them reaches across the SM."""

    def __init__(self, profile: Profile) -> None:
        self._profile = profile
        self._parts: dict[tuple[float, float], int] = {}

    def sites(self, c: float) -> list[Place]:
        """The sites whose toys give the distributions at c."""
        place = math.asinh(c / self._scale)
        if (cell := self._cell(place)) is None:
            return [Place(np.array([c]))]
        low, high = cell
        end, side = (low, -1) if place - low < high - place else (high, 1)
        share = (1 - abs(place - end) / (_BLENDED_SHARE * (high - low))) / 2
        beside = (
            self._cell(end + side * _NARROWEST_CELL / _MAX_PARTS / 2) if share > 0 and end else None
        )
        if beside is None or self._distance(sum(beside) / 2, place) > _MAX_BLENDED_DISTANCE:
            return [self._place(cell, 1.0)]
        return [self._place(cell, 1 - share), self._place(beside, share)]

    def _place(self, cell: tuple[float, float], share: float) -> Place:
        return Place(self._value(sum(cell) / 2), share, tuple(map(self._value, cell)))

    @cached_property
    def _scale(self) -> float:
        """A power of two, so that the last digits of a fit do not move the cells."""
        return 2.0 ** round(math.log2(self._profile.scale[0]))

    def _value(self, place: float) -> Array:
        box = self._profile.problem.box
        return np.clip([self._scale * math.sinh(place)], box.lower[0], box.upper[0])

    def _cell(self, place: float) -> tuple[float, float] | None:
        """The ends of the cell around a place, or None if there is none."""
        box, low = self._profile.problem.box, _WIDEST_CELL * math.floor(place / _WIDEST_CELL)
        least, most = np.arcsinh(np.array([box.lower[0], box.upper[0]]) / self._scale).tolist()
        low, high = max(low, least), min(low + _WIDEST_CELL, most)
        while low <= place <= high and high - low > _NARROWEST_CELL:
            if (low, high) not in self._parts:
                radius = max(self._distance((low + high) / 2, end) for end in (low, high))
                self._parts[low, high] = max(math.ceil(min(radius / _CELL_RADIUS, _MAX_PARTS)), 1)
            if (count := self._parts[low, high]) == 1:
                return low, high
            # The distance seldom grows evenly, so a long cell is first only halved.
            edges = np.linspace(low, high, (count if count < _MAX_PARTS else 2) + 1).tolist()
            index = min(int(np.searchsorted(edges, place, side="right")), len(edges) - 1)
            low, high = edges[index - 1 : index + 1]
        return None

    def _distance(self, site: float, place: float) -> float:
        return distance(*(self._profile.at(self._value(one)) for one in (site, place)))
