"""Local fits of a HistFactory likelihood, for many data sets or starts in one call."""

from __future__ import annotations

import copy

import numpy as np

from pyhf_eft.compiled.kernels import repeated
from pyhf_eft.fitting.minima import Minima
from pyhf_eft.fitting.newton.active_set import ActiveSet
from pyhf_eft.fitting.newton.basis import Functions
from pyhf_eft.fitting.newton.descent import advance
from pyhf_eft.fitting.newton.hessian import Hessian, Room
from pyhf_eft.fitting.newton.state import Batch, Running, Settings, Work
from pyhf_eft.likelihood.binned import BinnedLikelihood
from pyhf_eft.likelihood.deviance import Terms
from pyhf_eft.polynomial import Array

#: The Poisson term is a parabola below this share of the count. A fit that ends there goes on with
#: a floor that is lower by the second number.
_FIRST_FLOOR, _FLOOR_STEP = 0.05, 0.01
#: A fit whose rates are still not positive with a floor below this is outside the model.
_LAST_FLOOR = 1e-9
#: Enough to follow a coefficient that runs off to infinity until q has converged.
_MAX_EVALUATIONS = 600
#: A likelihood with kinks gets this many evaluations to find the side of each, and then this many
#: rounds in which parameters that ended on a kink may cross it.
_FIRST_LOOK, _MAX_CROSSINGS = 10, 30
#: Stands for α = 0 on the negative side of a kink.
_BELOW_ZERO = -1e-100
#: The systematic error per bin that is assumed when judging how far a coefficient must move.
_TYPICAL_ERROR = 0.1


class Newton:
    """The minimiser of one likelihood."""

    def __init__(self, likelihood: BinnedLikelihood) -> None:
        self.likelihood = likelihood
        nuisances, size = likelihood.nuisances, len(likelihood.coefficients)
        sm = likelihood.linearise(np.zeros(len(likelihood.monomials)), nuisances.nominal)
        errors = np.sqrt(np.maximum(sm.rates, 1.0) + (_TYPICAL_ERROR * sm.rates) ** 2)
        #: How far each coefficient must move to matter.
        self.scale = likelihood.basis.mixed(sm.terms.T / errors).scales(np.zeros(size))
        self._kinked = size + np.flatnonzero(
            nuisances.kinked & (nuisances.lower < 0) & (nuisances.upper > 0)
        )
        tables, first = likelihood.yields.tables, len(likelihood.monomials)
        with_terms = np.repeat(np.diff(tables.terms.start) > 0, np.diff(tables.factors.start))
        term_factors = np.unique(tables.factors.column[with_terms]).astype(np.int64) - first
        #: The places in x of the parameters that multiply the terms.
        self.term_factors = size + term_factors[term_factors < len(nuisances.start)]
        shared, bins = likelihood.layout.shared, len(likelihood.bins)
        unconstrained = int(np.sum(~nuisances.constrained))
        self._evaluations = _MAX_EVALUATIONS
        self._direct = size + (unconstrained if bins < shared - unconstrained else shared)

    def with_plain_steps(self) -> Newton:
        """The same minimiser without the logarithmic steps of ``runaway.py``.

        Those leave out the curvature of large coefficients. That suits a valley to infinity, but
        they cannot settle in a finite minimum that only this curvature makes.
        """
        other = copy.copy(self)
        other.term_factors = self.term_factors[:0]
        return other

    def with_at_most(self, evaluations: int) -> Newton:
        """The same minimiser, which gives up after this many evaluations."""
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
        held: Array | bool = False,
    ) -> Minima:
        """Descend from each row of x = (c, θ), with c between the same rows of the bounds.

        With ``max_evaluations`` it makes a single short run, which only shows whether a start is
        promising. The nuisance parameters in the mask ``held`` stay where they start.
        """
        nuisances, search_limit = self.likelihood.nuisances, self.likelihood.search_limit
        lower, upper = np.clip(-search_limit, lower, upper), np.clip(search_limit, lower, upper)
        theta = np.clip(x[:, len(search_limit) :], nuisances.lower, nuisances.upper)
        lower = np.hstack([lower, np.where(held, theta, nuisances.lower)])
        upper = np.hstack([upper, np.where(held, theta, nuisances.upper)])
        batch = self._batch(np.clip(x, lower, upper), lower, upper, data)
        if max_evaluations is not None:
            self._run(batch, tolerance, _FIRST_FLOOR, max_evaluations)
            deviance = np.where(batch.least >= _FIRST_FLOOR, batch.deviance, np.inf)
            return Minima(batch.x, deviance, batch.converged, batch.even, batch.rejected_steps)
        starts = batch.x.copy()
        self._across_kinks(batch, tolerance, _FIRST_FLOOR)
        floor, again = _FIRST_FLOOR, np.arange(len(x))
        while len(again := again[_is_below(batch.least[again], floor)]):
            floor, part = floor * _FLOOR_STEP, _part(batch, again)
            # The floor may have let a fit into a corner that is in truth worse than its start, and
            # which it cannot leave, as where two factors of a rate both vanish.
            is_worse = self._deviance(part.x, part.data) > self._deviance(starts[again], part.data)
            part.x[is_worse] = starts[again[is_worse]]
            self._across_kinks(part, tolerance, floor)
            _put_back(batch, again, part)
        outside = ~(batch.least > 0) | ~np.isfinite(batch.deviance)
        deviance = np.where(outside, np.inf, batch.deviance)
        # Invalid rates show a point to be outside the model only if the fit converged there, or if
        # a divisor, which θ does not change, is not positive.
        has_no_ratio = np.isnan(self.likelihood.basis.monomials(batch.x[:, : len(search_limit)]))
        # The deviance cannot be negative, so a fit that reaches 0 has converged too.
        converged = batch.converged | has_no_ratio.any(axis=1) | (deviance < tolerance)
        return Minima(batch.x, deviance, converged, batch.even, batch.rejected_steps)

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
        self._run(batch, tolerance, floor, _FIRST_LOOK)
        rows = np.arange(len(batch.x))
        for _ in range(_MAX_CROSSINGS):
            part = _part(batch, rows)
            above = part.x[:, kinked] >= 0
            low, high = part.lower[:, kinked], part.upper[:, kinked]
            part.lower[:, kinked] = np.where(above, np.maximum(low, 0.0), low)
            part.upper[:, kinked] = np.where(above, high, np.minimum(high, _BELOW_ZERO))
            self._run(part, tolerance, floor, self._evaluations)
            # Beyond a kink the slope differs by twice the even part.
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
        likelihood, layout = self.likelihood, self.likelihood.layout
        size, bins, errors = batch.x.shape[1], len(likelihood.bins), likelihood.bin_errors
        places = errors.column + len(self.scale) - len(likelihood.monomials)
        are_free = bool(np.all(batch.lower[:1, places] < batch.upper[:1, places]))
        points = likelihood.points(len(batch.x), solves_errors=are_free)
        fits, coefficients = len(points.m), len(self.scale)
        local = len(layout.bins)
        running = Running.empty(fits, size, bins)
        hessians = Hessian.empty(fits, bins, self._direct, size - local, local)
        work = Work(
            room=Room.of(hessians, layout.bins, coefficients),
            active_set=ActiveSet.empty(size, bins),
            terms=Terms.empty(bins, size - coefficients),
            step=np.zeros(size),
            basis=Functions.of(likelihood.basis),
        )
        yields, busy = likelihood.yields, np.zeros(fits, dtype=np.int64)
        settings = Settings(
            likelihood.constraints,
            self.scale,
            self.term_factors,
            float(tolerance),
            float(floor),
            yields.precision,
            int(evaluations),
        )
        step = repeated(advance, self)
        evaluate = yields.evaluator(points, True, errors._replace(floor=float(floor)))
        batch.next_row[0], batch.converged[:] = 0, False
        while count := step(settings, batch, running, hessians, points, work, busy):
            evaluate(busy[:count])


def _is_below(least: Array, floor: float) -> Array:
    """Which fits end below the floor, and are not yet known to be outside the model."""
    return (least < floor) & ((least > 0) | (floor > _LAST_FLOOR))


_RESULTS = ("x", "deviance", "converged", "least", "gradient", "even", "rejected_steps")


def _part(batch: Batch, rows: Array) -> Batch:
    return batch._replace(
        **{n: getattr(batch, n)[rows] for n in ("lower", "upper", "data", *_RESULTS)}
    )


def _put_back(batch: Batch, rows: Array, part: Batch) -> None:
    for name in _RESULTS:
        getattr(batch, name)[rows] = getattr(part, name)
