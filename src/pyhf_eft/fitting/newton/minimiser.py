"""Local fits of a HistFactory likelihood, for many data sets or starts in one call."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from pyhf_eft.compiled.kernels import repeated
from pyhf_eft.fitting.minima import Minima
from pyhf_eft.fitting.newton.basis import Functions
from pyhf_eft.fitting.newton.descent import advance
from pyhf_eft.fitting.newton.hessian import Hessian, Room
from pyhf_eft.fitting.newton.state import Batch, Running, Settings, Work
from pyhf_eft.fitting.newton.walls import Walls
from pyhf_eft.likelihood.binned import BinnedLikelihood
from pyhf_eft.likelihood.deviance import Terms
from pyhf_eft.polynomial import Array

#: The Poisson term is a parabola below these shares of the count. A fit that ends there goes on
#: with the next; one whose rates are still not positive after the last is outside the model.
_FLOORS = (0.05, 1e-3, 1e-5, 1e-7, 1e-9)
#: Enough to follow a coefficient that runs off to infinity until q has converged.
_MAX_EVALUATIONS = 600
#: A likelihood with kinks gets this many evaluations to find the side of each, and then this many
#: rounds in which parameters that ended on a kink may cross it.
_FIRST_LOOK, _MAX_CROSSINGS = 10, 30
#: Stands for α = 0 on the negative side of a kink.
_BELOW_ZERO = -1e-100
#: The systematic error per bin that is assumed when judging how far a coefficient must move.
_TYPICAL_ERROR = 0.1
#: A coefficient is as good as infinite where it multiplies a yield by this. What undoes that is
#: then still above 10⁻¹⁰, which is pyhf's lower bound of a staterror.
_HORIZON = 1e8


class Newton:
    """The minimiser of one likelihood."""

    def __init__(self, likelihood: BinnedLikelihood) -> None:
        self.likelihood = likelihood
        nuisances, size = likelihood.nuisances, len(likelihood.coefficients)
        sm = likelihood.linearise(np.zeros(len(likelihood.monomials)), nuisances.nominal)
        errors = np.sqrt(np.maximum(sm.rates, 1.0) + (_TYPICAL_ERROR * sm.rates) ** 2)
        origin, basis = np.zeros(size), likelihood.basis
        #: How far each coefficient must move to matter.
        self.scale = basis.mixed(sm.terms.T / errors).scales(origin)
        #: The value of each coefficient that stands for infinity.
        self.horizon = basis.mixed(sm.terms.T / np.maximum(sm.rates, 1.0)).scales(
            origin, _HORIZON, np.inf
        )
        self._kinked = size + np.flatnonzero(
            nuisances.kinked & (nuisances.lower < 0) & (nuisances.upper > 0)
        )
        tables, first = likelihood.yields.tables, len(likelihood.monomials)
        with_terms = np.repeat(np.diff(tables.terms.start) > 0, np.diff(tables.factors.start))
        undoing = np.unique(tables.factors.column[with_terms]).astype(np.int64) - first
        #: The places in x of the parameters that multiply the terms.
        self.undoing = size + undoing[undoing < len(nuisances.start)]
        shared, bins = likelihood.layout.shared, len(likelihood.bins)
        unconstrained = int(np.sum(~nuisances.constrained))
        self._direct = size + (unconstrained if bins < shared - unconstrained else shared)

    def __call__(
        self,
        x: Array,
        lower: Array,
        upper: Array,
        data: Array,
        tolerance: float,
        patience: int | None = None,
    ) -> Minima:
        """Descend from each row of x = (c, θ), with c between the same rows of the bounds.

        With ``patience`` it takes only a quick look, of at most so many evaluations.
        """
        nuisances, rows = self.likelihood.nuisances, (len(x), 1)
        lower, upper = np.clip(-self.horizon, lower, upper), np.clip(self.horizon, lower, upper)
        lower = np.hstack([lower, np.tile(nuisances.lower, rows)])
        upper = np.hstack([upper, np.tile(nuisances.upper, rows)])
        batch = self._batch(np.clip(x, lower, upper), lower, upper, data)
        if patience is not None:
            self._run(batch, tolerance, _FLOORS[0], patience)
            deviance = np.where(batch.least >= _FLOORS[0], batch.deviance, np.inf)
            return Minima(batch.x, deviance, batch.converged, batch.even, batch.setbacks)
        self._across_kinks(batch, tolerance, _FLOORS[0])
        for last, floor in pairwise(_FLOORS):
            again = np.flatnonzero(batch.least < last)
            if len(again):
                part = _part(batch, again)
                self._across_kinks(part, tolerance, floor)
                _put_back(batch, again, part)
        outside = ~(batch.least > 0) | ~np.isfinite(batch.deviance)
        deviance = np.where(outside, np.inf, batch.deviance)
        return Minima(batch.x, deviance, batch.converged | outside, batch.even, batch.setbacks)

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
            setbacks=np.zeros(len(x), dtype=np.int64),
            next_row=np.zeros(1, dtype=np.int64),
        )

    def _across_kinks(self, batch: Batch, tolerance: float, floor: float) -> None:
        """Run with each kink as a bound, and cross those beyond which −ln L goes on falling."""
        kinked = self._kinked
        if not len(kinked):
            return self._run(batch, tolerance, floor, _MAX_EVALUATIONS)
        self._run(batch, tolerance, floor, _FIRST_LOOK)
        rows = np.arange(len(batch.x))
        for _ in range(_MAX_CROSSINGS):
            part = _part(batch, rows)
            above = part.x[:, kinked] >= 0
            part.lower[:, kinked] = np.where(above, 0.0, part.lower[:, kinked])
            part.upper[:, kinked] = np.where(above, part.upper[:, kinked], _BELOW_ZERO)
            self._run(part, tolerance, floor, _MAX_EVALUATIONS)
            # Beyond a kink the slope differs by twice the even part.
            even = part.even[:, kinked - len(self.scale)]
            fall = np.where(above, 1.0, -1.0) * part.gradient[:, kinked] - 2 * even
            alpha = part.x[:, kinked]
            crossing = (np.abs(alpha) <= -_BELOW_ZERO) & (fall > np.sqrt(tolerance))
            part.x[:, kinked] = np.where(crossing, np.where(above, _BELOW_ZERO, 0.0), alpha)
            part.converged[crossing.any(axis=1)] = False
            _put_back(batch, rows, part)
            rows = rows[crossing.any(axis=1)]
            if not len(rows):
                break
        return None

    def _run(self, batch: Batch, tolerance: float, floor: float, evaluations: int) -> None:
        likelihood, layout = self.likelihood, self.likelihood.layout
        points, size, bins = likelihood.points(len(batch.x)), batch.x.shape[1], len(likelihood.bins)
        fits, coefficients = len(points.m), len(self.scale)
        local = len(layout.bins)
        running = Running.empty(fits, size, bins)
        hessians = Hessian.empty(fits, bins, self._direct, size - local, local)
        work = Work(
            room=Room.of(hessians, layout.bins, coefficients),
            walls=Walls.empty(size, bins),
            terms=Terms.empty(bins, size - coefficients),
            step=np.zeros(size),
            basis=Functions.of(likelihood.basis),
        )
        yields, busy = likelihood.yields, np.zeros(fits, dtype=np.int64)
        settings = Settings(
            likelihood.constraints,
            self.scale,
            self.undoing,
            tolerance,
            floor,
            yields.precision,
            evaluations,
        )
        step, evaluate = repeated(advance), yields.evaluator(points, slopes=True)
        batch.next_row[0], batch.converged[:] = 0, False
        while count := step(settings, batch, running, hessians, points, work, busy):
            evaluate(busy[:count])


_RESULTS = ("x", "deviance", "converged", "least", "gradient", "even", "setbacks")


def _part(batch: Batch, rows: Array) -> Batch:
    return batch._replace(
        **{n: getattr(batch, n)[rows] for n in ("lower", "upper", "data", *_RESULTS)}
    )


def _put_back(batch: Batch, rows: Array, part: Batch) -> None:
    for name in _RESULTS:
        getattr(batch, name)[rows] = getattr(part, name)
