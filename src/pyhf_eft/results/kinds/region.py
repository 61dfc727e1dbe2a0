"""The confidence region of two coefficients as polygons, and its table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyhf_eft.polynomial import Array
from pyhf_eft.results import tables
from pyhf_eft.results.base import Result, SMTest, pvalue_cells
from pyhf_eft.results.sheet import (
    PRINTED,
    Level,
    Name,
    Rounded,
    Set,
    Sheet,
)

#: The vertices of a closed polygon. The last one repeats the first.
Ring = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Island:
    """A connected part of a region: a closed outline, and the closed outlines of its holes."""

    outline: Ring
    holes: tuple[Ring, ...]

    @property
    def area(self) -> float:
        """The area inside the outline and outside the holes."""
        return abs(signed_area(self.outline)) - sum(abs(signed_area(one)) for one in self.holes)

    def contains(self, x: float, y: float) -> bool:
        """Whether the point lies inside."""
        return sum(_encloses(ring, x, y) for ring in (self.outline, *self.holes)) == 1


@dataclass(frozen=True)
class Contour:
    """The region at one confidence level, beside the region by Wilks' theorem."""

    cl: float
    islands: tuple[Island, ...]
    wilks_islands: tuple[Island, ...]
    #: The region on SM Asimov data; None unless it was asked for.
    expected_islands: tuple[Island, ...] | None = None

    def contains(self, x: float, y: float) -> bool:
        """Whether the point lies in one of the ``islands``."""
        return any(island.contains(x, y) for island in self.islands)


@dataclass(frozen=True, kw_only=True, repr=False)
class Region(Result):
    """The joint confidence region of two coefficients, as polygons in their plane.

    Attributes:
        pois: The two coefficients.
        best_fit: Their values at the global minimum; NaN along a flat direction.
        contours: For each level ``cl``: the ``islands``, the ``wilks_islands``, and the
            ``expected_islands`` on SM Asimov data, or None. An island has an ``outline``,
            ``holes`` and an ``area``.
        sm: The test of the SM: ``q``, ``pvalue``, ``pvalue_error``, ``pvalue_is_bound``,
            ``significance`` and ``wilks_pvalue``, as in a :class:`PointTest`.
        distribution: The name of the distribution of q that was used.
        complete: Whether no island can be missing. That can be
            shown only for a polynomial Gaussian measurement.
        windows: The outlines of the rectangles that were scanned. They hold the whole region,
            unless it is unbounded or ``ranges`` were given.
    """

    _type = "region"

    pois: tuple[str, str]
    best_fit: tuple[float, float]
    contours: tuple[Contour, ...]
    sm: SMTest
    distribution: str
    complete: bool = False
    windows: tuple[Ring, ...] = ()

    def _sheets(self, form: str) -> Iterator[Sheet]:
        pair = {"x coefficient": Name(self.pois[0]), "y coefficient": Name(self.pois[1])}
        regions = [
            ({**pair, "CL": Level(contour.cl), "region": kind}, islands)
            for contour in self.contours
            for kind, islands in (
                ("expected" if self.blind else "observed", contour.islands),
                ("Wilks", contour.wilks_islands),
                ("expected", contour.expected_islands),
            )
            if islands is not None
        ]
        keys = [*pair, "CL", "region"]
        if form in PRINTED:
            rows = [own | _extent_cells(islands) for own, islands in regions]
            yield Sheet("Regions", "The extent of each confidence region.", keys, rows, list(pair))
        else:
            rows = [
                {**own, "island": number, "hole": hole, "x": x, "y": y}
                for own, islands in regions
                for number, island in enumerate(islands, 1)
                for hole, ring in enumerate((island.outline, *island.holes))
                for x, y in ring
            ]
            text = (
                "The closed outlines of each confidence region. Hole 0 is an island's outer edge."
            )
            yield Sheet("Contours", text, [*keys, "island", "hole", "x"], rows)
        row = {**pair, "x": self.best_fit[0], "y": self.best_fit[1]} | pvalue_cells(self.sm, "SM ")
        text = "The best fit of each region, and the test of the SM."
        yield Sheet("Best fit", text, list(pair), [row | {"distribution": self.distribution}])


def _extent_cells(islands: Sequence[Island]) -> dict[str, Any]:
    x, y = (Set([span] if islands else [], tables.resolution(span)) for span in extent(islands))
    area, holes = sum(one.area for one in islands), sum(len(one.holes) for one in islands)
    cells = {"x extent": x, "y extent": y, "area": Rounded(area, area)}
    return {**cells, "islands": len(islands), "holes": holes}


def extent(islands: Sequence[Island]) -> list[tuple[float, float]]:
    """The least and the greatest value of each coefficient; NaN for an empty region."""
    if not islands:
        return [(np.nan, np.nan)] * 2
    points = np.array([point for island in islands for point in island.outline])
    return [(float(values.min()), float(values.max())) for values in points.T]


def signed_area(ring: Ring) -> float:
    """The area of a polygon by the shoelace formula, which is negative if it runs clockwise."""
    x, y = (np.array(ring) - ring[0]).T
    return float(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def _encloses(ring: Ring, x: float, y: float) -> bool:
    """Whether a point is inside a polygon: a ray to its right crosses an odd number of edges."""
    points: Array = np.array(ring) - (x, y)
    a, b = points[:-1], points[1:]
    straddles = (a[:, 1] > 0) != (b[:, 1] > 0)
    on_right = (a[:, 0] * b[:, 1] - b[:, 0] * a[:, 1] > 0) == (b[:, 1] > a[:, 1])
    return bool(np.sum(straddles & on_right) % 2)
