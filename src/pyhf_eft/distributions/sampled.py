"""The distribution of q on any surface, with bounds and profiled coefficients, by sampling.

It is a randomised quasi-Monte Carlo integral over the Gaussian noise (Owen, *Monte Carlo theory,
methods and examples*, chapter 17). The spread between independent scramblings of Sobol points gives
the standard error, to which the estimated shortfall of the search for each best fit is added in
quadrature. There are two estimators:

- With nothing profiled and data centred on the tested point, the set {q ≤ t} is convex. Only
  directions are sampled then, and the integral over the radius is exact, also in far tails.
- Otherwise the samples with q > t are counted. A tail is sampled from a wider Gaussian, with
  importance weights.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import scipy  # It imports scipy.stats, which is slow, only when that is used.
from scipy import optimize, special

from pyhf_eft.distributions.base import Q_RESOLUTION, Distribution
from pyhf_eft.execution.digest import digest
from pyhf_eft.execution.runner import Runner
from pyhf_eft.execution.threads import single_threaded
from pyhf_eft.polynomial import Array
from pyhf_eft.surfaces.lowest import branches, lowest
from pyhf_eft.surfaces.nearest import Radial, maximise
from pyhf_eft.surfaces.solutions import RESOLUTION, Earlier, Solutions, Solver
from pyhf_eft.surfaces.surface import Surface

#: The default standard error of a p-value near 0.05. It moves the end of a 95% set by about 1% of
#: its distance from the best fit.
DEFAULT_PRECISION = 0.002
#: The number of independent scramblings. Their spread gives the error to about a fifth of itself,
#: and more of them would shorten each Sobol sequence and lose its advantage.
_REPLICATES = 16
#: With fewer samples above t than this, the count is uncertain by a third or more, and the tail is
#: sampled from a wider Gaussian.
_MIN_COUNTED_SAMPLES = 10
#: The weights in such a tail must add up to this many times the largest one. Otherwise one or two
#: samples make up the result, and their spread says nothing about its error.
_MIN_WEIGHT_SUM = 2.5
#: The precision of p-values that only steer a search, or that are averaged over toys. It takes a
#: sixteenth of the default number of samples.
ROUGH_PRECISION = 0.008
#: The number of counted samples at the default precision. As many independent samples would give an
#: error of 0.0024 at p = 0.05, and Sobol points usually give less.
_COUNTED_SAMPLES = 8192
#: The number of directions at the default precision. Each key is the largest codimension for which
#: its number is used, that is, the dimensions of the data less the number of variables. The radius
#: tends to vary more with the direction if the codimension is large.
_DIRECTIONS_BY_CODIMENSION = {4: 1024, 8: 2048, math.inf: 4096}
#: The samples in one task. They serve as starts for each other, so a task should be large.
_SAMPLES_PER_TASK = 2048
#: The samples in one task if each is slow, so that workers and checkpoints get enough tasks. It is
#: also the number of solutions that one tested point passes on as candidates.
_SLOW_SAMPLES_PER_TASK = 256
#: A sample counts as slow with more variables than this.
_MAX_FAST_VARIABLES = 20
#: With up to this many variables, the random starts of the samples are relied on to find the
#: branches (see ``lowest.branches``), and no separate search for them is made.
_MAX_VARIABLES_WITHOUT_BRANCHES = 4
#: The most tested points whose solutions are kept as starts. It covers the search for both ends of
#: a set, and bounds the memory.
_MAX_REMEMBERED_POINTS = 12
#: A sample starts from its solution at another tested point up to this many σ away. The solutions
#: of a more distant point serve only as candidates for all samples.
_MAX_REUSE_DISTANCE = 2.0


@dataclass(frozen=True)
class Sampling:
    """The settings of the sampling, and the solutions at earlier tested points.

    All copies share those solutions.
    """

    seed: int = 0
    precision: float = DEFAULT_PRECISION
    runner: Runner = field(default_factory=Runner)
    #: What a checkpoint needs to tell this problem from others of the same model.
    identity: Any = None
    earlier: list[tuple[Array, Array, Solutions]] = field(default_factory=list)


class Sampled(Distribution):
    """q on a ``surface`` anchored at the tested point, for data around ``centre``.

    Variables that are not ``tested`` are profiled. One seed gives the same noise at every
    tested point, so that scans are smooth. The precision sets the number of samples, and
    the depth of the search for each one's maximum.
    """

    name = "surface"
    sampled = True
    _precision = 1e-4

    def __init__(
        self, surface: Surface, tested: Array, centre: Array, sampling: Sampling | None = None
    ) -> None:
        self._surface, self._centre, self._sampling = surface, centre, sampling or Sampling()
        self._seed, self._tested, self._profiled = self._sampling.seed, tested, not tested.all()
        self._effort = DEFAULT_PRECISION / self._sampling.precision
        # With nothing profiled {q ≤ t} is convex, so the radial integral can be done exactly.
        self._radial = not self._profiled and not centre.any()
        spare = len(centre) - len(tested)
        usual = (
            min(n for most, n in _DIRECTIONS_BY_CODIMENSION.items() if spare <= most)
            if self._radial
            else _COUNTED_SAMPLES
        )
        wanted = usual * self._effort**2 / _REPLICATES
        # Sobol sequences need a power of two, here at least 8. The 0.02 keeps a number that is just
        # above one from being doubled.
        self._each = 2 ** max(math.ceil(math.log2(wanted) - 0.02), 3)
        self._samples: dict[float, Solutions] = {}
        self._estimates: dict[float, tuple[float, float]] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the runner and the earlier solutions, so that a copy works by itself."""
        return {**vars(self), "_sampling": Sampling(self._seed, self._sampling.precision)}

    def using(self, sampling: Sampling) -> Sampled:
        """The same distribution, sampled in another way."""
        return Sampled(self._surface, self._tested, self._centre, sampling)

    def pvalue(self, q: float) -> float:
        # Where the profiled coefficients can cancel the tested ones, q is 0 apart from the error of
        # the fits, so a q within ten times their tolerance counts as 0.
        return 1.0 if self._profiled and q < 10 * RESOLUTION else super().pvalue(q)

    def error(self, q: float) -> float:
        return 0.0 if self.pvalue(q) == 1 or q == math.inf else self._estimate(q)[1]

    def _isf(self, p: float) -> float:
        if not self._radial and p * _REPLICATES * self._each >= _MIN_COUNTED_SAMPLES and p < 1:
            return float(np.quantile(self._sample(1.0).q, 1 - p))
        if not self._radial or p in (0, 1):
            return super()._isf(p)
        # The best point of each direction barely moves with t, so few searches are needed.
        size, t = len(self._centre), float(special.chdtri(len(self._surface.anchor), p))

        def excess(x: float, square: Array, reach: Array) -> float:
            return float(special.chdtrc(size, ((x + square) / reach) ** 2).mean()) - p

        for _ in range(8):
            d = self._surface(self._radii(t)[:, 2:])
            args = (
                np.sum(d * d, axis=1),
                np.maximum(2 * np.sum(self._directions * d, axis=1), 1e-50),
            )
            previous, t = t, Q_RESOLUTION
            if excess(Q_RESOLUTION, *args) > 0:
                t = optimize.brentq(excess, Q_RESOLUTION, 2 * special.chdtri(size, p), args)
            if abs(t - previous) < 0.03 * t:
                break
        return t if t > Q_RESOLUTION else 0.0

    @cached_property
    def _solver(self) -> Solver:
        if not self._profiled or len(self._tested) <= _MAX_VARIABLES_WITHOUT_BRANCHES:
            return Solver(self._surface, self._tested, self._effort)
        others = branches(self._surface, lowest(self._surface, self._centre))
        return Solver(self._surface, self._tested, self._effort, others)

    def _sf(self, t: float) -> float:
        return self._estimate(t)[0]

    def _draw(self, rng: np.random.Generator, count: int) -> Array:
        return self._solver.solve(self._centre + rng.standard_normal((count, len(self._centre)))).q

    def _chunks(self) -> dict[tuple[int, int], slice]:
        total = _REPLICATES * self._each
        size = min(
            _SAMPLES_PER_TASK
            if len(self._surface.anchor) <= _MAX_FAST_VARIABLES
            else _SLOW_SAMPLES_PER_TASK,
            total,
        )
        return {(i, size): slice(i * size, (i + 1) * size) for i in range(total // size)}

    def _run(self, what: Any, work: Callable[[Any], Array], tasks: dict[Any, Any]) -> Array:
        sampling, surface = self._sampling, self._surface
        # Fitted values differ in their last digits between machines, and must not decide the key.
        fitted = [f"{x:.3g}" for x in np.round([*surface.anchor / surface.scale, *self._centre], 2)]
        parts = sampling.identity, surface.anchor[self._tested], fitted, sampling.precision
        weight = min((sampling.precision / DEFAULT_PRECISION) ** -2, 1.0)
        with sampling.runner.progress.stage("sampling", weight):
            return sampling.runner.table(lambda: digest(*parts, what), work, tasks, weight)

    def _sample(self, variance: float) -> Solutions:
        """Return the solutions for noise of this variance, and compute them if they are new."""
        if variance not in self._samples:
            noise = _noise(len(self._centre), self._each, self._seed)
            z, earlier = self._centre + math.sqrt(variance) * noise, self._earlier(variance)
            tasks = {label: (z[rows], earlier(rows)) for label, rows in self._chunks().items()}
            found = Solutions.of(self._run(("counted", variance), self._solver, tasks))
            self._samples[variance] = found
            if variance == 1 and self._profiled:
                self._sampling.earlier.append((self._surface.anchor, self._centre, found))
                del self._sampling.earlier[:-_MAX_REMEMBERED_POINTS]
        return self._samples[variance]

    def _earlier(self, variance: float) -> Callable[[slice], Earlier | None]:
        """A function that gives, for some samples, the solutions at a tested point nearby."""
        surface, centre = self._surface, self._centre
        alike = [
            (np.linalg.norm(surface(anchor[None])[0] + other - centre), found)
            for anchor, other, found in self._sampling.earlier
            if (anchor.shape, other.shape) == (surface.anchor.shape, centre.shape)
        ]
        if not alike:
            return lambda rows: None
        # Of the points nearby, take the one with the most samples. If there is none, take the
        # nearest.
        distance, found = min(
            alike,
            key=lambda one: (
                one[0] > _MAX_REUSE_DISTANCE,
                -len(one[1].q) * (one[0] <= _MAX_REUSE_DISTANCE),
                one[0],
            ),
        )

        def part(rows: slice) -> Earlier:
            usable = variance == 1 and distance <= _MAX_REUSE_DISTANCE and rows.start < len(found.q)
            own = Solutions(*(array[rows] for array in found)) if usable else None
            return Earlier(found.held[:_SLOW_SAMPLES_PER_TASK], own)

        return part

    def _estimate(self, t: float) -> tuple[float, float]:
        if t not in self._estimates:
            shares, missed = self._by_radius(t) if self._radial else self._by_counting(t)
            means = shares.reshape(-1, _REPLICATES).mean(axis=0)
            mean, error = float(means.mean()), float(means.std(ddof=1)) / math.sqrt(_REPLICATES)
            if not self._radial and mean in (0.0, 1.0):
                error = 1 / len(shares)
            self._estimates[t] = min(mean, 1.0), math.hypot(error, missed)
        return self._estimates[t]

    @property
    def _directions(self) -> Array:
        noise = _noise(len(self._centre), self._each, self._seed)
        return noise / np.linalg.norm(noise, axis=1, keepdims=True)

    def _radii(self, t: float) -> Array:
        """A row for each direction: 1/r, 1/r with the search's shortfall, and the best point."""
        work = partial(_inverse_radii, self._surface, max(t, Q_RESOLUTION), self._effort)
        directions = self._directions
        tasks = {label: directions[rows] for label, rows in self._chunks().items()}
        return self._run(("radial", f"{t:.6g}"), work, tasks)

    def _by_radius(self, t: float) -> tuple[Array, float]:
        """Return P(q > t) along each direction, and what missed optima may add to the mean."""
        squares = np.maximum(self._radii(t)[:, :2], 1e-100) ** -2.0
        shares, deeper = special.chdtrc(len(self._centre), squares).T
        return shares, float(np.mean(deeper - shares))

    def _by_counting(self, t: float) -> tuple[Array, float]:
        """Each sample's weight if its q > t, and how much a shorter search changes the mean."""
        q, half_depth_q, *_ = self._sample(1.0)
        above = q > t
        if above.sum() >= _MIN_COUNTED_SAMPLES or t < 1:
            shares = above.astype(float)
            below = q[~above].max(initial=0.0)
            if above.any() and below > 0:
                # Fade the next sample out, which makes the estimate continuous in t.
                index = np.flatnonzero(above)[q[above].argmin()]
                shares[index] = (q[index] - t) / (q[index] - below)
            return shares, float(np.mean(above) - np.mean(half_depth_q > t))
        size = len(self._centre)
        noise = _noise(size, self._each, self._seed)
        # The variance is rounded to a few values, so that its samples can be reused. In many
        # dimensions it must be near 1, or a single sample would carry all the weight.
        variance = 1 + 2 ** (math.ceil(2 * math.log2(t / size)) / 2)
        exponent = size * math.log(variance) - (variance - 1) * np.sum(noise**2, axis=1)
        q, half_depth_q, *_ = self._sample(variance)
        shares, before = (
            np.where(values > t, np.exp(exponent / 2), 0.0) for values in (q, half_depth_q)
        )
        top = shares.max()
        # If the tail is not resolved, the error includes the share of one plain sample, or the χ²
        # bound on the whole tail if that is smaller.
        if not top or shares.sum() < _MIN_WEIGHT_SUM * top:
            unseen = min(1 / len(shares), self._bound(t))
            return max(shares, above.astype(float), key=np.sum), unseen
        return shares, float(np.mean(shares - before))

    def _bound(self, t: float) -> float:
        """An upper bound on P(q > t), since q cannot exceed the data's squared distance."""
        reach = max(math.sqrt(t) - float(np.linalg.norm(self._centre)), 0.0)
        return float(special.chdtrc(len(self._centre), reach**2))


@single_threaded
def _inverse_radii(surface: Surface, t: float, effort: float, directions: Array) -> Array:
    best = maximise(surface, Radial(directions, t), effort=effort)
    return np.column_stack([best.scores, best.scores * (1 + best.shortfall), best.points])


@lru_cache(maxsize=8)
def _noise(size: int, each: int, seed: int) -> Array:
    """Gaussian Sobol points; row i belongs to replicate i modulo their number."""
    sobol = scipy.stats.qmc.Sobol
    keyword = "rng" if "rng" in inspect.signature(sobol).parameters else "seed"
    uniform = [
        sobol(size, **{keyword: np.random.default_rng([seed, replicate])}).random(each)
        for replicate in range(_REPLICATES)
    ]
    # Sobol points are multiples of 2⁻³⁰ and can be 0. Half a step keeps their quantiles finite.
    return special.ndtri(np.stack(uniform, axis=1).reshape(-1, size) + 2.0**-31)
