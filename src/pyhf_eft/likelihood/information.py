"""The information matrix at one point, with the nuisance parameters profiled out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from pyhf_eft.polynomial import Array
from pyhf_eft.subspace import FLAT, column_span, unit_columns


@dataclass(frozen=True)
class Layout:
    """Which nuisance parameters act on many bins, and which are local to one."""

    shared: Array
    local: Array
    #: The bin of each local parameter.
    bins: Array
    #: Sums values of the local parameters by bin.
    by_bin: sparse.csr_array

    @classmethod
    def of(cls, bin_of: Array, size: int) -> Layout:
        """From the bin of each local parameter, and −1 for each shared one."""
        local = np.flatnonzero(bin_of >= 0)
        return cls(np.flatnonzero(bin_of < 0), local, bin_of[local], summation(bin_of[local], size))


@dataclass(frozen=True)
class Linearisation:
    """I = Jᵀ diag(weights) J + diag(prior), with J = ∂rates/∂(m, θ).

    Local parameters only widen their own bin, so they are eliminated in closed form and the
    cost stays linear in the number of bins.
    """

    rates: Array
    weights: Array
    #: ∂rates/∂m, with shape (bins, monomials).
    terms: Array
    #: ∂rates/∂θ of the shared parameters, and of each local one in its own bin.
    shared: Array
    local: Array
    #: The information in each parameter's constraint.
    prior: Array
    layout: Layout

    def pinned(self, held: Array) -> Linearisation:
        """The same with some nuisance parameters held still."""
        own = np.empty(len(self.prior))
        own[self.layout.shared] = self.weights @ self.shared**2
        own[self.layout.local] = self.weights[self.layout.bins] * self.local**2
        return replace(self, prior=np.where(held, 1e14 * (1 + self.prior + own), self.prior))

    @cached_property
    def _local_step(self) -> Array:
        return self.local / self.prior[self.layout.local]

    @cached_property
    def _widened(self) -> Array:
        """The weight of each bin once its local parameters are profiled."""
        variance = self.layout.by_bin @ (self.local * self._local_step)
        return self.weights / (1 + self.weights * variance)

    @cached_property
    def _factor(self) -> Array:
        scaled = self.shared * np.sqrt(self._widened)[:, None]
        matrix = scaled.T @ scaled
        prior = self.prior[self.layout.shared]
        diagonal = matrix.diagonal() + prior
        diagonal = np.where(diagonal > 0, diagonal, 1.0)
        # Free normalisations may be degenerate with each other; a tiny ridge lifts that.
        ridge = np.where(prior > 0, 1e-16, 1e-13)
        while True:
            np.fill_diagonal(matrix, diagonal * (1 + ridge))
            factor, failed = linalg.lapack.dpotrf(matrix, lower=True)
            if not failed or ridge.min() > 1:
                return factor
            ridge *= 1e3

    def _solve_shared(self, columns: Array) -> Array:
        if not columns.size:
            return columns
        return linalg.lapack.dpotrs(self._factor, columns, lower=True)[0]

    def solve(self, vectors: Array) -> Array:
        """I_θθ⁻¹ v for each row v."""
        layout, columns = self.layout, vectors.T
        if not len(layout.local):
            return self._solve_shared(columns).T
        result = np.empty(columns.shape)
        local, step, weight = (
            columns[layout.local],
            self._local_step[:, None],
            self._widened[:, None],
        )
        pushed = layout.by_bin @ (step * local)
        shared = self._solve_shared(columns[layout.shared] - self.shared.T @ (weight * pushed))
        back = weight * (pushed + self.shared @ shared)
        result[layout.shared] = shared
        result[layout.local] = local / self.prior[layout.local, None] - step * back[layout.bins]
        return result.T

    def absorb(self, changes: Array) -> tuple[Array, Array]:
        """Fit θ to changes of the rates (columns): the fitted θ, and the whitened remainder.

        The squared length of the remainder is the χ² that is left.
        """
        layout, weight = self.layout, self._widened[:, None]
        shared = self._solve_shared(self.shared.T @ (weight * changes))
        left = changes - self.shared @ shared
        theta = np.empty((len(self.prior), changes.shape[1]))
        theta[layout.shared] = shared
        theta[layout.local] = self._local_step[:, None] * (weight * left)[layout.bins]
        pulls = np.sqrt(self.prior[layout.shared])[:, None] * shared
        return theta, np.concatenate([np.sqrt(weight) * left, -pulls])

    @cached_property
    def _absorbed(self) -> tuple[Array, Array]:
        response, left = self.absorb(self.terms)
        flat = np.linalg.norm(left, axis=0) <= FLAT * np.sqrt(self.weights @ self.terms**2)
        return response, np.where(flat, 0.0, left)

    @property
    def response(self) -> Array:
        """I_θθ⁻¹ I_θm: the profiled θ move by minus this per unit of each monomial."""
        return self._absorbed[0]

    @cached_property
    def frame(self) -> Array:
        """Orthonormal columns that span the profiled templates.

        They follow the templates in order, so that they turn smoothly along a scan.
        """
        left = self._absorbed[1]
        unit = unit_columns(left)
        span = column_span(unit)
        # The small fixed admixture keeps the order defined when early templates are dependent.
        size = (unit.shape[1], span.shape[1])
        mixing = np.eye(*size) + 1e-3 * np.cos(np.arange(size[0] * size[1]) ** 2).reshape(size)
        turn, triangle = np.linalg.qr(span.T @ unit @ mixing)
        return span @ (turn * np.where(triangle.diagonal() < 0, -1.0, 1.0))

    @cached_property
    def root(self) -> Array:
        """R with G = RᵀR, the profiled information of the monomials; it has rank(G) rows."""
        return self.frame.T @ self._absorbed[1]

    @cached_property
    def scores(self) -> Array:
        """How each profiled monomial's score depends on the count in each bin."""
        return np.sqrt(self._widened)[:, None] * self._absorbed[1][: len(self.rates)]

    def centre(self, changes: Array) -> Array:
        """Where changes of the data in each bin (columns) move the data point in R's space."""
        return self.frame.T @ self.absorb(changes)[1]

    def spread(self) -> Array:
        """Rows e, one near each shared parameter, whose Σ e eᵀ is the covariance of those.

        It is the symmetric root of their correlation matrix, so their order does not matter.
        Local parameters follow at their conditional mean: the rates are linear in them.
        """
        shared = self.layout.shared
        rows = self.solve((np.arange(len(self.prior)) == shared[:, None]).astype(float))
        widths = np.sqrt(rows[:, shared].diagonal())
        values, vectors = np.linalg.eigh(rows[:, shared] / np.outer(widths, widths))
        return (vectors / np.sqrt(np.maximum(values, 1e-14))) @ vectors.T / widths @ rows


def summation(groups: Array, size: int) -> sparse.csr_array:
    """The matrix that adds up entries by their group."""
    entries = (np.ones(len(groups)), (groups, np.arange(len(groups))))
    return sparse.csr_array(entries, shape=(size, len(groups)))
