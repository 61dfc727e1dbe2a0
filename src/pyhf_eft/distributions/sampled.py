"""The general case: any polynomial surface, bounds and profiled coefficients, by sampling."""

from __future__ import annotations

import inspect
import math
from functools import lru_cache

import numpy as np
from scipy import optimize, special
from scipy.stats import qmc

from pyhf_eft.distributions.base import ZERO, Distribution
from pyhf_eft.distributions.nearest import Maxima, Nearest, Radial, maximise
from pyhf_eft.distributions.surface import Surface
from pyhf_eft.polynomial import Array

#: The standard error at p = 0.05 that the default sample sizes reach.
DEFAULT_PRECISION = 0.002
#: Independent scramblings of the Sobol points; their spread gives the standard error.
_REPLICATES = 16
#: With fewer samples above t than this, the tail is sampled from a wider distribution.
_FEW = 10
#: The search resolves q to about this.
_RESOLUTION = 1e-5


class Sampled(Distribution):
    """q on a ``surface`` anchored at the tested point, for data around ``centre``.

    Variables that are not ``tested`` are profiled. One seed gives the same noise at every
    tested point, so that scans are smooth. ``precision`` sets the number of samples, and
    the depth of the search for each one's maximum.
    """

    name = "surface"
    sampled = True
    _precision = 1e-4

    def __init__(
        self,
        surface: Surface,
        tested: Array,
        centre: Array,
        seed: int = 0,
        precision: float = DEFAULT_PRECISION,
    ) -> None:
        self._surface, self._centre, self._seed = surface, centre, seed
        self._null = None if tested.all() else surface.slice(tested)
        # With nothing profiled {q ≤ t} is convex, so the radial integral can be done exactly.
        self._radial = self._null is None and not centre.any()
        # The radius varies more with direction the less of the space the surface fills.
        spare = len(centre) - len(tested)
        usual = 8192 if not self._radial else 1024 if spare <= 4 else 2048 if spare <= 8 else 4096
        self._effort = DEFAULT_PRECISION / precision
        wanted = usual * self._effort**2 / _REPLICATES
        self._each = 2 ** max(math.ceil(math.log2(wanted) - 1e-9), 3)
        self._samples: dict[float, tuple[Array, float]] = {}
        self._estimates: dict[float, tuple[float, float]] = {}

    def statistic(self, z: Array) -> tuple[Array, float]:
        """q for data points z, measured from the tested point, and the search's mean error."""
        goal = Nearest(z)
        if self._null is None:
            free = maximise(self._surface, goal, effort=self._effort)
            return free.scores, free.shortfall * free.scores.mean()
        held = maximise(self._null, goal, effort=self._effort)
        free = maximise(self._surface, goal, held.points, self._effort)
        # The free maximum may have found a branch that the held one missed.
        held.offer(np.arange(len(z)), np.clip(free.points, self._null.lower, self._null.upper))
        q = free.scores - held.scores
        missed = max(part.shortfall * part.scores.mean() for part in (free, held))
        return np.where(q > _RESOLUTION, q, 0.0), missed

    def pvalue(self, q: float) -> float:
        # Where profiling undoes the test, q is 0 but for the noise of the fits.
        return 1.0 if self._null and q < 10 * _RESOLUTION else super().pvalue(q)

    def error(self, q: float) -> float:
        return 0.0 if self.pvalue(q) == 1 or q == math.inf else self._estimate(q)[1]

    def _isf(self, p: float) -> float:
        if not self._radial and p * _REPLICATES * self._each >= _FEW and p < 1:
            return float(np.quantile(self._sample(1.0)[0], 1 - p))
        if not self._radial or p in (0, 1):
            return super()._isf(p)
        # The best point of each direction barely moves with t, so few searches are needed.
        size, t = len(self._centre), float(special.chdtri(len(self._surface.anchor), p))

        def excess(x: float, square: Array, reach: Array) -> float:
            return float(special.chdtrc(size, ((x + square) / reach) ** 2).mean()) - p

        for _ in range(8):
            best = self._radii(t)
            d = self._surface(best.points)
            args = np.sum(d * d, axis=1), np.maximum(2 * np.sum(best.goal.data * d, axis=1), 1e-50)
            previous, t = t, ZERO
            if excess(ZERO, *args) > 0:
                t = optimize.brentq(excess, ZERO, 2 * special.chdtri(size, p), args)
            if abs(t - previous) < 0.03 * t:
                break
        return t if t > ZERO else 0.0

    def _sf(self, t: float) -> float:
        return self._estimate(t)[0]

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        return self.statistic(self._centre + rng.standard_normal((count, len(self._centre))))[0]

    def _sample(self, variance: float) -> tuple[Array, float]:
        """The statistic for noise of this variance."""
        if variance not in self._samples:
            noise = _noise(len(self._centre), self._each, self._seed)
            self._samples[variance] = self.statistic(self._centre + math.sqrt(variance) * noise)
        return self._samples[variance]

    def _estimate(self, t: float) -> tuple[float, float]:
        if t not in self._estimates:
            shares, missed = self._by_radius(t) if self._radial else self._by_counting(t)
            means = shares.reshape(-1, _REPLICATES).mean(axis=0)
            mean, error = float(means.mean()), float(means.std(ddof=1)) / math.sqrt(_REPLICATES)
            if not self._radial and mean in (0.0, 1.0):
                error = 1 / len(shares)
            self._estimates[t] = min(mean, 1.0), math.hypot(error, missed)
        return self._estimates[t]

    def _radii(self, t: float) -> Maxima:
        noise = _noise(len(self._centre), self._each, self._seed)
        directions = noise / np.linalg.norm(noise, axis=1, keepdims=True)
        return maximise(self._surface, Radial(directions, max(t, ZERO)), effort=self._effort)

    def _by_radius(self, t: float) -> tuple[Array, float]:
        """Each direction's probability of q > t, and what missed maxima may add to the mean."""
        size, best = len(self._centre), self._radii(t)
        squares = np.maximum(best.scores, 1e-100) ** -2.0
        shares = special.chdtrc(size, squares)
        deeper = special.chdtrc(size, squares / (1 + best.shortfall) ** 2)
        return shares, float(np.mean(deeper - shares))

    def _by_counting(self, t: float) -> tuple[Array, float]:
        """Each sample's weight if its q > t, and what missed maxima may add to the mean."""
        q, missed = self._sample(1.0)
        above = q > t
        if above.sum() >= _FEW or t < 1:
            shares = above.astype(float)
            below = q[~above].max(initial=0.0)
            if above.any() and below > 0:
                # Fade the next sample out, which makes the estimate continuous in t.
                index = np.flatnonzero(above)[q[above].argmin()]
                shares[index] = (q[index] - t) / (q[index] - below)
            return shares, float(np.mean((q > t) & (q <= t + missed)))
        size = len(self._centre)
        noise = _noise(size, self._each, self._seed)
        variance = 2 ** (math.ceil(2 * math.log2(1 + t / size)) / 2)  # few values, for reuse
        exponent = size * math.log(variance) - (variance - 1) * np.sum(noise**2, axis=1)
        q, missed = self._sample(variance)
        shares = np.where(q > t, np.exp(exponent / 2), 0.0)
        return shares, float(np.mean(shares * (q <= t + missed)))


@lru_cache(maxsize=8)
def _noise(size: int, each: int, seed: int) -> Array:
    """Gaussian Sobol points; row i belongs to replicate i modulo their number."""
    keyword = "rng" if "rng" in inspect.signature(qmc.Sobol).parameters else "seed"
    uniform = [
        qmc.Sobol(size, **{keyword: np.random.default_rng([seed, replicate])}).random(each)
        for replicate in range(_REPLICATES)
    ]
    return special.ndtri(np.stack(uniform, axis=1).reshape(-1, size) + 2.0**-31)
