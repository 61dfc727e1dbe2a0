"""The surface of predictions, with the starts and the local descent that all its searches use."""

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

#: Points count as the same if they are closer than this many scales in every variable. Near the
#: anchor, such a move of one variable changes the prediction by about 0.02σ. A descent ends closer
#: than that to its minimum, unless the valley there is nearly flat.
SAME_POINT = 0.02
#: The most starts times variables in one call of the compiled descent. Ctrl-C is handled only
#: between calls, so they are kept short.
_MAX_CALL_SIZE = 2**14
#: The vertex of a ratio is searched for on every sixth point of the grid for minima. It only
#: suggests starts, so steps of 4% are fine enough.
_VERTEX_GRID_STEP = 6
#: A start is given up if this many times the expected gain of its next step would not make it the
#: best. The ratio is large because steps along a curved valley each gain little.
_MAX_GAIN_RATIO = 30.0
#: A start is moved this many scales off a point that may be stationary. It is small, so that the
#: start stays in its basin, and no round number, so that it does not land on another special point.
_DISPLACEMENT = 0.0137
#: The bounds of a variable that has none.
_WHOLE_LINE = np.array([-np.inf, np.inf])


class Surface:
    """The prediction d(c) = k(c) − k(anchor) in standard deviations, for c within bounds.

    ``curve`` is k, and the *anchor* is the point from which d is measured, such as a fit or the
    tested point. A variable whose bounds are equal is fixed. The ``scale`` of a variable is how far
    it must move from the anchor to change the prediction by one standard deviation.
    """

    def __init__(self, curve: Basis, anchor: Array, lower: Array, upper: Array) -> None:
        self.curve, self.anchor, self.lower, self.upper = curve, anchor, lower, upper
        self.origin: Array = curve(anchor[None])[0]
        self.scale: Array = curve.scales(anchor)
        # This caches what does not depend on the bounds, so that all parts of one surface share it.
        self._shared: dict[str, Any] = {}

    def __call__(self, points: Array) -> Array:
        return self.curve(points) - self.origin

    @property
    def free(self) -> Array:
        """Which variables are not fixed."""
        return self.lower < self.upper

    def within(self, lower: Array, upper: Array) -> Surface:
        """Return the part between other bounds. The anchor need not lie in it."""
        part = copy.copy(self)
        part.lower, part.upper = lower, upper
        vars(part).pop("solvable", None)
        return part

    def slice(self, fixed: Array) -> Surface:
        """The part on which the ``fixed`` variables keep their values at the anchor."""
        return self.within(*(np.where(fixed, self.anchor, b) for b in (self.lower, self.upper)))

    @property
    def vertex(self) -> Array:
        """The value at which each variable, moved alone, turns around, as at a parabola's vertex.

        For a polynomial it is the nearest value at which the speed of the prediction is stationary,
        and 0 for a linear variable. The mirror image of a point, 2 × vertex − point, often has
        nearly the same prediction.
        """
        if "vertex" not in self._shared:
            self._shared["vertex"] = np.array(
                [self._turning_point(i) for i in range(len(self.anchor))]
            )
        return self._shared["vertex"]

    def _turning_point(self, i: int) -> float:
        scale, series = self.scale[i], self.curve.along(self.anchor, i)
        # For a ratio, it lies halfway to where the prediction comes back nearest to that of the
        # anchor.
        if isinstance(self.curve, Ratios):
            back = self.curve.turns(
                self.anchor, i, self.origin, scale, _WHOLE_LINE, _VERTEX_GRID_STEP
            )[0]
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
        """The solver for its minima, or None if they certainly need a search."""
        return (
            None
            if isinstance(self.curve, Ratios)
            else Solvable.of(self.curve, self.lower, self.upper)
        )

    def solve(self, target: Array) -> Array | None:
        """Return the local minima of the distance to one target, or None if they need a search."""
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
        """Return starts just off these points, since no descent leaves a stationary point."""
        step = _DISPLACEMENT * np.minimum(self.scale, self.upper - self.lower)
        return np.where(points + step < self.upper, points + step, points - step)

    def seeds(self, rng: np.random.Generator, count: int, spread: float = 1.0) -> Array:
        """Return Gaussian random starts, with widths from half a scale to eight, times ``spread``.

        They come in four kinds in turn. The first lies around the anchor. In the second, each
        variable is mirrored about the vertex with probability ½. In the third, all signs are
        flipped with probability 0.7. The fourth takes its width from the distance to the vertex
        instead.
        """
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
        """A start for basin hopping from each point: a few signs flipped, and noise added."""
        free = max(int(self.free.sum()), 1)
        # A hop flips one to eight variables on average, and no more than half of them. Half of the
        # hops mirror about the vertex, and the others about 0.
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
        """Go from each start to a local maximum of the score 2 z·d − |d|², by damped Newton steps.

        z is the row ``rows[i]`` of the data for start i. The result is the points and their scores.
        With ``ratio`` = (t, least) the score is 2 z·d/(t + |d|²), and scores below ``least`` are of
        no interest. A start ends early if it seems unable to reach its score in ``rivals``.
        """
        # The import is here so that surfaces which need no search do not load compiled code.
        from pyhf_eft.surfaces.descent.newton import Scratch, Search, descend

        points, scores = (
            np.clip(starts, self.lower, self.upper, order="C"),
            np.full(len(starts), rivals),
        )
        rows, data = np.array(rows, dtype=np.int64), np.require(data, float, ["C", "W"])
        own: list[Any] = [
            np.array(a, dtype=float) for a in (self.origin, self.lower, self.upper, self.scale)
        ]
        own += [
            *map(float, (*ratio, tolerance)),
            int(steps) if self.free.any() else 0,
            _MAX_GAIN_RATIO,
        ]
        tables, products = self._compiled_tables
        scratch = Scratch.of(tables, products, len(self.anchor))
        count = _MAX_CALL_SIZE // len(self.anchor) + 1
        for first in range(0, len(points), count):
            part = slice(first, first + count)
            scratch.state[:] = 0.0
            search = Search(points[part], rows[part], scores[part], data, *own)
            descend(tables, search, scratch)
        return points, np.where(np.isnan(scores), -np.inf, scores)

    @property
    def _compiled_tables(self) -> tuple[Tables, Products]:
        from pyhf_eft.surfaces.descent.products import compiled_tables_of

        if "stages" not in self._shared:
            self._shared["stages"] = compiled_tables_of(self.curve)
        tables, products = self._shared["stages"]
        return tables, products.with_own_room()
