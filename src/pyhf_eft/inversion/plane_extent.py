"""Find the parts of the plane in which a region lies."""

from __future__ import annotations

import numpy as np

from pyhf_eft.distributions.lowest import lowest
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.inversion.plane_grid import CELLS, Window
from pyhf_eft.inversion.plane_test import PlaneTest
from pyhf_eft.polynomial import Array

#: By how much of its width an open side of a window moves out, at each try.
_GROWTH = (0.3, 0.3, 0.6, 1.0)
#: Minima up to this q get their cells refined.
_WINDOW = 30.0
#: The data points that are moved at random to outline a region: where a search follows each, and
#: where each is solved for. The outline is taken at this multiple of the critical value.
_MOVED, _SOLVED, _GENEROUS = 2000, 120, 1.3
#: Islands get windows of their own if a gap is this share of their span, and each has so many
#: points.
_GAP, _LEAST_POINTS = 0.6, 5
#: A window is turned if its points are this correlated, and is wider than them by this share.
_DIAGONAL, _PADDING = 0.9, 0.12
#: The scatter of the starts in scales, and the range of the moves in units of the critical √q.
_SCATTER, _MOVES = 0.3, (0.5, 2.5)
#: The tolerance and the steps of their descent. An outline needs little precision.
_DESCENT = (1e-4, 200)


def turning_points(profile: Profile) -> Array:
    """The local minima of q and the turning point of the surface: islands and holes sit there."""
    limit = profile.gaussian_limit(profile.best)
    points, distances, _ = lowest(limit.surface, limit.target(profile.problem.data))
    found = [*(fit.c for fit in profile.found.fits), *points[distances < distances[0] + _WINDOW]]
    return np.array([*found, limit.surface.vertex, 0 * limit.surface.vertex])[:, :2]


def find_windows(test: PlaneTest) -> list[Window]:
    """One window for each group of islands, grown until its border is excluded."""
    profile = test.statistic.profile
    cloud = _cloud(profile, test.thresholds[:, 0].max())
    problem = profile.problem
    if problem.allows(problem.sm) and test.accepts(problem.sm[None]):
        cloud = np.vstack([cloud, problem.sm])
    groups = _groups(cloud)
    windows = [_grow(test, _around(group, profile)) for group in groups]
    corners = [w.points(np.array([[0, 0], [0, 1], [1, 0], [1, 1]])) for w in windows]
    for i, first in enumerate(corners):
        for second in corners[:i]:
            if np.all(first.min(axis=0) < second.max(axis=0)) and np.all(
                second.min(axis=0) < first.max(axis=0)
            ):
                return [_grow(test, _around(cloud, profile))]
    return windows


def _open_sides(test: PlaneTest, window: Window) -> Array:
    """For the low and the high side (rows) of each axis: whether the region may go on past it."""
    found = ~window.on_bounds(test.statistic.problem.box)
    for side, axis in np.ndindex(2, 2):
        fractions = np.full((CELLS + 1, 2), float(side))
        fractions[:, 1 - axis] = np.linspace(0.0, 1.0, CELLS + 1)
        if found[side, axis]:
            found[side, axis] = test.accepts(window.points(fractions))
    return found


def _cloud(profile: Profile, root: float) -> Array:
    """Points of the plane that the Gaussian limit puts at or inside the contour."""
    limit, rng = profile.gaussian_limit(profile.best), np.random.default_rng(0)
    surface, target = limit.surface, limit.target(profile.problem.data)
    minima, distances, reached = lowest(surface, target)
    near = rng.choice(minima[distances < distances[0] + 2 * root**2], 3 * _MOVED // 4)
    starts = np.concatenate([near, surface.seeds(rng, _MOVED // 4)])
    starts += _SCATTER * surface.scale * rng.standard_normal(starts.shape)
    starts = np.clip(starts, surface.lower, surface.upper)
    # Pull each start toward data that are moved along the surface's own space.
    pulls = rng.standard_normal((_MOVED, len(target)))
    pulls *= (
        root
        * rng.uniform(*_MOVES, (_MOVED, 1))
        / (np.linalg.norm(pulls, axis=1, keepdims=True) + 1e-300)
    )
    if reached is None:
        moved = np.vstack([lowest(surface, target + pull).points for pull in pulls[:_SOLVED]])
    else:
        moved = surface.descend(starts, target + pulls, np.arange(_MOVED), *_DESCENT)[0]
    points = np.concatenate([moved, starts, minima])
    inside = np.sum((surface(points) - target) ** 2, axis=1) < distances[0] + _GENEROUS * root**2
    fits = [fit.c for fit in profile.found.fits if fit.deviance < profile.best.deviance + root**2]
    return np.concatenate([points[inside], fits])[:, :2]


def _groups(cloud: Array) -> list[Array]:
    """Split the cloud at gaps that are wider than what lies on either side of them."""
    for axis in range(2):
        values = np.sort(cloud[:, axis])
        gaps = np.diff(values)
        if len(gaps) and gaps.max() > _GAP * (values[-1] - values[0]):
            below = cloud[:, axis] <= values[gaps.argmax()]
            if min(below.sum(), (~below).sum()) >= _LEAST_POINTS:
                return _groups(cloud[below]) + _groups(cloud[~below])
    return [cloud]


def _around(cloud: Array, profile: Profile) -> Window:
    """A padded window; turned to follow a thin diagonal cloud, unless bounds cut the plane."""
    box, axes = profile.problem.box, np.eye(2)
    bounded = np.isfinite([box.lower[:2], box.upper[:2]]).any()
    if (
        not bounded
        and np.all(cloud.std(axis=0) > 0)
        and abs(np.corrcoef(cloud.T)[0, 1]) > _DIAGONAL
    ):
        axes = cloud.std(axis=0)[:, None] * np.array([[1.0, -1.0], [1.0, 1.0]])
    along = cloud @ np.linalg.inv(axes).T
    pad = _PADDING * np.ptp(along, axis=0)
    pad = np.where(pad > 0, pad, profile.scale[:2])
    return _clipped(Window(axes, along.min(axis=0) - pad, along.max(axis=0) + pad), profile)


def _clipped(window: Window, profile: Profile) -> Window:
    box = profile.problem.box
    return Window(
        window.axes, np.maximum(window.low, box.lower[:2]), np.minimum(window.high, box.upper[:2])
    )


def _grow(test: PlaneTest, window: Window) -> Window:
    for share in _GROWTH:
        growth = share * _open_sides(test, window) * (window.high - window.low)
        if not growth.any():
            break
        wider = Window(window.axes, window.low - growth[0], window.high + growth[1])
        window = _clipped(wider, test.statistic.profile)
    return window
