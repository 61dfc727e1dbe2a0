"""The outlines of a confidence region at each level, for our test and for Wilks's.

They are contours of the significance on adaptive grids, drawn by marching squares. The conditional
fits at the outermost points are searched thoroughly, and everything is repeated if that finds a
lower minimum. A clearly accepted minimum that lies in a window but in no island is reported as
lost.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import contourpy
import numpy as np

from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.inversion.plane_extent import find_windows, island_seeds
from pyhf_eft.inversion.plane_grid import Grid, Window
from pyhf_eft.inversion.plane_test import PlaneTest
from pyhf_eft.inversion.plane_toys import ToyCorrection
from pyhf_eft.polynomial import Array
from pyhf_eft.results.kinds.region import Island

#: The number of rounds of rough toys before the full one. Each moves the outline, and the full toys
#: should be run where it has come to rest.
_ROUGH_ROUNDS = 2
#: A minimum outside every outline counts as lost if it is accepted by this many σ. A smaller margin
#: may be within the error of the interpolation on the grid.
_LOST_ISLAND_MARGIN = 0.1


@dataclass(frozen=True)
class Outlines:
    """The islands at each level, and what they were drawn from."""

    ours: list[tuple[Island, ...]]
    wilks: list[tuple[Island, ...]]
    grids: list[Grid]
    #: The outermost points of the widest region, in each direction of each coefficient.
    extremes: Array
    notes: list[str]
    #: The accepted minima within the windows that no island holds, since the grid is too coarse.
    lost: list[Array]


def find_outlines(
    statistic: Statistic, sizes: Sequence[float], given: list[Window] | None
) -> Outlines:
    """Find the outlines within the ``given`` windows, or else wherever the region lies."""
    if statistic.name != "toys":
        return _outlines(PlaneTest(statistic, sizes), given)
    # Toys are too costly for a grid, so they correct a cheap test along its outline.
    test = PlaneTest(
        statistic.using("wilks" if statistic.problem.profiled else "asymptotic"), sizes
    )
    found, correction = _outlines(test, given), ToyCorrection(statistic, test, sizes)
    for number in range(_ROUGH_ROUNDS + 1):
        correction.measure(
            [_points(islands, statistic) for islands in found.ours], number == _ROUGH_ROUNDS
        )
        test.correction = correction
        found = _outlines(test, given)
    return replace(found, notes=correction.warnings())


def _outlines(test: PlaneTest, given: list[Window] | None) -> Outlines:
    profile = test.statistic.profile
    while True:
        seeds, revision = island_seeds(test), profile.revision
        # The grid is always refined at the minima, where islands are expected, and at the vertex of
        # the surface and the SM, where holes are likely.
        vertex = profile.gaussian_limit(profile.best).surface.vertex
        places = np.array([*(fit.c for fit in seeds), vertex, 0 * vertex])[:, :2]
        grids = [Grid(test, window, places) for window in given or find_windows(test, seeds)]
        wilks, ours = (
            [_islands(grids, i, level) for level in test.thresholds[:, i]] for i in (0, 1)
        )
        points = _points(ours[int(test.thresholds[:, 1].argmax())], test.statistic)
        extremes = (
            points[[*points.argmin(axis=0), *points.argmax(axis=0)]] if len(points) else points
        )
        for point in extremes:
            profile.search_thoroughly(point)
        # If a lower minimum has turned up, q has changed, and the outlines are found again.
        if profile.revision == revision:
            lost = _lost(test, places[: len(seeds)], grids, (wilks, ours))
            return Outlines(ours, wilks, grids, extremes, test.gaps[:1], lost)


def _lost(
    test: PlaneTest, minima: Array, grids: list[Grid], drawn: Sequence[list[tuple[Island, ...]]]
) -> list[Array]:
    lost = []
    for point, values in zip(minima, test(minima), strict=True):
        for grid in (grid for grid in grids if grid.window.contains(point)):
            # A minimum on a bound lies on the outline itself, so it is moved just inside.
            inner = grid.window.points(np.clip(grid.window.fractions(point), 1e-9, 1 - 1e-9))
            for level, column in np.argwhere(values[:2] < test.thresholds - _LOST_ISLAND_MARGIN):
                if not any(island.contains(*inner) for island in drawn[column][level]):
                    lost.append(point)
    return lost


def _points(islands: Sequence[Island], statistic: Statistic) -> Array:
    box, rings = (
        statistic.problem.box,
        (ring for one in islands for ring in (one.outline, *one.holes)),
    )
    points = np.array([point for ring in rings for point in ring]).reshape(-1, 2)
    return np.clip(points, box.lower[:2], box.upper[:2])


def _islands(grids: Sequence[Grid], column: int, threshold: float) -> tuple[Island, ...]:
    islands = []
    for grid in grids:
        x, y = np.moveaxis(grid.points, -1, 0)
        heights = grid.heights(column, threshold)
        filled: Any = contourpy.contour_generator(x, y, heights, fill_type="OuterOffset").filled(
            -1.0, threshold
        )
        for points, offsets in zip(*filled, strict=True):
            outline, *holes = (
                tuple(map(tuple, ring.tolist())) for ring in np.split(points, offsets[1:-1])
            )
            islands.append(Island(outline, tuple(holes)))
    return tuple(islands)
