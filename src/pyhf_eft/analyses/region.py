"""The confidence region of two coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import contourpy
import numpy as np

from pyhf_eft.analyses.point_test import sm_test
from pyhf_eft.analyses.reporting import announce, provenance
from pyhf_eft.exceptions import InputError
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.fitting.problem import Problem, set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.hypothesis.method import Method, confidence_levels
from pyhf_eft.hypothesis.statistic import Statistic
from pyhf_eft.hypothesis.two_sided import TwoSided
from pyhf_eft.inversion.plane_extent import find_windows, turning_points
from pyhf_eft.inversion.plane_grid import Grid, PlaneTest, Window
from pyhf_eft.results.region import Contour, Island, Region


@single_threaded
def region(
    data: Any,
    model: Any,
    pois: Sequence[str],
    *,
    cl: float | Sequence[float] = 0.95,
    profile: str | Sequence[str] = (),
    method: str | Method = "asymptotic",
    ranges: Sequence[Sequence[float]] | None = None,
    blind: bool = False,
) -> Region:
    """The joint region of the two coefficients ``pois``, with every island and hole.

    It finds its own range, unless ``ranges`` gives (low, high) for each coefficient.
    """
    levels, method = confidence_levels(cl), Method.of(method)
    if isinstance(pois, str) or len(pois) != 2:
        raise InputError("a region needs exactly two coefficients; 'test' takes any number")
    if method.name == "toys":
        raise InputError(
            "a region by toys is not available; check single points with 'test' or 'coverage'"
        )
    problem = set_up(data, model, pois, profile, blind=blind)
    given = None if ranges is None else [_window(problem, ranges)]
    statistic = TwoSided(Profile(problem), method)
    with method.bar(f"region of {' and '.join(pois)}", "point") as bar:
        test, best = PlaneTest(statistic, [1 - level for level in levels], bar.update), None
        while statistic.profile.best is not best:  # again if a lower minimum turned up
            best = statistic.profile.best
            seeds = turning_points(statistic.profile)
            grids = [Grid(test, window, seeds) for window in given or find_windows(test)]
    contours = tuple(
        Contour(level, _islands(grids, 1, ours), _islands(grids, 0, wilks))
        for level, (wilks, ours) in zip(levels, test.thresholds, strict=True)
    )
    sm, notes = sm_test(statistic)
    notes += _warnings(statistic, test, grids, max(contours, key=lambda contour: contour.cl))
    result = Region(
        pois=(pois[0], pois[1]),
        best_fit=(float(statistic.profile.best.c[0]), float(statistic.profile.best.c[1])),
        contours=contours,
        sm=sm,
        distribution=", ".join(sorted(statistic.names)),
        **provenance(problem, method, blind, notes),
    )
    announce(result.warnings)
    return result


def _window(problem: Problem, ranges: Sequence[Sequence[float]]) -> Window:
    if len(ranges) != 2 or any(len(pair) != 2 or not pair[0] < pair[1] for pair in ranges):
        raise InputError("a region's ranges are (low, high) for each of its two coefficients")
    low, high = (problem.point(corner) for corner in zip(*ranges, strict=True))
    return Window(np.eye(2), low, high)


def _islands(grids: Sequence[Grid], column: int, threshold: float) -> tuple[Island, ...]:
    islands = []
    for grid in grids:
        x, y = np.moveaxis(grid.points, -1, 0)
        generator = contourpy.contour_generator(
            x, y, grid.surface(column, threshold), fill_type="OuterOffset"
        )
        filled: Any = generator.filled(-1.0, threshold)
        for points, offsets in zip(*filled, strict=True):
            outline, *holes = (
                tuple(map(tuple, ring.tolist())) for ring in np.split(points, offsets[1:-1])
            )
            islands.append(Island(outline, tuple(holes)))
    return tuple(islands)


def _warnings(
    statistic: Statistic, test: PlaneTest, grids: Sequence[Grid], contour: Contour
) -> list[str]:
    problem, notes = statistic.problem, test.gaps[:1]
    if any(grid.open for grid in grids):
        notes.append(
            "The region reaches the edge of the scanned range, so only a part of it is shown. It "
            "may be unbounded; --range (ranges=) sets a wider one."
        )
    if not all(grid.resolved for grid in grids):
        notes.append(
            "The region is thinner than the finest grid, so its outline is rough and may be "
            "broken. Zoom in with --range (ranges=)."
        )
    if statistic.profile.outside:
        notes.append(
            "A yield is negative in part of the scanned range, which is outside the model. "
            "The outline may pass that edge by one cell of the grid."
        )
    points = np.array([p for island in contour.islands for p in island.outline]).reshape(-1, 2)
    if not len(points):
        return [*notes, "No point of the scanned range is in the region."]
    points = np.clip(points, problem.box.lower[:2], problem.box.upper[:2])
    bounds = np.array([problem.box.lower[:2], problem.box.upper[:2]])
    for axis, name in enumerate(problem.tested):
        if np.isclose(
            points[:, axis, None], bounds[:, axis], rtol=0, atol=1e-9 * np.ptp(points[:, axis])
        ).any():
            notes.append(f"The region ends at a bound of {name}.")
    return notes + statistic.warnings(points[[*points.argmin(axis=0), *points.argmax(axis=0)]])
