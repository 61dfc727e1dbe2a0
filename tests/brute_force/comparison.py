"""Compare each analysis of a random model with the oracle, and the analyses with each other.

Sets, limits and regions are those of ``--method wilks``, which rest on the same search as ours and
need no distribution from the oracle; ``by_default`` checks the default method. Each check yields a
sentence for every disagreement. The only points that are excused lie outside the windows of a
region that says it is open.
"""

import functools
import itertools
import math

import numpy as np
from brute_force.models import random_model
from brute_force.oracle import Oracle
from scipy import stats
from support import said

import pyhf_eft
from pyhf_eft.fitting.problem import set_up
from pyhf_eft.fitting.profile import Profile
from pyhf_eft.results.kinds.region import Island

WILKS = pyhf_eft.Method("wilks", progress=False)
#: The critical values of q at 95%, for one coefficient and for two.
CRITICAL = stats.chi2.isf(0.05, [1, 2])
#: Values of q agree to this. The outline of a region is a polygon, and agrees to the second, which
#: is 0.04σ.
TOLERANCE, OUTLINE_TOLERANCE = 0.02, 0.2
#: Terms that outweigh the SM this many times stand for infinity.
FAR = 1e5


class Comparison:
    """All the other coefficients are profiled."""

    def __init__(self, model):
        self.model, self.oracle = model, Oracle(model)
        workspace = pyhf_eft.load(model.document())
        self.pdf = workspace.model()
        self.inputs = workspace.data(self.pdf), self.pdf
        self.names = [*model.names, *(f"alpha{i}" for i in range(len(model.systematics)))]
        self.names += ["k"] * bool(model.floating)
        #: Whether a region was open, so that it was compared within its windows only.
        self.has_open_region = False
        self._profiles = {}
        degrees = [
            max([2, *(len(m) for m in model.terms if i in m)]) for i in range(len(model.names))
        ]
        #: The size of each parameter that stands for infinity.
        self.far = self.oracle.units * FAR**0.5
        self.far[: len(degrees)] = model.units * FAR ** (1 / np.array(degrees))

    @functools.cached_property
    def fit(self):
        return pyhf_eft.fit(*self.inputs, poi="a", profile="all", method=WILKS)

    @functools.cached_property
    def interval(self):
        return pyhf_eft.interval(*self.inputs, poi="a", profile="all", method=WILKS, expected=False)

    @functools.cached_property
    def region(self):
        return pyhf_eft.region(*self.inputs, ["a", "b"], profile="all", method=WILKS)

    def point(self, pars):
        """The oracle's point for a list of pyhf's parameters."""
        return np.array([pars[self.pdf.config.par_slice(name).start] for name in self.names])

    @functools.cached_property
    def best(self):
        """The least deviance that the oracle finds, by itself or at the product's best fit."""
        return min(self.oracle.minima[1][0], self.oracle.deviance(self.point(self.fit.pars))[0])

    def q(self, points, expected, oracle=None):
        """q at tested points. Where it is above the expected one, the oracle tries much harder.

        It then also starts from the product's own fit, whose deviance it computes itself.
        """
        oracle, best = oracle or self.oracle, 0.0 if oracle else self.best
        q = oracle.profile(points)[1] - best
        for i in np.flatnonzero(q > expected + TOLERANCE / 2):
            witness = self._conditional_fit(points[i], oracle)
            q[i] = min(q[i], oracle.descend(witness[None], points.shape[1])[1][0] - best)
            if q[i] > np.broadcast_to(expected, len(q))[i] + TOLERANCE / 2:
                q[i] = min(q[i], oracle.profile(points[i, None], 300)[1][0] - best)
        return np.maximum(q, 0.0)

    def _conditional_fit(self, point, oracle):
        if (key := (len(point), id(oracle))) not in self._profiles:
            self._profiles[key] = self._profile(len(point), oracle)
        profile = self._profiles[key]
        profile.search_thoroughly(point)
        return self.point(profile.problem.pars(profile.at(point).c, profile.at(point).theta))

    def _profile(self, size, oracle):
        data = np.array(self.inputs[0], dtype=float)
        data[: len(oracle.observed)] = oracle.observed
        if len(self.model.systematics):
            order = [self.names.index(name) for name in self.pdf.config.auxdata_order]
            data[len(oracle.observed) :] = (np.zeros(len(order)) + oracle.auxiliary)[
                np.subtract(order, oracle.size)
            ]
        return Profile(set_up(data, self.pdf, self.model.names[:size], "all"))

    def low_points(self, q, oracle=None):
        """The ends of the oracle's descents below this q, at finite coefficients."""
        x, values = (oracle or self.oracle).minima
        is_finite = np.all(np.abs(x) < self.far, axis=1)
        return x[is_finite & (values < (0.0 if oracle else self.best) + q)]

    def probes(self, ends):
        """Values of the first coefficient: between and around some ends, and over six decades."""
        rng, unit = np.random.default_rng(1), self.model.units[0]
        ends = np.unique([0.0, *np.clip(ends, -self.far[0], self.far[0])])
        between = ends[:-1] + np.diff(ends) * np.linspace(0.03, 0.97, 7)[:, None]
        around = rng.choice(ends, 10) + np.ptp(ends) * 0.1 * rng.standard_normal(10)
        wide = unit * np.geomspace(1e-2, 1e2, 9) * rng.uniform(0.6, 1.6, (2, 9)) * [[-1], [1]]
        values = np.concatenate([between.ravel(), around, wide.ravel()])
        return np.unique(np.clip(np.clip(values, -self.far[0], self.far[0]), *self.model.bounds[0]))

    def check_fit(self):
        """The best fit is the lowest, every low minimum is listed, and no saddle is."""
        oracle, size = self.oracle, self.oracle.size
        ours = oracle.deviance(self.point(self.fit.pars))[0]
        if ours > self.best + TOLERANCE:
            yield f"the best fit is {ours - self.best:.3g} too high"
        listed = np.array(
            [[m.coefficients[name] for name in self.model.names] for m in self.fit.minima]
        )
        depths = np.array([m.q for m in self.fit.minima])
        is_known = np.all(np.abs(listed) < self.far[:size], axis=1)
        if is_known.any():
            x, values = oracle.profile(listed[is_known])
            nudged = np.repeat(x, 4, axis=0)
            nudged += 1e-5 * oracle.units * oracle.rng.standard_normal(nudged.shape)
            lower = oracle.descend(nudged, precision=1e-10)[1].reshape(-1, 4).min(axis=1)
            # The oracle may have fitted the nuisance parameters to another of their minima.
            is_same = np.abs(values - ours - depths[is_known]) < TOLERANCE / 10
            for c in listed[is_known][is_same & (lower < values - 5 * TOLERANCE)][:1]:
                yield f"the listed minimum at {c} is none"
        if not is_known.all() or len(self.model.observed) < size + bool(self.model.floating):
            return  # along a flat direction the minima cannot be listed
        low = self.low_points(9.0 if self.fit.complete else CRITICAL[0])
        low = low[
            np.unique(np.round(np.arcsinh(100 * low / oracle.units), 1), axis=0, return_index=True)[
                1
            ]
        ]
        for x, value in zip(*oracle.descend(low, steps=1500, precision=1e-10), strict=True):
            gaps = np.abs(listed - x[:size]) / (np.abs(x[:size]) + self.model.units)
            is_there = (gaps.max(axis=1) < 0.05) & (depths < value - ours + TOLERANCE)
            if not is_there.any() and self._is_clear_minimum(x, value):
                yield f"the minimum at {x} with q = {value - ours:.3g} is not listed"
                return

    def _is_clear_minimum(self, x, value):
        """Whether it is finite, and q rises as each coefficient moves by a tenth of its size."""
        oracle, size = self.oracle, self.oracle.size
        if np.any(np.abs(x) > self.far):
            return False
        if oracle.profile(x[None, :size])[1][0] < value - TOLERANCE:
            return False  # other nuisance parameters fit better at these coefficients
        for i in range(size):
            lower, upper = oracle.lower.copy(), oracle.upper.copy()
            for side in (-1, 1):
                moved = x[i] + side * 0.03 * (abs(x[i]) + oracle.units[i])
                if not lower[i] <= moved <= upper[i]:
                    continue
                oracle.lower[i] = oracle.upper[i] = moved
                rise = oracle.descend(x[None], steps=500, precision=1e-9)[1][0] - value
                oracle.lower, oracle.upper = lower.copy(), upper.copy()
                if rise < TOLERANCE / 10:
                    return False
        return True

    def check_interval(self):
        """The set holds the accepted values and no others, and its ends are right."""
        pieces, critical = np.reshape(self.interval.intervals, (-1, 2)), CRITICAL[0]

        def inside(values):
            return np.any(
                (pieces[:, 0] <= values[:, None]) & (values[:, None] <= pieces[:, 1]), axis=1
            )

        low = self.low_points(critical - TOLERANCE)[:, 0]
        for value in low[~inside(low)][:1]:
            yield f"the piece at {value:.5g} is lost"
        values = self.probes(pieces.ravel())
        q = self.q(values[:, None], np.where(inside(values), critical, np.inf))
        for i in np.flatnonzero(
            (inside(values) != (q < critical)) & (np.abs(q - critical) > TOLERANCE)
        )[:1]:
            yield f"the set {pieces.tolist()} is wrong at {values[i]:.5g}, where q = {q[i]:.4g}"
        ends = pieces[(np.reshape(self.interval.ends, (-1, 2)) == "crossing")]
        ends = ends[np.abs(ends) < self.far[0]]
        for end, value in zip(
            ends, self.q(ends[:, None], critical) if len(ends) else (), strict=True
        ):
            if abs(value - critical) > TOLERANCE and not self._jumps_across(end, critical):
                yield f"q = {value:.4g} at the end {end:.5g}"

    def _jumps_across(self, end, critical):
        """Whether q jumps over the critical value here, as it can where a valley ends.

        The valley runs off to infinity there, so no fit can follow it right up to the jump.
        """
        q = self.q(end * np.array([[1 - 1e-4], [1 + 1e-4]]), -1.0)
        return q.min() < critical < q.max()

    def check_test(self):
        """q is right, and the verdict is that of the set."""
        pieces = np.reshape(self.interval.intervals, (-1, 2))
        for value in np.random.default_rng(2).choice(self.probes(pieces.ravel()), 2):
            result = pyhf_eft.test_point(*self.inputs, {"a": value}, profile="all", method=WILKS)
            (q,) = self.q(np.array([[value]]), result.q)
            if min(q, result.q) < 100 and abs(q - result.q) > TOLERANCE:
                yield f"q = {result.q:.4g} at {value:.5g}, and not {q:.4g}"
            is_inside = any(low <= value <= high for low, high in pieces)
            if is_inside != (result.pvalue > 0.05) and abs(result.q - CRITICAL[0]) > TOLERANCE:
                yield f"p = {result.pvalue:.3g} at {value:.5g} contradicts the set"

    def check_limit(self):
        """CLs is at its level at each limit, and below it beyond."""
        result = pyhf_eft.limit(*self.inputs, poi="a", profile="all", method=WILKS, expected=False)
        ends, sm = np.array([result.observed.lower, result.observed.upper]), np.zeros(1)
        candidates = np.vstack(
            [self.oracle.profile(sm[None], 300)[0], self._conditional_fit(sm, self.oracle)]
        )
        asimov = self.oracle.asimov(candidates[self.oracle.deviance(candidates).argmin()])

        def cls(values, expected):
            q, q_asimov = (
                self.q(values[:, None], expected),
                self.q(values[:, None], expected, asimov),
            )
            # SciPy's non-central χ² can overflow, so its tail is written as two normal tails.
            root, shift = np.sqrt(np.maximum([q, q_asimov], 0.0))
            with np.errstate(all="ignore"):
                under_sm = stats.norm.sf(root - shift) + stats.norm.sf(root + shift)
                ratio = stats.chi2.sf(q, 1) / under_sm
            return np.where(q < 1000, ratio, np.nan)  # farther out both tails underflow

        low = np.vstack([self.low_points(4.0), self.low_points(4.0, asimov)])[:, 0]
        values = np.concatenate([self.probes(ends), [low.min(initial=0), low.max(initial=0)]])
        values = values[(values < ends[0]) | (values > ends[1])]
        values = values[cls(values, np.inf) > 0.05 * (1 + TOLERANCE)] if len(values) else values
        for value in values[:3]:
            if cls(np.array([value]), -1.0)[0] > 0.05 * (1 + TOLERANCE):
                yield f"CLs accepts {value:.5g}, beyond the limits {ends}"
                break
        for end in ends[(np.abs(ends) < self.far[0]) & (ends != self.model.bounds[0])]:
            found = cls(np.array([end]), np.inf)[0]
            if abs(found / 0.05 - 1) > TOLERANCE and not self.is_at_edge(end):
                found = cls(np.array([end]), -1.0)[0]
                if abs(found / 0.05 - 1) > TOLERANCE:
                    yield f"CLs = {found:.4g} at the limit {end:.5g}"

    def is_at_edge(self, end):
        """Whether the model ends just beyond this limit."""
        beyond = end + math.copysign(1e-3 * (abs(end) + self.model.units[0]), end)
        return math.isinf(self.oracle.profile(np.array([[beyond]]), 300)[1][0])

    def check_region(self):
        """Every low minimum is in an island, and points around the islands are judged right."""
        size = len(self.model.names)
        if size < 2:
            return
        # A profiled region takes a search at each of thousands of points, so only a few get one.
        if size > 2 and not (size == 3 and len(self.model.observed) == 4):
            pair = Comparison(self.model.first(2))
            yield from pair.check_region()
            self.has_open_region = pair.has_open_region
            return
        yield from itertools.islice(self.wrong_points(self.region), 1)

    def wrong_points(self, result):
        (contour,), rng, critical = result.contours, np.random.default_rng(3), CRITICAL[1]
        self.has_open_region = said(result, "edge of the scanned range")
        windows = [Island(window, ()) for window in result.windows]

        def is_scanned(point):
            return not self.has_open_region or any(one.contains(*point) for one in windows)

        low = self.low_points(critical - OUTLINE_TOLERANCE)[:, :2]
        rings = [np.array(ring) for one in contour.islands for ring in (one.outline, *one.holes)][
            :8
        ]
        # Points on a bound are on the outline itself, so they are moved just inside.
        inner = self.model.bounds[:2].T + 1e-7 * self.model.units[:2] * [[1], [-1]]
        if not contour.islands:
            yield "the region is empty"
        for point in np.clip(low[:: math.ceil(len(low) / 60) or 1], *inner):
            is_lost = is_scanned(point) and not contour.contains(*point)
            if is_lost and not self._is_at_jump(point, windows):
                yield f"the island at {point} is lost"
        for ring in rings:
            # Half of the points lie on chords, and the others on the edges of the outline itself.
            first, second = rng.integers(len(ring) - 1, size=(2, 80 // len(rings)))
            second[::2], shares = first[::2] + 1, rng.uniform(-0.3, 1, (len(first), 1))
            shares[::2] = np.abs(shares[::2])
            points = np.clip(ring[first] + shares * (ring[second] - ring[first]), *inner)
            points += 1e-9 * np.ptp(ring, axis=0) * rng.standard_normal(points.shape)
            points = np.clip(points[list(map(is_scanned, points))], *inner)
            inside = np.array([contour.contains(*point) for point in points])
            if not len(points):
                continue
            q = self.q(points, np.where(inside, critical + OUTLINE_TOLERANCE, np.inf))
            is_wrong = (inside != (q < critical)) & (np.abs(q - critical) > OUTLINE_TOLERANCE)
            for i in np.flatnonzero(is_wrong):
                if is_scanned(points[i]) and not self._is_at_jump(points[i], windows):
                    yield f"the region is wrong at {points[i]}, where q = {q[i]:.4g}"

    def _is_at_jump(self, point, windows):
        """Whether the edge of the model, where q jumps, is within a thousandth of the window."""
        corners = np.array(next((w for w in windows if w.contains(*point)), windows[0]).outline)
        steps = 1e-3 * np.diff(corners, axis=0)
        around = np.clip([point, *(point + steps)], *self.model.bounds[:2].T)
        is_outside = np.isinf(self.oracle.profile(around)[1])
        return is_outside.any() and not is_outside.all()


CHECKS = ("fit", "interval", "test", "limit", "region")


def disagreements(comparison, checks=CHECKS):
    """The sentences of all the checks, each with the name of its analysis."""
    return [f"{name}: {text}" for name in checks for text in getattr(comparison, f"check_{name}")()]


def of_seed(seed):
    """The comparison of one random model."""
    return Comparison(random_model(seed))
