"""The distribution of q for two coefficients without a cross term (paper §4.2 and §4.3).

The predictions fill a half-plane if one coefficient is purely quadratic, and a wedge if both are.
Along the ray from the tested point at the polar angle θ, the radius r(θ) at which q = t has a
closed form. P(q > t) is then an integral over θ alone, which adaptive quadrature gives to a
relative 10⁻⁶. This replaces the paper's Tables 1 and 2.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from pyhf_eft.distributions.base import ROOT_2PI, Distribution, check_range
from pyhf_eft.distributions.half_line import Line
from pyhf_eft.distributions.quadrature import graded, integrate
from pyhf_eft.polynomial import Array

#: This stands for an infinite radius. Its square is still a finite number.
_INFINITE_RADIUS = 1e100


class _Edge(NamedTuple):
    """The points ``distance``·normal + s·direction with s ≥ ``start``."""

    normal: tuple[float, float]
    direction: tuple[float, float]
    distance: float
    start: float

    def components(self, x: Array, y: Array) -> tuple[Array, Array]:
        return (
            x * self.normal[0] + y * self.normal[1],
            x * self.direction[0] + y * self.direction[1],
        )

    def angle(self, out: float, along: float) -> float:
        x, y = (out * n + along * e for n, e in zip(self.normal, self.direction, strict=True))
        return math.atan2(y, x)


class Wedge(Distribution):
    """The shifts x e₁ + y e₂ with x ≥ −κ₁ and y ≥ −κ₂, where e₁ = (1, 0) and e₂ = ``angle``.

    An infinite κ is a linear coefficient. The data lie around ``centre``.
    """

    def __init__(
        self,
        angle: tuple[float, float],
        kappa1: float,
        kappa2: float,
        centre: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        cos, sin = self._angle = angle
        self._kappas, self._centre = (kappa1, kappa2), centre
        self._edges = [
            _Edge(normal, direction, own * sin, -own * cos - other)
            for normal, direction, own, other in (
                ((-sin, cos), (cos, sin), kappa1, kappa2),
                ((0.0, -1.0), (1.0, 0.0), kappa2, kappa1),
            )
            if math.isfinite(own)
        ]
        self.name = ("chi2", "half-plane", "wedge")[len(self._edges)]
        self._line: Line | None = None
        if sin == 0:
            self._line = Line(kappa1 + kappa2 if cos > 0 else math.inf, centre=centre[0])
            self.name = self._line.name

    def under_sm(self) -> Distribution:
        """The same statistic for data generated with the quadratic coefficients at 0."""
        x, y = (kappa if math.isfinite(kappa) else 0.0 for kappa in self._kappas)
        cos, sin = self._angle
        return Wedge(self._angle, *self._kappas, centre=(-x - y * cos, -y * sin))

    def _ray(self, t: float, theta: Array) -> tuple[Array, Array, Array, Array]:
        """Along each direction u: r(θ), dq/dr there, and the centre along and across u."""
        x, y = np.cos(theta), np.sin(theta)
        root = math.sqrt(t)
        inside = np.ones(theta.shape, dtype=bool)
        radius, slope = np.full(theta.shape, _INFINITE_RADIUS), np.ones(theta.shape)
        for edge in self._edges:
            out, along = edge.components(x, y)
            inside &= root * out <= edge.distance
            height, level = edge.distance * out, t + edge.distance**2
            # r = min (t + |d|²)/(2 u·d) over the edge, whose one minimum is clipped to its end.
            wide = np.sqrt(height * height + level * along * along)
            facing = height > 0
            s = np.where(facing, level * along, wide - height) / (
                np.where(facing, wide + height, along) + 1e-30
            )
            s = np.maximum(s, edge.start)
            rate = 2 * np.maximum(height + along * s, 1 / _INFINITE_RADIUS)
            candidate = (level + s * s) / rate
            slope = np.where(candidate < radius, rate, slope)
            radius = np.minimum(candidate, radius)
        a, b = self._centre
        return (
            np.where(inside, root, radius),
            np.where(inside, 2 * root, slope),
            a * x + b * y,
            a * y - b * x,
        )

    def _panels(self, t: float) -> tuple[list[float], float, float]:
        # The panels end, or become narrow, where r(θ) changes its formula or varies quickly, and in
        # the direction of the data's mean.
        angles = [math.pi * k / 4 for k in range(8)]
        distance = math.hypot(*self._centre)
        for edge in self._edges:
            gap = t - edge.distance**2
            size = math.sqrt(t + edge.distance**2)
            if gap > 0:
                for side in (-1, 1):
                    crossing = edge.angle(edge.distance, side * math.sqrt(gap))
                    angles += graded(crossing, max(size, 1e-3) / 2, 0.5)
            angles += graded(edge.angle(1.0, 0.0), size / (8 + distance), 0.5)
            if math.isfinite(edge.start):
                angles.append(
                    edge.angle(size * size - edge.start**2, 2 * edge.distance * edge.start)
                )
        if distance > 2:
            angles += graded(math.atan2(self._centre[1], self._centre[0]), 2 / distance, 1.0)
        return [angle % math.tau for angle in angles], 0.0, math.tau

    def _sf(self, t: float) -> float:
        if self._line:
            return self._line._sf(t)
        t = max(t, 1e-24)

        def integrand(theta: Array) -> Array:
            r, _, along, across = self._ray(t, theta)
            tail = np.exp(-0.5 * (r - along) ** 2)
            if any(self._centre):
                tail = (tail + along * ROOT_2PI * special.ndtr(along - r)) * np.exp(
                    -0.5 * across**2
                )
            return tail

        return min(1.0, integrate(integrand, *self._panels(t)) / math.tau)

    def _pdf(self, t: float) -> float:
        if self._line:
            return self._line._pdf(t)

        def integrand(theta: Array) -> Array:
            r, slope, along, across = self._ray(t, theta)
            return r * np.exp(-0.5 * ((r - along) ** 2 + across**2)) / slope

        return integrate(integrand, *self._panels(t)) / math.tau

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        if self._line:
            return self._line._draw(rng, count)
        x, y = rng.standard_normal((2, count)) + np.array(self._centre)[:, None]
        inside, best = np.ones(count, dtype=bool), np.zeros(count)
        for edge in self._edges:
            out, along = edge.components(x, y)
            inside &= out <= edge.distance
            s = np.maximum(along, edge.start)
            best = np.maximum(best, edge.distance * (2 * out - edge.distance) + s * (2 * along - s))
        return np.where(inside, x * x + y * y, best)


def _angle(rho: float) -> tuple[float, float]:
    return rho, math.sqrt((1 - rho) * (1 + rho))


class LinearByQuadratic(Wedge):
    """One linear and one purely quadratic coefficient, tested jointly (paper §4.2).

    ``kappa`` = N̄₂c₂² ≥ 0, and ``rho`` in [−1, 1] is the cosine between the templates. Only
    κ√(1−ρ²) matters, except that at ρ = ±1 exactly the model is a line and q is χ²₁.

    >>> round(float(LinearByQuadratic(rho=-0.79, kappa=0.0).cdf(5.9915)), 4)
    0.9678
    """

    def __init__(self, *, rho: float, kappa: float) -> None:
        self.rho, self.kappa = check_range("rho", rho, -1, 1), check_range("kappa", kappa, 0)
        super().__init__(_angle(self.rho), math.inf, self.kappa)


class QuadraticByQuadratic(Wedge):
    """Two purely quadratic coefficients, tested jointly (paper §4.3).

    ``kappa1`` = N̄₁c₁² ≥ 0, ``kappa2`` = N̄₂c₂² ≥ 0, and ``rho`` in [−1, 1] is the cosine between
    the templates. At the origin q is the mixture (½ − w) δ₀ + ½ χ²₁ + w χ²₂ with
    w = arccos(ρ)/2π. At ρ = 1 exactly the model is a half-line, and at ρ = −1 a line.

    >>> round(float(QuadraticByQuadratic(rho=0.832, kappa1=0.0, kappa2=0.0).cdf(5.9915)), 4)
    0.9881
    """

    def __init__(self, *, rho: float, kappa1: float, kappa2: float) -> None:
        self.rho = check_range("rho", rho, -1, 1)
        self.kappa1 = check_range("kappa1", kappa1, 0)
        self.kappa2 = check_range("kappa2", kappa2, 0)
        super().__init__(_angle(self.rho), self.kappa1, self.kappa2)
