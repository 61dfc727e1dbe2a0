"""The surface of predictions, and its nearest points to given targets."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pyhf_eft.polynomial import Array, squared_norm, stationary_points
from pyhf_eft.ratios import Basis, Ratios
from pyhf_eft.surfaces.solvable import Solvable

if TYPE_CHECKING:
    from pyhf_eft.surfaces.descent.products import Products
    from pyhf_eft.surfaces.descent.tables import Tables

#: Points that are closer than this many scales in every variable are the same.
SAME_POINT = 0.02
#: The starts times variables that the kernel gets in one call, between which Ctrl-C is heard.
_CALL = 2**14
#: A vertex only suggests starts, so its search is this much coarser than that for a minimum.
_COARSE = 6
#: A start is not expected to gain more than this many times what its next step promises.
_HOPE = 30.0
#: A start lies this many scales off a point that may be stationary.
_NUDGE = 0.0137
_ANYWHERE = np.array([-np.inf, np.inf])


class Surface:
    """d(c) = k(c) − k(anchor), for c between ``lower`` and ``upper``.

    A variable whose bounds are equal is fixed. ``scale`` is how far each must move for d to move
    by 1, which is a standard deviation.
    """

    def __init__(self, curve: Basis, anchor: Array, lower: Array, upper: Array) -> None:
        self.curve, self.anchor, self.lower, self.upper = curve, anchor, lower, upper
        self.origin: Array = curve(anchor[None])[0]
        self.scale: Array = curve.scales(anchor)
        # What does not depend on the bounds, so that all parts of one surface share it.
        self._shared: dict[str, Any] = {}

    def __call__(self, points: Array) -> Array:
        return self.curve(points) - self.origin

    @property
    def free(self) -> Array:
        """Which variables are not fixed."""
        return self.lower < self.upper

    def within(self, lower: Array, upper: Array) -> Surface:
        """The part between other bounds. The anchor need not lie in it."""
        part = copy.copy(self)
        part.lower, part.upper = lower, upper
        vars(part).pop("solvable", None)
        return part

    def slice(self, fixed: Array) -> Surface:
        """The part on which the ``fixed`` variables keep their values at the anchor."""
        return self.within(*(np.where(fixed, self.anchor, b) for b in (self.lower, self.upper)))

    @property
    def vertex(self) -> Array:
        """Where each variable, moved alone, turns around: its mirror images are about this."""
        if "vertex" not in self._shared:
            self._shared["vertex"] = np.array([self._turn(i) for i in range(len(self.anchor))])
        return self._shared["vertex"]

    def _turn(self, i: int) -> float:
        scale, series = self.scale[i], self.curve.along(self.anchor, i)
        if isinstance(self.curve, Ratios):  # halfway to where the prediction comes back nearest
            back = self.curve.turns(self.anchor, i, self.origin, scale, _ANYWHERE, _COARSE)[0]
            back = back[
                (np.abs(back) > SAME_POINT * scale) & (np.abs(back) < self.curve.infinite[i])
            ]
            if len(back):
                d = self(self.anchor + np.outer(back, np.arange(len(self.anchor)) == i))
                return float(self.anchor[i] + back[np.linalg.norm(d, axis=1).argmin()] / 2)
        if not series[2:].any():
            return 0.0
        orders = np.arange(1, len(series))
        turns = stationary_points(squared_norm(series[1:] * (orders * scale**orders)[:, None]))
        return float(self.anchor[i] + scale * turns[np.argmin(np.abs(turns))])

    @cached_property
    def solvable(self) -> Solvable | None:
        """The solver of its minima, if they may need no search."""
        return (
            None
            if isinstance(self.curve, Ratios)
            else Solvable.of(self.curve, self.lower, self.upper)
        )

    def solve(self, target: Array) -> Array | None:
        """The local minima of the distance to one target; None if they need a search."""
        at = np.clip(self.anchor, self.lower, self.upper)
        if not self.free.any():
            return at[None]
        if isinstance(self.curve, Ratios) and self.free.sum() == 1:
            i = int(self.free.argmax())
            ends = np.array([self.lower[i], self.upper[i]]) - at[i]
            steps = self.curve.turns(at, i, self.origin + target, self.scale[i], ends)[0]
            return at + np.outer(steps if len(steps) else 0.0, self.free)
        if self.solvable is None:
            return None
        return self.solvable.minima(target + self.origin, at, self.lower, self.upper, self.scale)

    def displaced(self, points: Array) -> Array:
        """Starts just off these points, since no descent leaves a stationary point."""
        step = _NUDGE * np.minimum(self.scale, self.upper - self.lower)
        return np.where(points + step < self.upper, points + step, points - step)

    def seeds(self, rng: np.random.Generator, count: int, spread: float = 1.0) -> Array:
        """Random points at many distances from the anchor and from its mirror images."""
        size = (count, len(self.anchor))
        kind = np.arange(count)[:, None] % 4
        far = np.maximum(self.scale, np.abs(self.vertex - self.anchor))
        width = np.where(kind == 3, far / 2, self.scale * spread)
        distance = 4 ** rng.uniform(-0.5, 1.5, (count, 1))
        points = self.anchor + width * distance * rng.standard_normal(size)
        points = np.where((kind == 1) & (rng.random(size) < 0.5), 2 * self.vertex - points, points)
        points = np.where((kind == 2) & (rng.random((count, 1)) < 0.7), -points, points)
        return np.clip(points, self.lower, self.upper)

    def hops(self, rng: np.random.Generator, points: Array) -> Array:
        """Starts for other minima than these: a few signs are flipped, and some noise is added."""
        free = max(int(self.free.sum()), 1)
        chance = np.minimum(2 ** rng.uniform(0.0, 3.0, (len(points), 1)) / free, 0.5)
        mirror = np.where(rng.random((len(points), 1)) < 0.5, 2 * self.vertex, 0.0)
        flipped = np.where(rng.random(points.shape) < chance, mirror - points, points)
        width = 4 ** rng.uniform(-1.0, 0.5, (len(points), 1)) * (self.scale + 0.3 * np.abs(points))
        return np.clip(flipped + width * rng.standard_normal(points.shape), self.lower, self.upper)

    def descend(
        self,
        starts: Array,
        data: Array,
        rows: Array,
        tolerance: float,
        steps: int,
        ratio: tuple[float, float] = (-1.0, 0.0),
        rivals: Array | float = -np.inf,
    ) -> tuple[Array, Array]:
        """From each start to a local maximum of 2 z·d − |d|², with z its row of the data.

        Returns the points and those scores. With ``ratio`` = (t, least) the score is
        2 z·d/(t + |d|²) instead, and scores below ``least`` are of no interest. A start that
        is not going to reach the score in ``rivals`` ends early.
        """
        # Only surfaces that need a search wait for compiled code.
        from pyhf_eft.surfaces.descent.newton import Scratch, Search, descend

        points, scores = (
            np.clip(starts, self.lower, self.upper, order="C"),
            np.full(len(starts), rivals),
        )
        rows, data = np.array(rows, dtype=np.int64), np.require(data, float, ["C", "W"])
        own: list[Any] = [
            np.array(a, dtype=float) for a in (self.origin, self.lower, self.upper, self.scale)
        ]
        own += [*map(float, (*ratio, tolerance)), int(steps) if self.free.any() else 0, _HOPE]
        tables, products = self._stages
        scratch = Scratch.of(tables, products, len(self.anchor))
        count = _CALL // len(self.anchor) + 1
        for first in range(0, len(points), count):
            part = slice(first, first + count)
            scratch.state[:] = 0.0
            search = Search(points[part], rows[part], scores[part], data, *own)
            descend(tables, search, scratch)
        return points, np.where(np.isnan(scores), -np.inf, scores)

    @property
    def _stages(self) -> tuple[Tables, Products]:
        from pyhf_eft.surfaces.descent.products import stages_of

        if "stages" not in self._shared:
            self._shared["stages"] = stages_of(self.curve)
        tables, products = self._shared["stages"]
        return tables, products.with_own_room()
