"""The Python interface of the compiled minimiser, which fits many starts or data sets in one call.

``descent`` needs a smooth function that is finite everywhere. This module provides one in two ways:

- Below a small share of the count, called the floor, the Poisson term continues as a parabola. If a
  fit ends below the floor, it is repeated with a lower one, so the final deviance is the true one.
- Interpolation codes 0 and 1 have a kink at α = 0. The kink is treated as a bound, and a parameter
  that ends on it crosses over if −ln L falls on the other side.
"""

from __future__ import annotations

import copy
from weakref import WeakKeyDictionary

import numpy as np

from pyhf_eft.compiled.kernels import repeated
from pyhf_eft.fitting.box import Box
from pyhf_eft.fitting.minima import Minima
from pyhf_eft.fitting.newton.descent import advance
from pyhf_eft.fitting.newton.state import Batch, Settings, Slots
from pyhf_eft.likelihood.histfactory.binned import BinnedLikelihood
from pyhf_eft.polynomial import Array

#: The first floor, as a share of the count. A rate that low costs 4 in q for each event, so few
#: minima lie below it, and the parabola is still gentle enough for a fit to climb.
_FIRST_FLOOR = 0.05
#: Each repetition multiplies the floor by this, so the fourth takes it below ``_MIN_FLOOR``.
_FLOOR_FACTOR = 0.01
#: If a rate is still not positive with a floor below this, the point counts as outside the model.
#: The parabola is then so steep that a fit would have left that region if it had a way out.
_MIN_FLOOR = 1e-9
#: The most evaluations of one run. An ordinary fit needs far fewer, but one that follows a
#: coefficient toward infinity needs many before q settles.
_MAX_EVALUATIONS = 600
#: With kinks, a fit first gets this many evaluations without them as bounds. The parameters can
#: then cross freely, which saves rounds of crossing them later.
_EVALUATIONS_BEFORE_KINKS = 10
#: The most rounds in which parameters may cross their kinks. Each lowers −ln L, so this only bounds
#: the time. A fit that uses them up is reported as not converged.
_MAX_KINK_ROUNDS = 30
#: This stands for α = 0 on the negative side of a kink. It is too small to change any rate.
_BELOW_ZERO = -1e-100
#: The relative systematic error of each bin that is assumed for the coefficients' scales. Without
#: it, a bin with very many events would make the scales, and so the first steps, far too small.
_ASSUMED_SYSTEMATIC = 0.1
#: Allocating slots takes as long as a small fit, so each likelihood's are kept for its next run.
#: The inner key says whether they solve for the bin errors.
_IDLE_SLOTS: WeakKeyDictionary[BinnedLikelihood, dict[bool, Slots]] = WeakKeyDictionary()
#: Slots are kept only if their Jacobians take at most this many bytes. The fits of a larger model
#: take far longer than the allocation, and its other computations need the memory.
_MAX_IDLE_BYTES = 2**24


class Newton:
    """The minimiser of one likelihood. Calling it runs a batch of local fits."""

    def __init__(self, likelihood: BinnedLikelihood) -> None:
        self.likelihood = likelihood
        nuisances, size = likelihood.nuisances, len(likelihood.coefficients)
        sm = likelihood.linearise(np.zeros(len(likelihood.monomials)), nuisances.nominal)
        errors = np.sqrt(np.maximum(sm.rates, 1.0) + (_ASSUMED_SYSTEMATIC * sm.rates) ** 2)
        #: How far each coefficient must move to change the SM prediction by one standard deviation,
        #: where the error of each bin includes ``_ASSUMED_SYSTEMATIC``.
        self.scale = likelihood.basis.mixed(sm.terms.T / errors).scales(np.zeros(size))
        self._kinked = size + np.flatnonzero(
            nuisances.kinked & (nuisances.lower < 0) & (nuisances.upper > 0)
        )
        tables, first = likelihood.yields.tables, len(likelihood.monomials)
        with_terms = np.repeat(np.diff(tables.terms.start) > 0, np.diff(tables.factors.start))
        term_factors = np.unique(tables.factors.column[with_terms]).astype(np.int64) - first
        #: The indices in x of the nuisance parameters that multiply a sample with EFT terms.
        self.term_factors = size + term_factors[term_factors < len(nuisances.start)]
        self._evaluations = _MAX_EVALUATIONS

    def with_plain_steps(self) -> Newton:
        """Return a copy that does not take the logarithmic steps of ``runaway.py``.

        Those steps leave out the curvature in large coefficients. That suits a valley that leads to
        infinity, but they cannot settle in a finite minimum that exists only through this
        curvature.
        """
        other = copy.copy(self)
        other.term_factors = self.term_factors[:0]
        return other

    def with_at_most(self, evaluations: int) -> Newton:
        """Return a copy that gives up after this many evaluations."""
        other = copy.copy(self)
        other._evaluations = evaluations
        return other

    def __call__(
        self,
        x: Array,
        lower: Array,
        upper: Array,
        data: Array,
        tolerance: float,
        max_evaluations: int | None = None,
        theta_box: Box | None = None,
    ) -> Minima:
        """Descend from each row of x = (c, θ), with c between the same rows of the bounds.

        With ``max_evaluations`` it makes a single short run, which only shows whether a start is
        promising. ``theta_box`` confines the nuisance parameters more than their own bounds do.
        """
        nuisances, search_limit = self.likelihood.nuisances, self.likelihood.search_limit
        lower, upper = np.clip(-search_limit, lower, upper), np.clip(search_limit, lower, upper)
        bounds, shape = (nuisances.lower, nuisances.upper), (len(x), len(nuisances.start))
        if theta_box is not None:
            bounds = np.clip(theta_box.lower, *bounds), np.clip(theta_box.upper, *bounds)
        lower = np.hstack([lower, np.broadcast_to(bounds[0], shape)])
        upper = np.hstack([upper, np.broadcast_to(bounds[1], shape)])
        batch = self._batch(np.clip(x, lower, upper), lower, upper, data)
        if max_evaluations is not None:
            self._run(batch, tolerance, _FIRST_FLOOR, max_evaluations)
            is_valid = (batch.least >= _FIRST_FLOOR) & ~self._is_undefined(batch.x)
            deviance = np.where(is_valid, batch.deviance, np.inf)
            return Minima(batch.x, deviance, batch.converged, batch.even, batch.rejected_steps)
        starts = batch.x.copy()
        self._across_kinks(batch, tolerance, _FIRST_FLOOR)
        floor, again = _FIRST_FLOOR, np.arange(len(x))
        while len(again := again[_is_below(batch.least[again], floor)]):
            floor, part = floor * _FLOOR_FACTOR, _part(batch, again)
            # The floor may have let a fit into a corner that is in truth worse than its start, and
            # which it cannot leave, as where two factors of a rate both vanish.
            is_worse = self._deviance(part.x, part.data) > self._deviance(starts[again], part.data)
            part.x[is_worse] = starts[again[is_worse]]
            self._across_kinks(part, tolerance, floor)
            _put_back(batch, again, part)
        is_undefined = self._is_undefined(batch.x)
        outside = ~(batch.least > 0) | ~np.isfinite(batch.deviance) | is_undefined
        deviance = np.where(outside, np.inf, batch.deviance)
        # Invalid rates show a point to be outside the model only if the fit converged there, or if
        # a factor or a divisor, which θ does not change, is not positive. The deviance cannot be
        # negative, so a fit that reaches 0 has converged too.
        converged = batch.converged | is_undefined | (deviance < tolerance)
        return Minima(batch.x, deviance, converged, batch.even, batch.rejected_steps)

    def _is_undefined(self, x: Array) -> Array:
        """Say at which points a factor or a divisor has the wrong sign."""
        monomials = self.likelihood.basis.monomials(x[:, : len(self.scale)])
        return np.asarray(np.isnan(monomials).any(axis=1))

    def _deviance(self, x: Array, data: Array) -> Array:
        c, theta = np.hsplit(x, [len(self.scale)])
        return self.likelihood.deviance(self.likelihood.basis.monomials(c), theta, data)[0]

    def _batch(self, x: Array, lower: Array, upper: Array, data: Array) -> Batch:
        return Batch(
            x=np.array(x, dtype=float, order="C"),
            lower=np.ascontiguousarray(lower),
            upper=np.ascontiguousarray(upper),
            data=np.array(data, dtype=float, order="C"),
            deviance=np.full(len(x), np.inf),
            converged=np.zeros(len(x), dtype=bool),
            least=np.zeros(len(x)),
            gradient=np.zeros(x.shape),
            even=np.zeros((len(x), self.likelihood.layout.shared)),
            rejected_steps=np.zeros(len(x), dtype=np.int64),
            next_row=np.zeros(1, dtype=np.int64),
        )

    def _across_kinks(self, batch: Batch, tolerance: float, floor: float) -> None:
        """Run with each kink as a bound, and cross those beyond which −ln L goes on falling."""
        kinked = self._kinked
        if not len(kinked):
            return self._run(batch, tolerance, floor, self._evaluations)
        self._run(batch, tolerance, floor, _EVALUATIONS_BEFORE_KINKS)
        rows = np.arange(len(batch.x))
        for _ in range(_MAX_KINK_ROUNDS):
            part = _part(batch, rows)
            above = part.x[:, kinked] >= 0
            low, high = part.lower[:, kinked], part.upper[:, kinked]
            part.lower[:, kinked] = np.where(above, np.maximum(low, 0.0), low)
            part.upper[:, kinked] = np.where(above, high, np.minimum(high, _BELOW_ZERO))
            self._run(part, tolerance, floor, self._evaluations)
            # Beyond a kink the slope of −ln L differs by twice ``Minima.even``.
            even = part.even[:, kinked - len(self.scale)]
            fall = np.where(above, 1.0, -1.0) * part.gradient[:, kinked] - 2 * even
            alpha = part.x[:, kinked]
            crossing = (np.abs(alpha) <= -_BELOW_ZERO) & (fall > np.sqrt(tolerance))
            crossing &= low < high
            part.x[:, kinked] = np.where(crossing, np.where(above, _BELOW_ZERO, 0.0), alpha)
            part.converged[crossing.any(axis=1)] = False
            _put_back(batch, rows, part)
            rows = rows[crossing.any(axis=1)]
            if not len(rows):
                break
        return None

    def _run(self, batch: Batch, tolerance: float, floor: float, evaluations: int) -> None:
        """Alternate between a step and an evaluation of the rates, until all fits have ended."""
        likelihood, errors = self.likelihood, self.likelihood.bin_errors
        places = errors.column + len(self.scale) - len(likelihood.monomials)
        are_free = bool(np.all(batch.lower[:1, places] < batch.upper[:1, places]))
        # The slots are taken out while they are in use, so that no other thread shares them, and an
        # interrupted run leaves none behind half used.
        idle = _IDLE_SLOTS.setdefault(likelihood, {})
        slots = idle.pop(are_free, None) or Slots.of(likelihood, are_free)
        running, hessians, points, work = slots
        yields, busy = likelihood.yields, np.zeros(min(len(points.m), len(batch.x)), dtype=np.int64)
        settings = Settings(
            likelihood.constraints,
            self.scale,
            self.term_factors,
            float(tolerance),
            float(floor),
            yields.precision,
            int(evaluations),
        )
        step = repeated(advance, likelihood)
        evaluate = yields.evaluator(points, True, errors._replace(floor=float(floor)))
        batch.next_row[0], batch.converged[:] = 0, False
        while count := step(settings, batch, running, hessians, points, work, busy):
            evaluate(busy[:count])
        if points.jacobian.nbytes <= _MAX_IDLE_BYTES:
            idle[are_free] = slots


def _is_below(least: Array, floor: float) -> Array:
    """Say which fits ended below the floor, and are not yet known to be outside the model."""
    return (least < floor) & ((least > 0) | (floor > _MIN_FLOOR))


_RESULTS = ("x", "deviance", "converged", "least", "gradient", "even", "rejected_steps")


def _part(batch: Batch, rows: Array) -> Batch:
    return batch._replace(
        **{n: getattr(batch, n)[rows] for n in ("lower", "upper", "data", *_RESULTS)}
    )


def _put_back(batch: Batch, rows: Array, part: Batch) -> None:
    for name in _RESULTS:
        getattr(batch, name)[rows] = getattr(part, name)
