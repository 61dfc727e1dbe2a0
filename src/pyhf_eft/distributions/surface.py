"""Find the nearest points on a polynomial surface, for many targets at once."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pyhf_eft.polynomial import Array, Polynomial, squared_norm, stationary_points

#: Given some rows of a batch and their points d on the surface, the targets to approach.
Aim = Callable[[Array, Array], Array]

_CHUNK = 2**21


class Surface:
    """The surface d(c) = k(c) − k(anchor), for c between ``lower`` and ``upper``.

    A variable whose bounds are equal is fixed.
    """

    def __init__(self, curve: Polynomial, anchor: Array, lower: Array, upper: Array) -> None:
        self.curve, self.anchor, self.lower, self.upper = curve, anchor, lower, upper
        self.origin: Array = curve(anchor[None])[0]
        self.free: Array = lower < upper
        self.scale: Array = curve.scales(anchor)

    def __call__(self, points: Array) -> Array:
        return self.curve(points) - self.origin

    def slice(self, fixed: Array) -> Surface:
        """The part on which the ``fixed`` variables keep their values at the anchor."""
        lower = np.where(fixed, self.anchor, self.lower)
        return Surface(self.curve, self.anchor, lower, np.where(fixed, self.anchor, self.upper))

    @cached_property
    def vertex(self) -> Array:
        """Where each variable, moved alone, turns around: its mirror images are about this."""
        vertex = np.zeros(len(self.anchor))
        for i, scale in enumerate(self.scale):
            series = self.curve.along(self.anchor, i)
            if len(series) > 2 and series[2:].any():
                speed = (
                    series[1:]
                    * (np.arange(1, len(series)) * scale ** np.arange(1, len(series)))[:, None]
                )
                turns = stationary_points(squared_norm(speed))
                vertex[i] = self.anchor[i] + scale * turns[np.argmin(np.abs(turns))]
        return vertex

    def seeds(self, rng: np.random.Generator, count: int, spread: float = 1.0) -> Array:
        """Random points at many distances from the anchor and from its mirror images."""
        size = (count, len(self.anchor))
        kind = np.arange(count)[:, None] % 4
        far = np.maximum(self.scale, np.abs(self.vertex - self.anchor))
        width = np.where(kind == 3, far / 2, self.scale * spread)
        points = self.anchor + width * rng.standard_normal(size) * 4 ** rng.uniform(
            -0.5, 1.5, (count, 1)
        )
        points = np.where((kind == 1) & (rng.random(size) < 0.5), 2 * self.vertex - points, points)
        points = np.where((kind == 2) & (rng.random((count, 1)) < 0.7), -points, points)
        return np.clip(points, self.lower, self.upper)

    def minima(self, target: Array, starts: Array | None = None) -> tuple[Array, Array]:
        """The distinct local minima of the distance to one target, nearest first.

        Returns their points and squared distances.
        """
        count = min(48 * int(self.free.sum()), 400)
        rng = np.random.default_rng(0)
        spread = 1 + np.sqrt(np.linalg.norm(target))
        seeds = [
            self.anchor[None],
            self.seeds(rng, count // 2),
            self.seeds(rng, count // 2, spread),
        ]
        if starts is not None:
            seeds.append(np.clip(starts, self.lower, self.upper))
        points = self.descend(np.concatenate(seeds), lambda rows, d: target, 1e-12)
        distances = np.sum((self(points) - target) ** 2, axis=1)
        kept: list[int] = []
        for index in np.argsort(np.round(distances, 9), kind="stable"):
            gaps = np.abs(points[kept] - points[index]) / self.scale
            if np.all(gaps.max(axis=1, initial=0.0) > 0.02):
                kept.append(index)
        return points[kept], distances[kept]

    def descend(self, starts: Array, aim: Aim, tolerance: float, steps: int = 200) -> Array:
        """Damped Newton steps from each start to a local minimum of the distance to its target."""
        points = starts.copy()
        size = (
            max(_CHUNK // (len(self.anchor) * (len(self.anchor) + len(self.origin)) + 64), 64) // 8
        )
        if self.free.any():
            for first in range(0, len(points), size):
                self._descend(
                    points, np.arange(first, min(first + size, len(points))), aim, tolerance, steps
                )
        return points

    def _descend(self, points: Array, rows: Array, aim: Aim, tolerance: float, steps: int) -> None:
        c = points[rows]
        d = self(c)
        damping = np.full(len(rows), 0.03)
        bounded = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        for _ in range(steps):
            target = aim(rows, d)
            residual = target - d
            jacobian = self.curve.gradient(c)
            pull = np.einsum("bn,bnk->bk", residual, jacobian)
            gauss = jacobian.transpose(0, 2, 1) @ jacobian
            newton = gauss - self.curve.curvature(c, residual)
            units = np.broadcast_to(self.scale, c.shape)
            if bounded:
                blocked = ((c <= self.lower) & (pull <= 0)) | ((c >= self.upper) & (pull >= 0))
                units = np.where(blocked, 0.0, units)
            factor, convex = _cholesky(newton, units, damping)
            if not convex.all():
                bad = ~convex
                factor[..., bad], _ = _cholesky(gauss[bad], units[bad], damping[bad])
            step = _solve(factor, units, pull)
            # The surface bends away under a straight step. Steering back follows curved valleys.
            bend = self(c + step) - d - np.einsum("bnk,bk->bn", jacobian, step)
            back = _solve(factor, units, np.einsum("bn,bnk->bk", bend, jacobian))
            small = np.sum((back**2 - step**2 / 4) / self.scale**2, axis=1) < 0
            trial = c + step - small[:, None] * back
            if bounded:
                trial = np.clip(trial, self.lower, self.upper)
            moved = self(trial)
            gain = np.einsum("bn,bn->b", moved - d, 2 * target - moved - d)
            promise = np.einsum("bk,bk->b", pull, step)
            better = gain > 0
            c = np.where(better[:, None], trial, c)
            d = np.where(better[:, None], moved, d)
            going = (promise * (1 + damping) > tolerance) & (damping < 1e12)
            # A small step in a concave place is a saddle being left, not a minimum.
            going |= ~convex & better & (promise > 1e-3 * tolerance)
            damping = np.where(gain > 0.25 * promise, damping / 4 + 1e-12, damping * 5 + 1e-4)
            if not going.all():
                points[rows] = c
                rows, c, d, damping = rows[going], c[going], d[going], damping[going]
                if not len(rows):
                    return
        points[rows] = c


def _cholesky(matrix: Array, units: Array, damping: Array) -> tuple[Array, Array]:
    """Factorise damped matrices in scaled variables, and say which were positive definite.

    NumPy's batched routine raises for the whole batch when one matrix fails. The factor has
    the batch axis last.
    """
    scale = np.ascontiguousarray(units.T)
    factor = np.multiply(matrix.transpose(1, 2, 0), scale[:, None], order="C")
    factor *= scale
    positive = np.ones(len(matrix), dtype=bool)
    for j in range(len(scale)):
        column = factor[j:, j]
        if j:
            column -= np.einsum("ikb,kb->ib", factor[j:, :j], factor[j, :j])
        pivot = column[0] + damping
        positive &= pivot > 0
        root = np.sqrt(np.where(positive, pivot, 1.0))
        column *= positive / root
        column[0] = root
    return factor, positive


def _solve(factor: Array, units: Array, vector: Array) -> Array:
    x = np.ascontiguousarray((vector * units).T)
    for j in range(len(x)):
        x[j] /= factor[j, j]
        x[j + 1 :] -= factor[j + 1 :, j] * x[j]
    for j in reversed(range(len(x))):
        x[j] /= factor[j, j]
        x[:j] -= factor[j, :j] * x[j]
    return x.T * units
