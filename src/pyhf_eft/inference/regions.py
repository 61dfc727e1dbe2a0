"""The confidence region of two coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import contourpy
import numpy as np

from pyhf_eft import tables
from pyhf_eft.exceptions import InputError
from pyhf_eft.inference.hypothesis import Statistic, TwoSided
from pyhf_eft.inference.method import Method, confidence_levels, single_threaded
from pyhf_eft.inference.plane import Field, Patch, Window
from pyhf_eft.inference.points import SMTest, sm_test
from pyhf_eft.inference.problem import Problem, set_up
from pyhf_eft.inference.profile import Profile
from pyhf_eft.inference.result import Result, announce, provenance
from pyhf_eft.inference.windows import find_windows, landmarks
from pyhf_eft.polynomial import Array
from pyhf_eft.tables import Table

Ring = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Island:
    """A connected part of a region: a closed outline, and the closed outlines of its holes."""

    outline: Ring
    holes: tuple[Ring, ...]

    @property
    def area(self) -> float:
        """The area inside the outline and outside the holes."""
        return _area(self.outline) - sum(map(_area, self.holes))

    def contains(self, x: float, y: float) -> bool:
        """Whether the point lies inside."""
        return sum(_encloses(ring, x, y) for ring in (self.outline, *self.holes)) == 1


@dataclass(frozen=True)
class Contour:
    """The region at one level, and the Wilks one."""

    cl: float
    islands: tuple[Island, ...]
    wilks_islands: tuple[Island, ...]

    def contains(self, x: float, y: float) -> bool:
        """Whether the point lies in our region."""
        return any(island.contains(x, y) for island in self.islands)


@dataclass(frozen=True, kw_only=True, repr=False)
class Region(Result):
    """The joint confidence region of two coefficients, as polygons in their plane."""

    pois: tuple[str, str]
    best_fit: tuple[float, float]
    contours: tuple[Contour, ...]
    sm: SMTest
    distribution: str

    def _table(self) -> Table:
        rows = []
        for contour in self.contours:
            for name, islands in ((self.method, contour.islands), ("Wilks", contour.wilks_islands)):
                points = np.array([p for island in islands for p in island.outline]).reshape(-1, 2)
                spans = [(v.min(), v.max()) for v in points.T] if islands else [(np.nan,) * 2] * 2
                rows.append(
                    [
                        tables.percent(contour.cl),
                        name,
                        *(tables.pieces([span], tables.resolution(span)) for span in spans),
                        tables.number(sum(island.area for island in islands)),
                        str(len(islands)),
                        str(sum(len(island.holes) for island in islands)),
                    ]
                )
        best = tables.assignments(dict(zip(self.pois, self.best_fit, strict=True)))
        title = (
            f"Region with best fit {best}, SM p-value "
            f"{tables.number(self.sm.pvalue, self.sm.pvalue_error, 2)}, "
            f"distribution {self.distribution} {self._setting()}"
        )
        header = [
            "CL",
            "method",
            *(f"extent in {name}" for name in self.pois),
            "area",
            "islands",
            "holes",
        ]
        return Table(title, header, rows, self.warnings)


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
        field, best = Field(statistic, [1 - level for level in levels], bar.update), None
        while statistic.profile.best is not best:  # again if a lower minimum turned up
            best = statistic.profile.best
            seeds = landmarks(statistic.profile)
            patches = [Patch(field, window, seeds) for window in given or find_windows(field)]
    contours = tuple(
        Contour(level, _islands(patches, 1, ours), _islands(patches, 0, wilks))
        for level, (wilks, ours) in zip(levels, field.thresholds, strict=True)
    )
    sm, notes = sm_test(statistic)
    notes += _warnings(statistic, field, patches, max(contours, key=lambda contour: contour.cl))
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


def _islands(patches: Sequence[Patch], column: int, threshold: float) -> tuple[Island, ...]:
    islands = []
    for patch in patches:
        x, y = np.moveaxis(patch.points, -1, 0)
        generator = contourpy.contour_generator(
            x, y, patch.surface(column, threshold), fill_type="OuterOffset"
        )
        filled: Any = generator.filled(-1.0, threshold)
        for points, offsets in zip(*filled, strict=True):
            outline, *holes = (
                tuple(map(tuple, ring.tolist())) for ring in np.split(points, offsets[1:-1])
            )
            islands.append(Island(outline, tuple(holes)))
    return tuple(islands)


def _warnings(
    statistic: Statistic, field: Field, patches: Sequence[Patch], contour: Contour
) -> list[str]:
    problem, notes = statistic.problem, field.gaps[:1]
    if any(patch.open for patch in patches):
        notes.append(
            "The region reaches the edge of the scanned range, so only a part of it is shown. It "
            "may be unbounded; --range (ranges=) sets a wider one."
        )
    if not all(patch.resolved for patch in patches):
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


def _area(ring: Ring) -> float:
    x, y = (np.array(ring) - ring[0]).T
    return abs(float(x[:-1] @ y[1:] - x[1:] @ y[:-1])) / 2


def _encloses(ring: Ring, x: float, y: float) -> bool:
    points: Array = np.array(ring) - (x, y)
    a, b = points[:-1], points[1:]
    straddles = (a[:, 1] > 0) != (b[:, 1] > 0)
    on_right = (a[:, 0] * b[:, 1] - b[:, 0] * a[:, 1] > 0) == (b[:, 1] > a[:, 1])
    return bool(np.sum(straddles & on_right) % 2)
