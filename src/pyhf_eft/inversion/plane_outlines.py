"""The outlines of a confidence region at each level, for our test and for Wilks's.

``plane_extent`` finds the windows, and ``plane_sweep`` traces where √q meets its critical value in
each. Toys are too costly to give that value by themselves, so they correct the asymptotic one along
its outline. The conditional fits at the outermost points are searched thoroughly, and the outlines
are traced again if that finds a lower minimum.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pyhf_eft.exceptions import AsymptoticsError
from pyhf_eft.fitting.profile import passes
from pyhf_eft.hypothesis.calibrations import ASYMPTOTIC, WILKS
from pyhf_eft.hypothesis.statistic import ROUGH_SHARE, Statistic
from pyhf_eft.inversion.plane_critical import Critical, Effort
from pyhf_eft.inversion.plane_extent import find_windows, island_seeds
from pyhf_eft.inversion.plane_lines import Field
from pyhf_eft.inversion.plane_polygons import islands_of
from pyhf_eft.inversion.plane_sweep import CLEAR_MARGIN, Sweep
from pyhf_eft.inversion.plane_test import ROOT_Q_OUTSIDE_MODEL, PlaneTest
from pyhf_eft.inversion.plane_window import CELLS, Window
from pyhf_eft.polynomial import Array
from pyhf_eft.results.kinds.region import Island

#: The effort for a critical value in closed form, which is cheap, and for a sampled one, whose
#: tolerance is about four times its error at the default precision.
_EXACT = Effort(reach=0.06, least_reach=0.003, tolerance=0.02, budget=600)
_SAMPLED = Effort(reach=0.08, least_reach=0.01, tolerance=0.06, budget=250)
#: Rough toys at about ten points only move the outline near its place.
_ROUGH_TOYS = Effort(reach=0.2, least_reach=0.05, tolerance=math.inf, budget=16)
#: Full toys are then run at about twenty. A miss beyond the tolerance could put the coverage
#: between them off by several percentage points.
_TOYS = Effort(reach=0.11, least_reach=0.03, tolerance=0.3, budget=48)
#: The tolerance for toys is at least this many times the error of their critical √q.
_MIN_TOLERANCE_IN_ERRORS = 5.0
#: The critical value is first surveyed on this lattice, wherever √q is above the share of Wilks's
#: critical value below. That shows holes and islands which Wilks's region lacks.
_SURVEY = np.arange(1, CELLS, 2) / CELLS
_MIN_SURVEYED_SHARE = 0.4
#: A p-value counts as at most this when it is turned into a critical value. A larger one says only
#: that the critical value is far away.
_MAX_USEFUL_PVALUE = 0.9


@dataclass(frozen=True)
class Outlines:
    """The islands at each level, and what is known of their reliability."""

    ours: list[tuple[Island, ...]]
    wilks: list[tuple[Island, ...]]
    windows: list[Window]
    #: The outermost points of the widest region, in each direction of each coefficient.
    extremes: Array
    #: Whether a test accepts a point on a side of a window that is not a bound.
    is_open: bool
    #: False if an outline was too intricate to be traced to its precision.
    is_resolved: bool
    #: By how many σ the toys at one point of an outline differ from those around it, if that is too
    #: much to interpolate; otherwise 0.
    roughness: float
    #: The errors at points without an asymptotic distribution, if those were judged by Wilks.
    gaps: list[AsymptoticsError]


def find_outlines(
    statistic: Statistic, sizes: Sequence[float], given: list[Window] | None
) -> Outlines:
    """Find the outlines within the ``given`` windows, or else wherever the region lies."""
    cheap, profile = statistic, statistic.profile
    if has_toys := statistic.calibration.has_toys:
        cheap = statistic.using(WILKS if statistic.problem.profiled else ASYMPTOTIC)
    test, parts = PlaneTest(cheap, sizes), list[_Part]()
    for _ in passes():
        seeds, revision = island_seeds(test), profile.revision
        # Islands are expected at the minima, and holes at the vertex of the surface and at the SM.
        vertex = profile.gaussian_limit(profile.best).surface.vertex
        places = np.array([*(fit.c for fit in seeds), vertex, 0 * vertex])[:, :2]
        known = {part.window.corners.tobytes(): part for part in parts}
        parts = [
            known.get(window.corners.tobytes()) or _Part(statistic, test, window)
            for window in given or find_windows(test, seeds)
        ]
        for part in parts:
            part.trace(places)
        ours, wilks = (
            [
                tuple(one for part in parts for one in part.islands(i, kind))
                for i in range(len(sizes))
            ]
            for kind in ("ours", "wilks")
        )
        extremes = _extremes(ours[int(np.argmin(sizes))], test)
        for point in extremes:
            profile.search_thoroughly(point)
        is_open = any(part.is_open for part in parts)
        # The windows were found before the toys were known, which may ask for more room.
        raised = max((part.raised for part in parts), default=0.0)
        if raised > test.raised and not given:
            test.raised = raised + _TOYS.tolerance
            if is_open or len(island_seeds(test)) > len(seeds):
                continue
        # If a lower minimum has turned up, q has changed, and the outlines are traced again.
        if profile.revision == revision:
            break
    return Outlines(
        ours,
        wilks,
        [part.window for part in parts],
        extremes,
        is_open,
        all(part.sweep.resolved for part in parts),
        max((part.roughness for part in parts), default=0.0),
        [] if has_toys else test.gaps[:1],
    )


class _Part:
    """The part of the region that lies in one window. Its points are fractions of that window."""

    def __init__(self, statistic: Statistic, test: PlaneTest, window: Window) -> None:
        self._statistic, self._test, self.window = statistic, test, window
        self.sweep = Sweep(self._roots)
        self._rings: dict[tuple[int, str], list[Array]] = {}
        #: For each level: the critical value without toys, by rough toys, and by all of them.
        self._criticals: dict[int, tuple[Critical, Critical, Critical]] = {}
        #: The most by which toys have raised a critical value, and ``Outlines.roughness``.
        self.raised = self.roughness = 0.0

    def trace(self, seeds: Array) -> None:
        """Trace the outlines of both tests at each level. ``seeds`` are points in the plane."""
        fractions = self.window.fractions(seeds)
        self.sweep.restart(fractions[np.all((fractions >= 0) & (fractions <= 1), axis=1)])
        for level, wilks in enumerate(self._test.wilks.tolist()):
            rings = self._rings[level, "wilks"] = self.sweep.rings(_constant(wilks))
            is_wilks = not self._statistic.calibration.follows_model
            self._rings[level, "ours"] = rings if is_wilks else self._our_rings(level, rings)

    def islands(self, level: int, kind: str) -> list[Island]:
        """The islands at a level, by the test "ours" or "wilks"."""
        return islands_of(self._rings[level, kind], self.window)

    @property
    def is_open(self) -> bool:
        """Whether an outline runs along a side of the window that is not a bound."""
        points = np.vstack([[0.5, 0.5], *(ring for one in self._rings.values() for ring in one)])
        is_reached = np.array([points.min(axis=0) <= 0, points.max(axis=0) >= 1])
        return bool(np.any(is_reached & ~self.window.on_bounds(self._statistic.problem.box)))

    def _roots(self, points: Array) -> Array:
        return self._test.roots(self.window.points(points))

    def _our_rings(self, level: int, rings: list[Array]) -> list[Array]:
        statistic, test, size = self._statistic, self._test, self._test.sizes[level]

        def measure(points: Array) -> Array:
            return test.criticals(self.window.points(points), size)

        if level not in self._criticals:
            cheap = Critical(_constant(test.wilks[level]))
            self._criticals[level] = cheap, Critical(cheap), Critical(cheap)
        critical, rough, full = self._criticals[level]
        if test.statistic.calibration.follows_model:
            points = self._surveyed(level)
            critical.add(points, measure(points))
            rings = critical.refine(
                self.sweep, measure, _SAMPLED if test.statistic.sampled else _EXACT
            )
        if statistic.calibration.has_toys:
            if not len(full.misses):
                rings = rough.refine(
                    self.sweep, self._by_toys(statistic.rough(), level), _ROUGH_TOYS, rings
                )
            # The slope of √q in the p-value is 1/(p √q) for two coefficients.
            error = statistic.aimed_error(size) / (size * test.wilks[level])
            effort = _TOYS._replace(
                tolerance=max(_TOYS.tolerance, _MIN_TOLERANCE_IN_ERRORS * error)
            )
            first = None if len(full.misses) else rings
            rings, critical = (
                full.refine(self.sweep, self._by_toys(statistic, level), effort, first),
                full,
            )
            self.raised = max(self.raised, full.highest_offset)
            if (worst := float(full.misses.max(initial=0.0))) > effort.tolerance:
                self.roughness = max(self.roughness, worst)
        return self._agreeing_with_sm(critical, rings, level)

    def _surveyed(self, level: int) -> Array:
        """The points of the survey at which the critical value could decide."""
        lattice = np.stack(np.meshgrid(_SURVEY, _SURVEY), axis=-1).reshape(-1, 2)
        points = np.vstack([lattice, self.sweep.seeds])
        roots, least = self._roots(points), _MIN_SURVEYED_SHARE * self._test.wilks[level]
        return points[(roots > least) & (roots < self._test.max_root_q)]

    def _by_toys(self, statistic: Statistic, level: int) -> Field:
        """A function that estimates the critical value near the outline from the p-value there."""

        def measure(points: Array) -> Array:
            share = 1.0 if statistic is self._statistic else ROUGH_SHARE
            statistic.runner.progress.expect(share * len(points))
            places, values = self._test.clipped(self.window.points(points)), self._roots(points)
            for i, (point, root) in enumerate(zip(places, values, strict=True)):
                is_valid = root < ROOT_Q_OUTSIDE_MODEL
                p = statistic.pvalue(point).value if is_valid else math.nan
                values[i] = self._critical_from(p, root, level)
            return values

        return measure

    def _critical_from(self, p: float, root: float, level: int) -> float:
        """The critical √q if √q is distributed like Wilks's times a factor, which p then shows."""
        like_wilks = np.sqrt(special.chdtri(2, np.clip(p, 1e-300, _MAX_USEFUL_PVALUE)))
        return float(root * self._test.wilks[level] / like_wilks)

    def _agreeing_with_sm(self, critical: Critical, rings: list[Array], level: int) -> list[Array]:
        """Move the outline past the SM if it contradicts the reported p-value of the SM."""
        statistic, size = self._statistic, self._test.sizes[level]
        sm, place = statistic.problem.sm, self.window.fractions(statistic.problem.sm)[None]
        if not (statistic.problem.allows(sm) and np.all((place > 0) & (place < 1))):
            return rings
        try:
            p, (root,) = statistic.pvalue(sm).value, self._roots(place)
        except AsymptoticsError:
            return rings
        if any(one.contains(*sm) for one in islands_of(rings, self.window)) == (p > size):
            return rings
        margin = max(abs(self._critical_from(p, root, level) - root), 2 * CLEAR_MARGIN)
        critical.add(place, np.array([root + math.copysign(margin, p - size)]))
        return self.sweep.rings(critical)


def _constant(value: float) -> Field:
    return lambda points: np.full(len(points), value)


def _extremes(islands: Sequence[Island], test: PlaneTest) -> Array:
    """The outermost points of some islands, in each direction of each coefficient."""
    points = test.clipped(np.reshape([point for one in islands for point in one.outline], (-1, 2)))
    return points[[*points.argmin(axis=0), *points.argmax(axis=0)]] if len(points) else points
