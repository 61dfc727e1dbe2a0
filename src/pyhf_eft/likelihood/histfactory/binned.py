"""The HistFactory likelihood: Poisson counts, times Gaussian or Poisson constraints.

It is that of Cranmer et al., CERN-OPEN-2012-016, as pyhf defines it. The deviance is measured from
the saturated model, so it is never negative. Its gradient is analytic, unless the model has
modifiers that only pyhf can evaluate.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from pyhf_eft.compiled.algebra import add_multiple
from pyhf_eft.compiled.kernels import kernel
from pyhf_eft.compiled.lanes import WIDTH
from pyhf_eft.compiled.references import by_reference
from pyhf_eft.likelihood.base import Likelihood, Nuisances
from pyhf_eft.likelihood.histfactory.arrays import Points
from pyhf_eft.likelihood.histfactory.bin_errors import BinErrors
from pyhf_eft.likelihood.histfactory.deviance import (
    NONE,
    NORMAL,
    POISSON,
    Constraints,
    Terms,
    half_deviance,
)
from pyhf_eft.likelihood.histfactory.sparse_rows import add_sparse_rows, sparsity_of
from pyhf_eft.likelihood.histfactory.yields import CompiledYields
from pyhf_eft.likelihood.information import Layout, Linearisation
from pyhf_eft.likelihood.noise import Noise
from pyhf_eft.likelihood.sparsity import Sparsity
from pyhf_eft.polynomial import Array, Monomial
from pyhf_eft.ratios import Basis

#: Smaller rates get the Fisher weight of this one, since that would be infinite at a rate of 0.
#: That weight is a million times that of a bin which expects one event.
_MIN_FISHER_RATE = 1e-6
#: The Jacobians of the points that are evaluated together should hold about this many numbers. They
#: then take half a megabyte, which fits into a processor's second-level cache.
_NUMBERS_IN_CACHE = 2**16
#: A large model is evaluated at fewer points than there are lanes if their Jacobians would hold
#: more numbers than this, which take 64 MB.
_MAX_JACOBIAN_NUMBERS = 2**23
#: The most points that are evaluated together. More would spread the cost of the Python calls
#: further, but take more memory.
_MAX_ROWS = 64


class BinnedLikelihood(Likelihood):
    """The likelihood of a HistFactory model in some of its coefficients.

    θ holds the shared parameters, with the unconstrained ones first, and then the local ones. A
    parameter is *local* if it is constrained and only scales or shifts the yields of one bin, as a
    staterror does. ``template`` is a data vector with the auxiliary data of the fixed parameters.
    """

    counts = True

    def __init__(
        self,
        coefficients: Sequence[str],
        monomials: Sequence[Monomial],
        basis: Basis,
        bins: Sequence[str],
        nuisances: Nuisances,
        yields: CompiledYields,
        constraints: Constraints,
        template: Array,
    ) -> None:
        super().__init__(coefficients, monomials, basis, bins, nuisances)
        self.analytic = yields.analytic
        self.is_clipped = max(yields.tables.clip_sample, yields.tables.clip_bin) >= 0
        self.yields, self.constraints, self._template = yields, constraints, template
        local_bins = np.repeat(np.arange(len(bins)), np.diff(yields.tables.bin_locals))
        shared, dense = len(nuisances.start) - len(local_bins), int(np.sum(~nuisances.constrained))
        sparsity = Sparsity.none()
        if self.analytic:
            sparsity = sparsity_of(yields.tables, len(monomials) + dense, shared - dense)
        self.layout = Layout(shared, local_bins, len(bins), sparsity)
        self.bin_errors = BinErrors.of(yields.tables, len(monomials), nuisances, constraints)
        # These are in the order of the auxiliary data, in which toys draw their random numbers.
        by_slot = np.argsort(constraints.slot)
        self._normal, self._poisson = (
            by_slot[constraints.kind[by_slot] == kind] for kind in (NORMAL, POISSON)
        )
        counts = np.concatenate([np.arange(len(bins)), constraints.slot[self._poisson]])
        self.noise = Noise(counts, constraints.slot[self._normal], constraints.size[self._normal])

    @property
    def cost(self) -> int:
        """The size of the Jacobian. Parameters that are local to a bin cost next to nothing."""
        return len(self.bins) * (len(self.monomials) + self.layout.shared + 1)

    def points(
        self, wanted: int = _MAX_ROWS, solves_errors: bool = False, slopes: bool = True
    ) -> Points:
        """Allocate arrays for up to ``wanted`` points, but for no more than suit the cache."""
        # pyhf's modifiers give the derivatives in the monomials together with the rates.
        slopes |= not self.analytic
        each = self.cost if slopes else len(self.bins) + len(self.nuisances.start)
        rows = min(
            max(_NUMBERS_IN_CACHE // each // WIDTH, 1) * WIDTH,
            _MAX_ROWS,
            _MAX_JACOBIAN_NUMBERS // each,
            wanted,
        )
        data = len(self._template) if solves_errors and len(self.bin_errors.column) else 0
        return Points.empty(max(rows, 1), len(self.monomials), self.layout, data, slopes)

    def rates(self, m: Array, theta: Array) -> Array:
        rates = np.empty((len(m), len(self.bins)))
        for part, points in self._evaluated(m, theta, slopes=False):
            rates[part] = points.rates[: part.stop - part.start]
        return rates

    def expected(self, m: Array, theta: Array) -> Array:
        data, (_, slot, size) = self._template.copy(), self.constraints
        data[: len(self.bins)] = self.rates(m[None], theta[None])[0]
        data[slot[self._normal]] = theta[self._normal]
        data[slot[self._poisson]] = theta[self._poisson] * size[self._poisson]
        return data

    def deviance(self, m: Array, theta: Array, data: Array) -> tuple[Array, Array, Array]:
        values, slopes = np.empty(len(m)), np.zeros((len(m), m.shape[1] + theta.shape[1]))
        data = np.array(np.broadcast_to(data, (len(m), data.shape[1])), order="C")
        terms = Terms.empty(len(self.bins), theta.shape[1])
        room = np.zeros(self.layout.sparsity.columns.shape[1])
        for part, points in self._evaluated(m, theta, slopes=True):
            found = values[part], slopes[part]
            _deviance(self.constraints, self.layout.bins, points, data[part], terms, room, *found)
        invalid = ~(np.isfinite(values) & np.isfinite(slopes).all(axis=1))
        values[invalid], slopes[invalid] = np.inf, 0.0
        return values, slopes[:, : m.shape[1]], slopes[:, m.shape[1] :]

    def centres(self, information: Linearisation, m: Array, theta: Array, data: Array) -> Array:
        return (
            (data - self.expected(m, theta)) @ self.scores(information) @ information.inverse_root
        )

    def scores(self, information: Linearisation) -> Array:
        (kind, slot, size), is_measured = self.constraints, self.constraints.kind != NONE
        per_datum = information.prior / np.where(kind == POISSON, size, 1.0)
        scores = np.zeros((len(self._template), len(self.monomials)))
        scores[: len(self.bins)] = information.scores
        scores[slot[is_measured]] = -(per_datum[:, None] * information.response)[is_measured]
        return scores

    def name_of(self, datum: int) -> str:
        if datum < len(self.bins):
            return super().name_of(datum)
        owner = np.argmax((self.constraints.slot == datum) & (self.constraints.kind != NONE))
        return f"the auxiliary measurement of {self.nuisances.names[owner]}"

    def linearise(self, m: Array, theta: Array) -> Linearisation:
        ((_, points),) = self._evaluated(m[None], theta[None], slopes=True)
        rates, jacobian, size = points.rates[0], points.jacobian[0], self.constraints.size
        prior = np.zeros(len(theta))
        prior[self._normal] = size[self._normal] ** -2.0
        prior[self._poisson] = size[self._poisson] / np.maximum(
            theta[self._poisson], _MIN_FISHER_RATE
        )
        return Linearisation(
            rates=rates,
            weights=1 / np.maximum(rates, _MIN_FISHER_RATE),
            terms=jacobian[:, : len(m)],
            stored=jacobian[:, len(m) :],
            local=points.local[0],
            prior=prior,
            layout=self.layout,
        )

    def _evaluated(self, m: Array, theta: Array, slopes: bool) -> Iterator[tuple[slice, Points]]:
        """Evaluate the points in chunks, and yield each chunk with the slice of its rows."""
        points = self.points(len(m), slopes=slopes)
        evaluate = self.yields.evaluator(points, slopes, self.bin_errors)
        for first in range(0, len(m), len(points.m)):
            count = min(len(points.m), len(m) - first)
            part = slice(first, first + count)
            points.m[:count], points.theta[:count] = m[part], theta[part]
            evaluate(np.arange(count))
            yield part, points


@kernel
def _deviance(
    constraints: Constraints,
    local_bins: Array,
    points: Points,
    data: Array,
    terms: Terms,
    room: Array,
    values: Array,
    slopes: Array,
) -> None:
    """−2 ln L of each row, and its gradient in (m, θ)."""
    dense = points.jacobian.shape[2] - len(room)
    for row in range(len(values)):
        rates, theta, slope = points.rates[row], points.theta[row], slopes[row]
        value, least = half_deviance(
            by_reference(constraints), rates, theta, data[row], 0.0, by_reference(terms)
        )
        values[row] = 2 * value if least > 0 else math.inf
        for b in range(len(rates)):
            add_multiple(slope, 2 * terms.by_rate[b], points.jacobian[row, b, :dense])
            if rates[b] < 0:
                values[row] = math.inf
        add_sparse_rows(
            slope[dense:], 2.0, terms.by_rate, points.sparsity, points.jacobian[row], room
        )
        for j, b in enumerate(local_bins):
            slope[points.bend.shape[1] + j] = 2 * terms.by_rate[b] * points.local[row, j]
        add_multiple(slope[points.m.shape[1] :], 2.0, terms.by_theta)
