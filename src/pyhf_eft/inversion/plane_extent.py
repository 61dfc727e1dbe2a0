"""Find the parts of the plane in which a confidence region lies.

An *island* is a connected part of a region. If the critical value is constant, each island holds a
local minimum of the likelihood. So each accepted minimum gets a rectangular window, whose first
size comes from the Gaussian limit. The window grows until its border is excluded, and windows that
come to overlap are joined. An island outside all windows can be missed if its minimum is not known,
or if it holds no accepted minimum because the critical value varies. A window that never closes
belongs to an unbounded or very long region, which is reported.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pyhf_eft.exceptions import FitError
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.inversion.plane_test import ROOT_Q_OUTSIDE_MODEL, PlaneTest
from pyhf_eft.inversion.plane_window import CELLS, Window
from pyhf_eft.polynomial import Array

#: The share of its width by which an open side of a window moves out, at each try. The first steps
#: are small, since a tight window is searched more finely. The later ones reach a very long arm.
_GROWTH_BY_TRY = (0.3, 0.3, 0.6, 1.0, 1.0, 1.0, 2.0, 2.0, 2.0, 2.0)
#: A region that never closes is shown in its window after this many steps of growth, which is up to
#: 17 times as wide as the first. In the last window, the part near the minimum would not be
#: resolved.
_TRIES_SHOWN_IF_OPEN = 4
#: The most passes of the search for a thin arm across a border. Each after the first zooms in at
#: least eightfold, so the last one resolves arms of 10⁻¹¹ of the border, like the sweep.
_MAX_ZOOMS = 12
#: On each side of a window, this many points with the lowest q get our own critical value. It
#: varies too slowly for a point with a much higher q to be accepted where these are not.
_TESTED_ON_A_SIDE = 2
#: The number of directions along which the Gaussian limit is followed outward from a minimum. They
#: need no fits, and only set the first size of a window.
_RAYS = 48
#: The distances along each ray, in units of the contour's radius if the surface were flat, in steps
#: of about 20%.
_RAY_DISTANCES = np.geomspace(1e-2, 1e2, 49)
#: The first window holds the Gaussian limit's contour at Wilks's critical value, enlarged by this
#: factor. The margin allows for the error of that limit, and can save a round of growth. A contour
#: at a higher q would not do, since q can level off and that contour then has no end.
_FIRST_WINDOW_FACTOR = 1.15
#: A window is turned along the diagonal if its points are this strongly correlated. The region
#: would otherwise fill only a third of it, or less.
_MIN_CORRELATION_TO_TURN = 0.9
#: A window extends beyond its points by this share of their range, which is about one and a half
#: cells.
_PADDING = 0.12


class _Group(NamedTuple):
    """A window, some accepted points in it, and whether its whole border is excluded."""

    window: Window
    inner_points: Array
    is_closed: bool


def island_seeds(test: PlaneTest) -> list[Fit]:
    """Return the minima that either test accepts at some level, from the best fit outward."""
    profile = test.statistic.profile
    fits = profile.free.up_to(test.max_root_q**2).fits
    fits = [fit for fit in fits if fit.deviance <= profile.best.deviance + test.max_root_q**2]
    # No window could show a minimum at infinity. The window nearest to it stays open, and warns.
    fits = [fit for fit in fits if not fit.likelihood.is_infinite(fit.c)[:2].any()] or fits[:1]
    is_accepted = test.accepts(np.array([fit.c[:2] for fit in fits]))
    seeds = [fit for fit, accepted in zip(fits, is_accepted, strict=True) if accepted]
    return sorted(seeds, key=lambda fit: np.linalg.norm((fit.c - profile.best.c) / profile.scale))


def find_windows(test: PlaneTest, seeds: list[Fit]) -> list[Window]:
    """Return a window for each group of islands; for an unbounded region, only its nearest part."""
    profile, root = test.statistic.profile, test.wilks.max() + test.raised
    groups: list[_Group] = []
    for fit in seeds:
        if any(group.window.contains(fit.c[:2]) for group in groups):
            continue
        new = _grown(test, _inner_points(profile, fit, root))
        while met := [group for group in groups if new.window.overlaps(group.window)]:
            if not all(group.is_closed for group in met):
                break
            groups = [group for group in groups if not new.window.overlaps(group.window)]
            new = _grown(test, np.vstack([group.inner_points for group in (new, *met)]))
        if met or not (new.is_closed or all(group.is_closed for group in groups)):
            break
        groups.append(new)
    return [group.window for group in groups]


def _inner_points(profile: Profile, fit: Fit, root: float) -> Array:
    """Return points that fill the Gaussian limit's contour around a minimum, and a margin."""
    limit = profile.gaussian_limit(fit)
    surface, size = limit.surface, len(fit.c)
    slopes = surface.curve.slopes(fit.c) * surface.scale
    # The rays follow the error ellipse of the minimum, whose length is capped at the distance to
    # the SM.
    reach = 1 + np.abs(fit.c / surface.scale).max()
    values, vectors = np.linalg.eigh(slopes.T @ slopes + np.eye(size) / reach**2)
    # This maps the unit sphere onto the ellipsoid. The covariance, which is its square, would lose
    # the short axis of a very long ellipse to rounding.
    half_axes = vectors / np.sqrt(np.maximum(values, reach**-2))
    # The great circle in this plane is mapped onto the outline, as seen in the two coefficients.
    plane = np.linalg.svd(half_axes[:2], full_matrices=False)[2]
    angles = np.linspace(0, 2 * np.pi, _RAYS, endpoint=False)
    rays = np.column_stack([np.cos(angles), np.sin(angles)]) @ plane @ half_axes.T * surface.scale
    steps = root * _RAY_DISTANCES[:, None, None] * rays
    points = np.clip(fit.c + steps, surface.lower, surface.upper)
    squares = np.sum((surface(points.reshape(-1, size)) - limit.target) ** 2, axis=1)
    q = fit.deviance - profile.best.deviance + squares - limit.target @ limit.target
    is_inside = np.logical_and.accumulate(q.reshape(points.shape[:2]) < root**2, axis=0)
    enlarged = np.clip(fit.c + _FIRST_WINDOW_FACTOR * steps, surface.lower, surface.upper)
    return np.vstack([fit.c, enlarged[0], enlarged[is_inside]])[:, :2]


def _grown(test: PlaneTest, inner_points: Array) -> _Group:
    """Return a window around some points, grown until its border is excluded."""
    profile = test.statistic.profile
    tries = _tries(test, _around(inner_points, profile), inner_points)
    if tries[-1].is_closed:
        return tries[-1]
    # A thin arm that bends, as in a ring, keeps leaving a thin window through its long sides. So a
    # square window is tried too.
    points, scale = tries[-1].inner_points, profile.scale[:2]
    middle, half = points.mean(axis=0), scale * np.max(np.ptp(points, axis=0) / scale)
    square = Window(np.eye(2), middle - half, middle + half).clipped(profile.problem.box)
    # It may reach so far out that fits fail. The region is then open, as it was found to be.
    with suppress(FitError):
        last = _tries(test, square, points, _GROWTH_BY_TRY[_TRIES_SHOWN_IF_OPEN:])[-1]
        if last.is_closed:
            return last
    return tries[_TRIES_SHOWN_IF_OPEN]


def _tries(
    test: PlaneTest, window: Window, inner_points: Array, shares: Sequence[float] = _GROWTH_BY_TRY
) -> list[_Group]:
    """Return a window at each step of its growth, which stops once its border is excluded."""
    box, tries = test.statistic.problem.box, []
    for share in shares:
        is_open = ~window.on_bounds(box)
        for side, axis in np.argwhere(is_open):
            accepted = _accepted_on_side(test, window, side, axis)
            is_open[side, axis], inner_points = (
                len(accepted) > 0,
                np.vstack([inner_points, accepted]),
            )
        tries.append(_Group(window, inner_points, not is_open.any()))
        if not is_open.any():
            break
        growth = share * is_open * (window.high - window.low)
        window = Window(window.axes, window.low - growth[0], window.high + growth[1]).clipped(box)
    return tries


def _accepted_on_side(test: PlaneTest, window: Window, side: int, axis: int) -> Array:
    """Return accepted points on one side of a window.

    Where q dips steeply, a thin arm may pass between two points, so the search zooms in on the dip.
    """
    fractions, ends = np.full((CELLS + 1, 2), float(side)), (0.0, 1.0)
    for _ in range(_MAX_ZOOMS):
        fractions[:, 1 - axis] = np.linspace(*ends, CELLS + 1)
        points = window.points(fractions)
        is_accepted = test.accepts(points, _TESTED_ON_A_SIDE)
        roots = test.roots(points)
        near = slice(max(int(roots.argmin()) - 1, 0), int(roots.argmin()) + 2)
        # This estimates how low √q could fall between the lowest point and its neighbours, from the
        # steeper of the two slopes.
        dip = 2 * roots.min() - roots[near].max()
        if is_accepted.any() or dip > test.wilks.max() + test.raised:
            return points[is_accepted]
        ends = tuple(fractions[near, 1 - axis][[0, -1]])
    # A dip that is still steep is an arm too thin to hit, unless it is the edge of the model.
    return points[[roots.argmin()]] if roots[near].max() < ROOT_Q_OUTSIDE_MODEL else points[:0]


def _around(inner_points: Array, profile: Profile) -> Window:
    """Return a padded window around some points.

    It is turned to follow a thin diagonal band, unless a bound would then cut it.
    """
    box, widths = profile.problem.box, inner_points.std(axis=0)
    frames = [np.eye(2)]
    if np.all(widths > 0) and abs(np.corrcoef(inner_points.T)[0, 1]) > _MIN_CORRELATION_TO_TURN:
        frames.insert(0, widths[:, None] * np.array([[1.0, -1.0], [1.0, 1.0]]))
    for axes in frames:
        along = inner_points @ np.linalg.inv(axes).T
        pad = _PADDING * np.ptp(along, axis=0)
        pad = np.where(pad > 0, pad, profile.scale[:2])
        window = Window(axes, along.min(axis=0) - pad, along.max(axis=0) + pad)
        if window.is_within(box):
            break
    return window.clipped(box)
