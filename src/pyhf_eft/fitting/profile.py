"""The profile likelihood of one data set: the global fit, and fits at tested points."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from pyhf_eft.distributions.base import ZERO
from pyhf_eft.exceptions import ComputationError, FitError
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.gaussian_limit import GaussianLimit
from pyhf_eft.fitting.local_fit import Fit, Fitter
from pyhf_eft.fitting.problem import Problem
from pyhf_eft.polynomial import Array

#: How many of the Gaussian limit's minima to follow with real fits, and how far up in −2 ln L.
_CANDIDATES = 5
_WINDOW = 30.0
#: Beyond this q, a second minimum in a nuisance parameter changes no conclusion.
_EXCLUDED = 100.0


class Profile:
    """Fits are cached, and each starts from the nearest one made before."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._fitter = Fitter(problem.likelihood, problem.data)
        self._fits: dict[tuple[float, ...], Fit] = {}
        self._recent: dict[tuple[float, ...], Fit] = {}
        # The fits with valid rates, and their coefficients.
        self._valid: list[Fit] = []
        self._places = np.zeros((0, len(problem.mask)))
        self._deepened = np.zeros((0, len(problem.tested)))
        self._best: Fit | None = None
        self._probed: tuple[Fit | None, list[Fit]] = None, []
        #: Local minima met on the way to the global one.
        self.minima: list[Fit] = []

    @property
    def best(self) -> Fit:
        """The global fit. It is replaced when any later fit finds a lower minimum."""
        if self._best is None:
            box, origin = self.problem.box, self._origin
            best = self._search(box, origin, self.minima)
            for probe in self.far_probes(best):
                if probe.deviance < best.deviance - 1e-6:
                    best = self._search(box, probe, self.minima)
            # Among equal minima, prefer the one at the SM.
            self._best = origin if origin.deviance < best.deviance + ZERO / 10 else best
        return self._best

    def q(self, point: Array) -> float:
        """The test statistic: how far −2 ln L at the point lies above its minimum."""
        q = self.at(point).deviance - self.best.deviance
        return q if q > ZERO + 1e-12 * self.best.deviance else 0.0

    def at(self, point: Array) -> Fit:
        """The fit with the tested coefficients fixed at ``point``."""
        key = tuple(point.tolist())
        if key not in self._fits:
            best = self.best
            fit = self._fits[key] = self._conditional(point)
            if np.isfinite(fit.deviance):
                self._valid.append(fit)
                self._places = np.vstack([self._places, fit.c])
            # A fit against a rate of 0 stops just short of it, by design.
            noise = (1e-5 if best.at_edge else ZERO) + 1e-12 * best.deviance
            if fit.deviance < best.deviance - noise:
                self._best = self._search(self.problem.box, fit, self.minima)
        # Only the fits used last keep their Jacobians, which bounds the memory of a long scan.
        self._recent.pop(key, None)
        self._recent[key] = self._fits[key]
        while len(self._recent) > 100:
            self._recent.pop(next(iter(self._recent))).linearisation = None
        return self._fits[key]

    @property
    def outside(self) -> list[Array]:
        """The points met so far at which no parameters give valid rates."""
        return [np.array(key) for key, fit in self._fits.items() if np.isinf(fit.deviance)]

    @cached_property
    def scale(self) -> Array:
        """How far each coefficient must move from the best fit to change the prediction by 1σ."""
        return self.gaussian_limit(self.best).surface.scale

    def gaussian_limit(self, fit: Fit, box: Box | None = None) -> GaussianLimit:
        """The Gaussian limit of these data around a fit."""
        return GaussianLimit(fit, box or self.problem.box, self.problem.data)

    def far_probes(self, best: Fit) -> list[Fit]:
        """Fits far out along each coefficient, where a free normalisation can undo its effect."""
        if self._probed[0] is not best:
            self._probed = best, list(self._probe(best))
        return self._probed[1]

    def _probe(self, best: Fit) -> Iterator[Fit]:
        likelihood, box = self.problem.likelihood, self.problem.box
        nuisances = likelihood.nuisances
        if nuisances.constrained.all():
            return
        moved = np.where(nuisances.constrained, best.theta, 0.7 * best.theta + 0.1)
        if np.allclose(
            likelihood.linearise(best.m, moved).terms, best.information.terms, rtol=1e-9, atol=0
        ):
            return
        steps = np.diag(self.gaussian_limit(best).surface.scale)
        for step in np.concatenate([steps, -steps]):
            fit = best
            for factor in 3.0 ** np.arange(1, 6):
                c = np.clip(best.c + factor * step, box.lower, box.upper)
                try:
                    fit = self._fitter.fit(Box(c, c), c, fit.theta)
                except FitError:
                    break  # only a hint where to look is lost
                if not fit.deviance < best.deviance + 100 * _EXCLUDED:
                    break
                yield fit

    @cached_property
    def _origin(self) -> Fit:
        """A first fit with valid rates: at the SM if it has them."""
        box, likelihood = self.problem.box, self.problem.likelihood
        c, theta = np.clip(0.0, box.lower, box.upper), likelihood.nuisances.start
        fit = self._fitter.fit(Box(c, c), c, theta)
        if np.isfinite(fit.deviance):
            return fit
        surface, rng = self.gaussian_limit(fit).surface, np.random.default_rng(0)
        seeds = np.concatenate([surface.seeds(rng, 32, 4.0**power) for power in range(12)])
        thetas = np.tile(theta, (len(seeds), 1))
        values = likelihood.deviance(likelihood.basis(seeds), thetas, self.problem.data[None])[0]
        if np.isinf(values.min()):
            rates = fit.information.rates
            bad = (rates < 0) | ((rates == 0) & (self.problem.data[: len(rates)] > 0))
            raise ComputationError(
                f"the data are impossible in this model: bin {likelihood.bins[bad.argmax()]} has a "
                "negative yield, or events but no yield, at every point tried"
            )
        c = seeds[values.argmin()]
        return self._fitter.fit(Box(c, c), c, theta)

    def _conditional(self, point: Array) -> Fit:
        problem = self.problem
        if not problem.profiled and not len(self.best.theta):
            return self._fitter.fit(Box(point, point), point, self.best.theta)
        known, scale = [self.best, *self.minima, *self._valid], self.scale[problem.mask]
        places = np.vstack([*(fit.c for fit in (self.best, *self.minima)), self._places])[
            :, problem.mask
        ]
        order = np.argsort(np.sum(((places - point) / scale) ** 2, axis=1))
        nearest = known[order[0]]
        self._recent.setdefault(tuple(places[order[0]].tolist()), nearest)
        c = np.concatenate([point, nearest.c[len(point) :]])
        box = problem.box.fixing(problem.mask, c)
        theta, guide = nearest.theta, nearest.information
        change = problem.likelihood.basis.monomials(c[None])[0] - nearest.m
        if np.linalg.norm(guide.root @ change) < 3:  # near enough to trust a linear response
            theta = theta - guide.response @ change
        fit = self._fitter.fit(box, c, theta, guide)
        if problem.profiled and np.isfinite(fit.deviance):
            return self._search(box, fit, [], [known[index].c for index in order[:8]])
        # A second minimum in θ does not come and go between close neighbours.
        close = np.all(np.abs(point - self._deepened) < 0.2 * scale, axis=1).any()
        if close or fit.deviance > self.best.deviance + _EXCLUDED:
            return fit
        self._deepened = np.vstack([self._deepened, point])
        return self._fitter.deepen(box, fit)

    def _search(self, box: Box, start: Fit, found: list[Fit], hints: Sequence[Array] = ()) -> Fit:
        """The lowest minimum in the box, following the Gaussian limit at the best fit so far."""
        likelihood, size = self.problem.likelihood, len(start.c)
        best, tried = start, [start.c] if hints else []
        for _ in range(4):
            gaussian = self.gaussian_limit(best, box)
            surface = gaussian.surface
            points, distances = surface.minima(
                gaussian.target(self.problem.data), np.array([best.c, *hints])
            )
            candidates = list(points[distances < distances[0] + _WINDOW])
            if (
                likelihood.counts
            ):  # the Gaussian limit is only approximate, so try its mirror images too
                candidates.insert(2, np.clip(2 * surface.vertex - points[0], box.lower, box.upper))
            before, fits = best.deviance, 0
            for c in candidates:
                seen = surface(np.array([c, *tried]))
                if np.any(np.linalg.norm(seen[1:] - seen[0], axis=1) < 0.02):
                    continue
                x = gaussian.starts(c[None], best.c[None], best.theta[None])[0]
                fit = self._fitter.fit(box, x[:size], x[size:], gaussian.information)
                tried += [c, fit.c]
                found += [fit] if np.isfinite(fit.deviance) else []
                best, fits = min(best, fit, key=lambda one: one.deviance), fits + 1
                if fits == _CANDIDATES:
                    break
            if best is start and not hints:
                # No candidate did better, so the start must itself be shown to be a minimum.
                best = self._fitter.fit(box, start.c, start.theta, start.information)
            best = self._fitter.deepen(box, best)
            if not likelihood.counts or best.deviance > before - 1e-3:
                break
        return best
