"""The confidence region of two coefficients as polygons, and its table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyhf_eft.polynomial import Array
from pyhf_eft.results import tables
from pyhf_eft.results.base import Result, SMTest
from pyhf_eft.results.tables import Table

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

    Like every result, it also has ``warnings``, ``method``, ``method_used``, ``method_reason``,
    ``seed``, ``profiled``, ``blind``, ``searches``, ``changes`` and ``name``; see its base class.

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

    Example:
        >>> import pyhf_eft
        >>> workspace = pyhf_eft.load(
        ...     {"observed": [1, 0], "sm": [0, 0], "errors": [1, 1],
        ...      "terms": {"a": [1, 0], "b": [0, 1]}}
        ... )
        >>> model = workspace.model()
        >>> (contour,) = pyhf_eft.region(workspace.data(model), model, ["a", "b"]).contours
        >>> len(contour.islands), round(contour.islands[0].area), contour.contains(0, 0)
        (1, 19, True)
    """

    _type = "region"

    pois: tuple[str, str]
    best_fit: tuple[float, float]
    contours: tuple[Contour, ...]
    sm: SMTest
    distribution: str
    complete: bool = False
    windows: tuple[Ring, ...] = ()

    def _table(self) -> Table:
        rows = []
        for contour in self.contours:
            for name, islands in (
                (self.method_used, contour.islands),
                ("Wilks", contour.wilks_islands),
                ("expected", contour.expected_islands),
            ):
                if islands is None:
                    continue
                spans = extent(islands)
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
            f"{self.sm._text()}, "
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
        return Table(title, header, rows, self.warnings, self._notes(), keys=(0, 1))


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
