"""The distribution of q for one coefficient with a linear and a square term (paper §5.2).

The curve of predictions is the parabola P(v) = (g v, v²), in units of σ. Its width is
g = L̄ √(1 − ρ²)/√N̄, and v = √N̄ (c − c₀), where c₀ is the coefficient at its vertex. Throughout, t
is the value of q whose tail probability is wanted.

A data point is labelled by its nearest point v, and by its distance s along the outward normal. q
is linear in s, so the integral over s is elementary. The one over v is smooth between known points,
and is done by adaptive quadrature to a relative 10⁻⁶. This replaces the paper's Algorithm 1, and
docs/method.md has the formulas.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.linalg import lapack

from pyhf_eft.distributions.base import ROOT_2PI, Distribution, check_range, normal_pdf
from pyhf_eft.distributions.half_line import Line
from pyhf_eft.distributions.quadrature import graded, integrate
from pyhf_eft.polynomial import Array

#: The edges of the quadrature's panels, in σ along the curve from the point that generates the
#: data. The panels widen as the Gaussian integrand dies away.
_PANEL_EDGES = [2.0 + 4.0 * k + 0.5 * k * k for k in range(60)]
#: A parabola narrower than this many σ is treated as a half-line. The two distributions then agree
#: far better than the quadrature's precision.
_MAX_HALF_LINE_WIDTH = 1e-10
#: The curve is treated as a straight line where its speed |dP/dv| exceeds this. Its curvature, 2g
#: over the cube of the speed, is then below 2·10⁻¹⁰ per σ.
_MIN_STRAIGHT_SPEED = 1e5
#: A straight line is used only if the tested point is this many σ from the axis, so that no data
#: reach the other arm, or if g itself exceeds ``_MIN_STRAIGHT_SPEED``.
_MIN_OTHER_ARM_DISTANCE = 200
#: Below this curvature the density is a finite difference of the tail. Its own integrand is then a
#: spike that is too narrow for the quadrature.
_MIN_DENSITY_CURVATURE = 1e-6
#: The step in q of that finite difference, or its share of q below q = 1. It balances the
#: truncation error, which grows as its square, against the error of the quadrature.
_DENSITY_STEP = 2e-3


class Parabola(Distribution):
    """The curve with information constants L̄, N̄ and angle (cos, sin) between the templates.

    ``c`` is tested and ``c_true`` generates the data. ``offset`` moves their mean, in the frame
    where the linear template is L̄ (sin, cos) and the square one is (0, N̄).
    """

    name = "parabola"

    def __init__(
        self,
        L: float,
        N: float,
        angle: tuple[float, float],
        c: float,
        c_true: float,
        offset: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        cos, sin = angle
        self._linear, self._root_n, self._c_true = L, math.sqrt(N), c_true
        self._offset = offset
        self._line: Line | None = None
        if N == 0:
            along = L * (c_true - c) + offset[0] * sin + offset[1] * cos
            self._line = Line(centre=along) if L else Line(0.0, 0.0)
            return
        self._g = g = L * sin / self._root_n
        self._vertex = -cos * L / (2 * N)
        self._v_tested = v = self._root_n * (c - self._vertex)
        # The integral is over w = v − v_tested, which keeps its precision far from the vertex.
        self._w_true = w = self._root_n * (c_true - c)
        self._centre = g * w + offset[0], w * (2 * v + w) + offset[1]
        h = math.hypot(g, 2 * v)
        if g * (1 + abs(v) + abs(v + w)) < _MAX_HALF_LINE_WIDTH:
            self._line = Line(below=v * v, centre=self._centre[1])
        elif h > _MIN_STRAIGHT_SPEED and (
            g > _MIN_STRAIGHT_SPEED or g * abs(v) > _MIN_OTHER_ARM_DISTANCE
        ):
            ahead = math.copysign(math.hypot(g * w, w * (2 * v + w)), w)
            self._line = Line(centre=ahead + (g * offset[0] + 2 * v * offset[1]) / h)

    def _frame(self, w: Array) -> tuple[Array, Array, Array, Array]:
        """v, the speed h, and P(v) less the data's mean along the tangent (a) and normal (b)."""
        g, (x, y) = self._g, self._offset
        v = self._v_tested + w
        h = np.sqrt(g * g + 4 * v * v)
        d = w - self._w_true
        a = d * (g * g + 2 * v * (2 * v - d))
        b = g * d * d
        if x or y:
            a -= g * x + 2 * y * v
            b -= 2 * x * v - g * y
        return v, h, a / h, b / h

    def _threshold(self, t: float, w: Array, v: Array, h: Array) -> tuple[Array, Array]:
        """The distance s along the normal at which q = t, and ds/dq."""
        g, square = self._g, w * w + 1e-100
        slope = h / (2 * g * square)
        return np.minimum(slope * (t - square * (g * g + (v + self._v_tested) ** 2)), 1e100), slope

    def _beyond(self, h: Array, a: Array, b: Array, s: Array) -> Array:
        """The density in v of data that lie further out than s."""
        curvature = 2 * self._g / (h * h * h)
        u = s + b
        outside = (1 - curvature * b) * special.ndtr(-u) + curvature * normal_pdf(u)
        return h * normal_pdf(a) * outside

    def _sf(self, t: float) -> float:
        if self._line:
            return self._line._sf(t)
        if t == 0:
            return 1.0

        def integrand(w: Array) -> Array:
            v, h, a, b = self._frame(w)
            s, _ = self._threshold(t, w, v, h)
            # At s = −g h/2 the normal meets the axis. Data beyond that are nearer to the other arm.
            return self._beyond(h, a, b, np.maximum(s, -0.5 * self._g * h))

        return min(1.0, integrate(integrand, *self._panels(t)))

    def _pdf(self, t: float) -> float:
        if self._line:
            return self._line._pdf(t)
        if 2 * self._g < _MIN_DENSITY_CURVATURE * math.hypot(self._g, 2 * self._v_tested) ** 3:
            # On a curve this straight the integrand is a spike too narrow to resolve.
            step = _DENSITY_STEP * min(t, 1.0)
            return max(self._sf(t - step) - self._sf(t + step), 0.0) / (2 * step)

        def integrand(w: Array) -> Array:
            v, h, a, b = self._frame(w)
            s, slope = self._threshold(t, w, v, h)
            stretch = np.where(s > -0.5 * self._g * h, h + 2 * self._g * s / (h * h), 0.0)
            return stretch * np.exp(-0.5 * (a * a + (s + b) ** 2)) * slope

        return integrate(integrand, *self._panels(t)) / ROOT_2PI**2

    def _panels(self, t: float) -> tuple[list[float], float, float]:
        """Panel edges in w, and the range outside which the integrand is negligible."""
        g, v_tested, root = self._g, self._v_tested, math.sqrt(t)
        v_true = v_tested + self._w_true
        # Steps in g|v| + v², which is the arc length within a factor √2, on both arms.
        start = abs(v_true) * (g + abs(v_true))
        # This is the arc length that is covered: √t and the offset, with a wide margin. √t is
        # capped at 40, beyond which the probability underflows.
        far = 2.5 * (min(root, 40.0) + 4 + math.hypot(*self._offset))
        edges: list[float] = []
        for step in _PANEL_EDGES:
            for length in (abs(start - step), start + step):
                v = 2 * length / (g + math.sqrt(g * g + 4 * length))
                edges += (v - v_tested, -v - v_tested)
            if step > far:
                break
        low, high = min(edges), max(edges)
        # The other arm of the parabola is too far from the data to contribute.
        if g * abs(v_true) > far:
            own = [w for w in edges if (w + v_tested) * v_true > 0]
            # ``step`` is the last one of the loop, so in this case no panel reaches the vertex.
            if start > step:
                low, high = min(own), max(own)
        edges.append(0.0)
        edges += graded(-v_tested, g / 2, 1 / max(g, 1.0))
        for square in (v_tested * v_tested + root, v_tested * v_tested - root):
            # The integrand has kinks where the line q = t meets the axis of the parabola.
            if square > 0:
                edges += (math.sqrt(square) - v_tested, -math.sqrt(square) - v_tested)
        # The eigenvalues of this matrix are the roots in w of w² (g² + (2 v_tested + w)²) = t.
        companion = np.eye(4, k=-1)
        companion[0] = (-4 * v_tested, -g * g - 4 * v_tested * v_tested, 0.0, t)
        # NumPy's checks around this LAPACK routine would take a quarter of a p-value's time.
        real, imaginary, *_, status = lapack.dgeev(companion, compute_vl=False, compute_vr=False)
        if status != 0:
            raise np.linalg.LinAlgError("The eigenvalues that place the panels did not converge.")
        for w, off_axis in zip(real.tolist(), imaginary.tolist(), strict=True):
            # Here the curve is √t from the tested point, and the threshold passes through 0.
            if low < w < high and abs(off_axis) <= abs(w):
                h = math.hypot(g, 2 * (v_tested + w))
                rate = abs(g * g + (2 * v_tested + w) * (2 * v_tested + 2 * w)) * h + 1e-300
                edges += graded(w, 2 * min(g * abs(w) / rate, root / h), 1.5 / max(h, 1.0))
        return edges, low, high

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        if self._line:
            return self._line._draw(rng, count)
        g, v_tested = self._g, self._v_tested
        dx, dy = rng.standard_normal((2, count)) + np.array(self._centre)[:, None]
        x, y = g * v_tested + dx, v_tested * v_tested + dy
        # The nearest point is the root of 2v³ + p v = g x with the sign of x. Newton's method
        # from above reaches it monotonically.
        p, right = g * g - 2 * y, g * np.abs(x)
        v = np.sqrt(np.maximum(-p / 2, 0.0)) + np.cbrt(right / 2)
        for _ in range(100):
            step = (v * (2 * v * v + p) - right) / (6 * v * v + p)
            v -= step
            if np.all(np.abs(step) <= 1e-13 * v):
                break
        w = np.copysign(v, x) - v_tested
        along, up = g * w, w * (2 * v_tested + w)
        return np.maximum(along * (2 * dx - along) + up * (2 * dy - up), 0.0)

    def best_fit_pdf(self, c: ArrayLike) -> Any:
        """The density of the best fit c_MLE, which can have three peaks (paper, appendix D).

        Where the model moves along a half-line, the two equal minima get half the density
        each, and the rest is an atom at the turning point.
        """
        values = np.asarray(c, dtype=float)
        if not self._root_n:
            return (self._linear * normal_pdf(self._linear * (values - self._c_true)))[()]
        w = self._w_true + self._root_n * (values - self._c_true)
        if self._line and self._g < _MAX_HALF_LINE_WIDTH:
            v = self._v_tested + w
            return (
                self._root_n * np.abs(v) * normal_pdf(w * (self._v_tested + v) - self._centre[1])
            )[()]
        _, h, a, b = self._frame(w)
        return (self._root_n * self._beyond(h, a, b, -0.5 * self._g * h))[()]


class LinearPlusQuadratic(Parabola):
    """One coefficient with yields s + c·l + c²·n, tested at ``c`` (paper §5.2).

    ``L`` ≥ 0 and ``N`` ≥ 0 are the lengths L̄ and N̄ of the two templates in standard
    deviations, and ``rho`` in [−1, 1] is the cosine between them. ``N = 0`` gives χ², and
    ``L = 0`` or ``rho = ±1`` the half-line. ``sf`` is good to a relative 10⁻⁶.

    >>> wilks_threshold = 3.8415
    >>> round(float(LinearPlusQuadratic(L=1.74, N=4.0, rho=0.52, c=1.0).cdf(wilks_threshold)), 3)
    0.933
    """

    def __init__(self, *, L: float, N: float, rho: float, c: float) -> None:
        self.L, self.N = check_range("L", L, 0), check_range("N", N, 0)
        self.rho, self.c = check_range("rho", rho, -1, 1), check_range("c", c, -math.inf)
        self._angle = (self.rho, math.sqrt((1 - self.rho) * (1 + self.rho)))
        super().__init__(self.L, self.N, self._angle, self.c, self.c)

    def under_sm(self) -> Distribution:
        """The same statistic for data generated at c = 0."""
        return Parabola(self.L, self.N, self._angle, self.c, 0.0)
