"""The lowest minimum of one data set within a box, among the many that polynomials allow."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyhf_eft.distributions.lowest import Lowest, lowest, lowest_near
from pyhf_eft.distributions.surface import Surface
from pyhf_eft.exceptions import ComputationError
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.gaussian_limit import GaussianLimit
from pyhf_eft.fitting.problem import FLOOR, Problem
from pyhf_eft.polynomial import Array

#: How many minima of the Gaussian limit get real fits at once, and how far up in −2 ln L.
_CANDIDATES, _WINDOW = 7, 30.0
#: A fit that ends this close to the lowest gets the retries and the search for second minima.
_RIVAL = 4.0
#: The Gaussian limit is renewed at a lower fit this often, if that gains more than the second.
_ROUNDS, _GAIN = 4, 1e-3
#: Predictions that differ by less than this many standard deviations lead to the same fit.
_SAME_PREDICTION = 0.02
#: A start that is no minimum of the limit must be this far from those to lead elsewhere.
_OTHER_SLOPE = 0.7
#: Fits far out are made at these multiples of a coefficient's scale, while −2 ln L is within
#: the second number of its minimum.
_FAR_OUT, _HOPE = 3.0 ** np.arange(1, 6), 1e4
#: A move that changes a yield by more than this many times itself is a leap. The steps that replace
#: it double in length, and there are at most this many.
_LEAP, _MAX_HALVINGS = 8.0, 16


class Found(NamedTuple):
    """Local minima, lowest first, and how many independent searches reached the first."""

    fits: list[Fit]
    #: None if there was no need to search, or the search was not a thorough one.
    reached: int | None


class Search:
    """The fits of one problem."""

    def __init__(self, problem: Problem, seed: int = 0) -> None:
        self._problem, self._seed = problem, seed

    def fixed(self, points: Array, thetas: Array) -> list[Fit]:
        """The fits with all coefficients at each point, each from its own start of θ."""
        likelihood, data = self._problem.likelihood, self._problem.data
        if likelihood.counts:
            return self._problem.fitter.fits(np.hstack([points, thetas]), Box(points, points), data)
        deviances = likelihood.deviance(likelihood.basis.monomials(points), thetas, data[None])[0]
        return [
            Fit(likelihood, *row) for row in zip(points, thetas, deviances.tolist(), strict=True)
        ]

    def moved(self, points: Array, sources: Sequence[Fit]) -> list[Fit]:
        """The same, each from an earlier fit. A long way is also gone in steps.

        In one leap the constrained parameters would be pulled into some false minimum, before a
        normalisation has had the time to undo the growth of the terms.
        """
        starts, thetas = (
            np.array([fit.c for fit in sources]),
            np.array([fit.theta for fit in sources]),
        )
        fits = self.fixed(points, thetas)
        if not thetas.size:
            return fits
        growth = self._growth(starts, points, thetas)
        far = np.flatnonzero(growth > _LEAP)
        if len(far):
            thetas, way = thetas[far], (points - starts)[far]
            for halvings in range(min(int(np.log2(growth.max())), _MAX_HALVINGS), 0, -1):
                c = starts[far] + way / 2**halvings
                minima = self._problem.fitter.minima(
                    np.hstack([c, thetas]), Box(c, c), self._problem.data, retry=False
                )
                thetas = np.where(
                    np.isfinite(minima.deviance[:, None]), minima.x[:, c.shape[1] :], thetas
                )
            for row, fit in zip(far, self.fixed(points[far], thetas), strict=True):
                fits[row] = min(fits[row], fit, key=_depth)
        return fits

    def followed(self, box: Box, point: Array, source: Fit) -> Fit:
        """Where an earlier fit leads from a point in the box: a start for :meth:`within`."""
        problem, c, theta = self._problem, point[None], source.theta[None]
        if problem.likelihood.counts and self._growth(source.c[None], c, theta)[0] <= _LEAP:
            found = problem.fitter.minima(np.hstack([c, theta]), box, problem.data, retry=False)
            if np.isfinite(found.deviance[0]):
                c, theta = np.split(found.x[0], [len(point)])
                return Fit(problem.likelihood, c, theta, float(found.deviance[0]))
        return self.moved(point[None], [source])[0]

    def _growth(self, starts: Array, ends: Array, thetas: Array) -> Array:
        """The largest relative change of a yield on each way, with θ held."""
        likelihood = self._problem.likelihood
        m = likelihood.basis.monomials(np.vstack([starts, ends]))
        before, after = np.split(likelihood.rates(m, np.vstack([thetas, thetas])), 2)
        return np.nan_to_num(np.max(np.abs(after - before) / np.maximum(before, 1.0), axis=1))

    def within(
        self,
        box: Box,
        start: Fit,
        hints: Sequence[Array] = (),
        thorough: bool = True,
        flanked: bool = False,
    ) -> Found:
        """The minima in a box, from a valid fit in it and from coefficients that may be near some.

        A search that is not ``thorough`` looks only around those. If the box is ``flanked`` by
        searched ones, the hints hold whatever the Gaussian limit does not show.
        """
        if not self._problem.likelihood.counts:
            limit, target = self._everywhere
            surface = limit.surface.within(box.lower, box.upper)
            found = self._lowest(surface, target, [start.c, *hints], thorough)
            return Found(self.fixed(found.points, np.zeros((len(found.points), 0))), found.reached)
        fits: list[Fit] = []
        tried, best = start.c[None], start
        for _ in range(_ROUNDS):
            limit = GaussianLimit(best, box, self._problem.data)
            surface = limit.surface
            found = self._lowest(
                surface, limit.target(self._problem.data), [best.c, *hints], thorough
            )
            near = found.points[found.distances < found.distances[0] + _WINDOW]
            # The limit is only approximate, so the mirror image and the hints get a fit too.
            mirror = near[0] if flanked else 2 * surface.vertex - near[0]
            others = np.clip([mirror, *hints[:2]], box.lower, box.upper)
            others = _unlike(surface, others, np.vstack([tried, near[:2]]), _OTHER_SLOPE)
            candidates = np.vstack([near[:2], others, near[2:]])
            new = _unlike(surface, candidates, tried, _SAME_PREDICTION)[:_CANDIDATES]
            here = np.append(best.c, best.theta)[None]
            starts = limit.starts(new, np.repeat(here, len(new), axis=0))
            if not fits:
                starts = np.vstack([starts, here])
            if not len(starts):
                break
            fits += self._problem.fitter.fits(starts, box, self._problem.data, _RIVAL)
            fits = sorted((fit for fit in fits if np.isfinite(fit.deviance)), key=_depth) or [start]
            tried, gain, best = (
                np.vstack([tried, new, *(f.c for f in fits)]),
                best.deviance - fits[0].deviance,
                fits[0],
            )
            if gain < _GAIN:
                break
        return Found(fits, found.reached)

    def undone(self, best: Fit) -> list[Fit]:
        """Minima at other coefficients, where wild pulls undo the terms or stand in for them."""
        problem, x = self._problem, np.append(best.c, best.theta)[None]
        if not problem.likelihood.counts:
            return []
        starts = problem.fitter.restarts.of_global(x, problem.data[None])[1]
        if not len(starts):
            return []
        found = problem.fitter.minima(starts, problem.box, problem.data, retry=False)
        c, theta = np.hsplit(found.x, [len(best.c)])
        rows = zip(c, theta, found.deviance.tolist(), strict=True)
        return [Fit(problem.likelihood, *row) for row in rows]

    def far_out(self, best: Fit, scale: Array) -> list[Fit]:
        """Fits far out along each coefficient, where a free normalisation can undo its effect."""
        problem, nuisances = self._problem, self._problem.likelihood.nuisances
        if nuisances.constrained.all():
            return []
        moved = np.where(nuisances.constrained, best.theta, 0.7 * best.theta + 0.1)
        terms = problem.likelihood.linearise(best.m, moved).terms
        if np.allclose(terms, best.information.terms, rtol=1e-9, atol=0):
            return []
        steps, horizon = np.concatenate([np.diag(scale), -np.diag(scale)]), problem.fitter.horizon
        thetas, found = np.tile(best.theta, (len(steps), 1)), []
        for factor in _FAR_OUT:
            c = np.clip(
                np.clip(best.c + factor * steps, -horizon, horizon),
                problem.box.lower,
                problem.box.upper,
            )
            # These are only hints of where to look, so they need not converge.
            minima = problem.fitter.minima(
                np.hstack([c, thetas]), Box(c, c), problem.data, retry=False
            )
            hopeful = minima.deviance < best.deviance + _HOPE
            steps, thetas = steps[hopeful], minima.x[hopeful, len(scale) :]
            rows = zip(c[hopeful], thetas, minima.deviance[hopeful].tolist(), strict=True)
            found += [Fit(problem.likelihood, *row) for row in rows]
        return found

    @cached_property
    def origin(self) -> Fit:
        """A first fit with valid rates: at the SM if it has them."""
        problem, likelihood = self._problem, self._problem.likelihood
        c, theta = np.clip(0.0, problem.box.lower, problem.box.upper), likelihood.nuisances.start
        (fit,) = self.fixed(c[None], theta[None])
        if np.isfinite(fit.deviance):
            return fit
        surface, rng = (
            GaussianLimit(fit, problem.box, problem.data).surface,
            np.random.default_rng(0),
        )
        seeds = np.concatenate([surface.seeds(rng, 32, 4.0**power) for power in range(12)])
        thetas = np.tile(theta, (len(seeds), 1))
        values = likelihood.deviance(likelihood.basis(seeds), thetas, problem.data[None])[0]
        if np.isfinite(values.min()):
            return self.fixed(seeds[None, values.argmin()], theta[None])[0]
        rates = likelihood.rates(fit.m[None], theta[None])[0]
        counts = problem.data[: len(rates)]
        b = np.argmax((rates < 0) | ((rates == 0) & (counts > 0)))
        raise ComputationError(
            f"the data are impossible in this model: bin {likelihood.bins[b]} has {counts[b]:g} "
            f"events and an SM yield of {rates[b]:.3g}, which no point tried makes positive."
            + ("" if counts[b] else f" {FLOOR}")
        )

    @cached_property
    def _everywhere(self) -> tuple[GaussianLimit, Array]:
        """The surface of a Gaussian measurement, and its target."""
        limit = GaussianLimit(self.origin, self._problem.box)
        return limit, limit.target(self._problem.data)

    def _lowest(
        self, surface: Surface, target: Array, hints: list[Array], thorough: bool
    ) -> Lowest:
        if thorough:
            return lowest(surface, target, np.array(hints), self._seed)
        return lowest_near(surface, target, np.array(hints))


def _depth(fit: Fit) -> float:
    """Rounded, so that among equal minima the first stays the first."""
    return round(fit.deviance, 9)


def _unlike(surface: Surface, points: Array, tried: Array, apart: float) -> Array:
    """The points whose predictions differ from those of the earlier ones and the tried ones."""
    d = surface(np.vstack([tried, points]))
    new = [np.all(np.linalg.norm(d[:i] - d[i], axis=1) > apart) for i in range(len(tried), len(d))]
    return points[np.array(new)]
