"""The Gaussian limit of a likelihood around one fit, which suggests starts for the real fits.

The nuisance parameters are linearised and profiled, but the dependence on the coefficients stays
exact. The deviance is then the squared distance between a point for the data and the surface of
predictions, whose minima are cheap to find. For a Gaussian measurement this is exact. For counts it
is an approximation, which holds while the counts are large, and the rates and the nuisance
parameters stay near those of the fit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.fit import Fit
from pyhf_eft.fitting.local_fit import Fitter
from pyhf_eft.likelihood.information import Linearisation
from pyhf_eft.polynomial import Array
from pyhf_eft.surfaces.enclosure import Enclosure, can_enclose, enclose
from pyhf_eft.surfaces.lowest import SurfaceMinima, enclosed, lowest, minima_near, solved
from pyhf_eft.surfaces.surface import SAME_POINT, Surface

#: The linear prediction of θ is trusted for moves of up to this many widths of a constraint. A
#: longer move would come near pyhf's usual bounds, which lie at five.
_MAX_LINEAR_PULL = 4.0
#: For counts an enclosure proves nothing and only suggests starts, so it gets this small share of
#: its usual budget.
_COUNTS_ENCLOSURE_EFFORT = 0.1


def regularised_information(fit: Fit, data: Array) -> Linearisation:
    """Return the fit's information, with the weight of each empty bin capped at that of one event.

    In a bin without events the deviance is linear in the rate, however small the rate is. The
    Fisher weight 1/rate, however, grows without limit, and would shrink every scale to nothing.
    """
    information = fit.information
    rates = information.rates
    empty = (data[: len(rates)] == 0) & (rates < 1)
    if not (fit.likelihood.counts and empty.any()):
        return information
    return replace(information, weights=np.where(empty, 1.0, information.weights))


class GaussianLimit:
    """Near the fit, the profiled deviance is |target − surface(c)|² plus a constant."""

    def __init__(self, fit: Fit, box: Box, data: Array) -> None:
        self.fit, self.data, self.information = fit, data, regularised_information(fit, data)
        #: The enclosure of the last ``search``. For a Gaussian measurement it holds every point
        #: whose squared distance is below ``_enclosed_up_to``. For counts only a sample of its
        #: boxes is kept.
        self._enclosure: Enclosure | None = None
        self._enclosed_up_to = 0.0
        curve = fit.likelihood.basis.mixed(self.information.search_root.T)
        self.surface = Surface(curve, fit.c, box.lower, box.upper)

    def targets(self, x: Array, data: Array) -> Array:
        """Return the point that stands for each data set in the space of the surface.

        It is found from the gradient of that data set's deviance at its own row of x = (c, θ).
        """
        likelihood, information = self.fit.likelihood, self.information
        if not likelihood.counts:
            return likelihood.centres(information, self.fit.m, self.fit.theta, data)
        c, theta = np.hsplit(x, [len(self.fit.c)])
        _, by_m, by_theta = likelihood.deviance(likelihood.basis.monomials(c), theta, data)
        movable = (theta > likelihood.nuisances.lower) & (theta < likelihood.nuisances.upper)
        profiled = by_m - (by_theta * movable) @ information.response
        return self.surface(c) - profiled @ information.inverse_root / 2

    @cached_property
    def target(self) -> Array:
        """The point that stands for the data of the fit."""
        return self.targets(self.fit.x[None], self.data[None])[0]

    @property
    def is_enclosed(self) -> bool:
        """Whether ``search`` has finished an enclosure of the low points."""
        return self._enclosure is not None

    def search(self, hints: Sequence[Array], window: float, seed: int) -> SurfaceMinima:
        """Return the minima. An enclosure covers those up to ``window`` above the lowest."""
        surface, likelihood, starts = (
            self.surface,
            self.fit.likelihood,
            np.array([self.fit.c, *hints]),
        )
        if (exact := solved(surface, self.target)) is not None:
            return exact
        if can_enclose(surface):
            best = minima_near(surface, self.target, starts).distances[0]
            effort = _COUNTS_ENCLOSURE_EFFORT if likelihood.counts else 1.0
            boxes = enclose(surface, self.target, likelihood.search_limit, best, window, effort)
            if boxes.finished:
                found = enclosed(surface, self.target, boxes, starts)
                self._enclosure = boxes.thinned() if likelihood.counts else boxes
                self._enclosed_up_to = found.distances[0] + window
                return found
            starts = np.vstack([starts, boxes.points])
        return lowest(surface, self.target, starts, seed, likelihood.search_limit)

    def minima(self, box: Box, hints: Array, seed: int | None = None) -> SurfaceMinima:
        """Return the minima in a part of the box, reusing the enclosure of ``search`` if any.

        Without an enclosure they are searched for near the hints, or by basin hopping if there is a
        seed.
        """
        surface = self.surface.within(box.lower, box.upper)
        if (exact := solved(surface, self.target)) is not None:
            return exact
        if self._enclosure is not None:
            found = enclosed(surface, self.target, self._enclosure, hints)
            is_enclosed = bool(found.distances[0] <= self._enclosed_up_to)
            return found._replace(complete=found.complete and is_enclosed)
        if seed is None:
            return minima_near(surface, self.target, hints)
        return lowest(surface, self.target, hints, seed)

    def other_starts(self, box: Box, x: Array, window: float) -> Array:
        """Starts at the minima in a part of the box, except the one in whose basin x lies."""
        surface, c = self.surface.within(box.lower, box.upper), x[None, : len(self.fit.c)]
        found = self.minima(box, c)
        own = surface.descend(c, self.target[None], np.zeros(1), 1e-6, 100)[0]
        is_other = np.abs((found.points - own) / surface.scale).max(axis=1) > SAME_POINT
        others = found.points[is_other & (found.distances <= found.distances[0] + window)]
        return self.starts(others, np.tile(self.fit.x, (len(others), 1)))

    def predicts_nuisances(self, fitter: Fitter, fit: Fit) -> bool:
        """Whether the nuisance parameters of another fit are about where this limit puts them."""
        theta = self.starts(fit.c[None], self.fit.x[None])[0, len(fit.c) :]
        return bool(fitter.separation(theta, fit.theta) <= 1)

    def has_effects_of(self, fit: Fit) -> bool:
        """Whether each nuisance parameter moves the yields of another fit about as it does here.

        The two effects may differ by a few standard deviations, or by half of the effect here.
        """
        own, other = self.information, fit.information

        def squared(shared: Array, local: Array) -> Array:
            return np.append(own.weights @ shared**2, own.weights[own.layout.bins] * local**2)

        effect = squared(own.shared, own.local)
        change = squared(other.shared - own.shared, other.local - own.local)
        return bool(np.all(change <= np.maximum(_MAX_LINEAR_PULL**2 * own.prior, effect / 4)))

    def starts(self, c: Array, old: Array) -> Array:
        """Return starts (c, θ) for real fits at these coefficients.

        θ is that of the rows of ``old``, moved as profiling would move it, unless that move is too
        long for the linear prediction. c is displaced a little, in case it is a stationary point.
        """
        basis, c = self.fit.likelihood.basis, self.surface.displaced(c)
        old_c, theta = np.hsplit(old, [len(self.fit.c)])
        moves = (basis.monomials(c) - basis.monomials(old_c)) @ self.information.response.T
        # For an unconstrained parameter, the prediction is trusted up to half of its value.
        priors = self.information.prior
        widths = np.where(
            priors > 0, np.maximum(priors, 1e-300) ** -0.5, np.abs(theta) / (2 * _MAX_LINEAR_PULL)
        )
        linear = np.all(np.abs(moves) <= _MAX_LINEAR_PULL * widths, axis=1, keepdims=True)
        return np.hstack([c, theta - np.where(linear, moves, 0.0)])
