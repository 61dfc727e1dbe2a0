"""The Fisher information of the monomials at one point, with the nuisance parameters profiled.

Profiling is the Schur complement G = I_mm − I_mθ I_θθ⁻¹ I_θm. It is computed as the residual of a
least-squares fit of θ to each template, so G = RᵀR cannot have a negative eigenvalue. The paper's
constants N̄, L̄ and ρ are the lengths of the columns of R and the cosine between them (§3.2 and
§5.2).
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import linalg

from pyhf_eft.likelihood.sparsity import Sparsity
from pyhf_eft.polynomial import Array
from pyhf_eft.subspace import RANK_TOLERANCE, column_span, unit_columns

#: Up to this many terms, which is about 19 coefficients with all cross terms, dense tables cost
#: little. Beyond it, sparse templates are not rotated into a dense R; see ``search_root``.
_MAX_DENSE_TERMS = 200
#: The root of a correlation matrix with more rows than this is first tried in single precision,
#: which takes half the time. For a smaller one that time does not matter.
_MAX_DOUBLE_ROOT_SIZE = 200
#: That root is kept if the least eigenvalue is above this share of the greatest. Its entries are
#: then right to about 10⁻⁵.
_MIN_SINGLE_EIGENVALUE = 1e-4


@dataclass(frozen=True)
class Layout:
    """Which nuisance parameters act on many bins, and which are local to one."""

    #: The number of shared ones, which come first.
    shared: int
    #: The bin of each local one, and the number of bins.
    bins: Array
    size: int
    #: How the Jacobian of the shared ones is stored.
    sparsity: Sparsity = field(default_factory=Sparsity.none)


@dataclass(frozen=True)
class Linearisation:
    """I = Jᵀ diag(weights) J + diag(prior), with J = ∂rates/∂(m, θ).

    Local parameters only add to the variance of their own bin, so they are eliminated in closed
    form and the cost stays linear in the number of bins.
    """

    rates: Array
    weights: Array
    #: ∂rates/∂m, with shape (bins, monomials).
    terms: Array
    #: ∂rates/∂θ of the shared parameters, as ``layout.sparsity`` stores it, and of each local one
    #: in its own bin.
    stored: Array
    local: Array
    #: The information in each parameter's constraint.
    prior: Array
    layout: Layout

    @property
    def shared(self) -> Array:
        """∂rates/∂θ of the shared parameters, with shape (bins, parameters)."""
        return self.layout.sparsity.expanded(self.stored)

    @cached_property
    def _local_step(self) -> Array:
        return self.local / self.prior[self.layout.shared :]

    @cached_property
    def _widened(self) -> Array:
        """The weight of each bin once its local parameters are profiled."""
        variance = np.bincount(self.layout.bins, self.local * self._local_step, self.layout.size)
        return self.weights / (1 + self.weights * variance)

    def _factor(self) -> Array:
        """The Cholesky factor of the shared parameters' information. It is too large to keep."""
        scaled, prior = (
            self.stored * np.sqrt(self._widened)[:, None],
            self.prior[: self.layout.shared],
        )
        # Free normalisations may be degenerate with each other; a tiny ridge lifts that.
        ridge = np.where(prior > 0, 1e-16, 1e-13)
        while True:
            matrix = self.layout.sparsity.gram(scaled)
            diagonal = matrix.diagonal() + prior
            np.fill_diagonal(matrix, np.where(diagonal > 0, diagonal, 1.0) * (1 + ridge))
            factor, failed = linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
            if not failed or ridge.min() > 1:
                return factor
            ridge *= 1e3

    def _solve_shared(self, columns: Array) -> Array:
        if not columns.size:
            return columns
        return linalg.lapack.dpotrs(self._factor(), columns, lower=True)[0]

    def absorb(self, changes: Array) -> tuple[Array, Array]:
        """Fit θ to changes of the rates (columns): the fitted θ, and the whitened remainder.

        The squared length of the remainder is the χ² that is left.
        """
        layout, weight = self.layout, self._widened[:, None]
        shared = self._solve_shared(layout.sparsity.transposed_times(self.stored, weight * changes))
        left = changes - layout.sparsity.times(self.stored, shared)
        theta = np.vstack([shared, self._local_step[:, None] * (weight * left)[layout.bins]])
        pulls = np.sqrt(self.prior[: layout.shared])[:, None] * shared
        return theta, np.concatenate([np.sqrt(weight) * left, -pulls])

    @cached_property
    def _absorbed(self) -> tuple[Array, Array]:
        response, left = self.absorb(self.terms)
        flat = np.linalg.norm(left, axis=0) <= RANK_TOLERANCE * np.sqrt(
            self.weights @ self.terms**2
        )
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
    def inverse_root(self) -> Array:
        """The matrix that takes the monomials' scores (slopes of ln L) to the data in R's space."""
        lengths = np.linalg.norm(self.root, axis=0)
        return (
            np.linalg.pinv(unit_columns(self.root))
            / np.where(lengths > 0, lengths, np.inf)[:, None]
        )

    @cached_property
    def is_sparse(self) -> bool:
        """Whether the terms are many and mostly 0, and there are no nuisance parameters."""
        many = self.terms.shape[1] > _MAX_DENSE_TERMS and not len(self.prior)
        return many and bool(np.count_nonzero(self.terms) < self.root.size / 2)

    @property
    def search_root(self) -> Array:
        """A square root of G that is cheap to search on: the templates if they are sparse."""
        return self._absorbed[1] if self.is_sparse else self.root

    @cached_property
    def scores(self) -> Array:
        """How each profiled monomial's score depends on the count in each bin."""
        return np.sqrt(self._widened)[:, None] * self._absorbed[1][: len(self.rates)]

    def centre(self, changes: Array) -> Array:
        """Where changes of the data in each bin (columns) move the data point in R's space."""
        # The frame is orthogonal to all that θ can absorb.
        return (self.frame[: len(self.rates)].T * np.sqrt(self._widened)) @ changes

    def shared_errors(self) -> Array:
        """The error of each shared parameter, with the monomials held."""
        inverse = linalg.lapack.dtrtri(self._factor(), lower=True, overwrite_c=True)[0]
        return np.linalg.norm(inverse, axis=0)

    def spread(self) -> Array:
        """Return one move e of θ for each shared parameter, such that Σ e eᵀ is their covariance.

        The moves come from the symmetric root of the correlation matrix, so each is close to one
        parameter, and the order of the parameters does not matter. Local parameters follow at their
        conditional mean: the rates are linear in them.
        """
        layout, (rows, widths) = self.layout, _correlation_root(self._factor())
        moves = np.empty((layout.shared, len(self.prior)))
        np.multiply(rows, widths, out=moves[:, : layout.shared])
        # The product has the precision of the root, and single precision halves its time.
        effects = layout.sparsity.scaled(self.stored, widths).astype(rows.dtype)
        pulled = layout.sparsity.times(effects, rows)[layout.bins]
        follows = -self._local_step * self._widened[layout.bins]
        np.multiply(pulled.T, follows, out=moves[:, layout.shared :])
        return moves


def _correlation_root(factor: Array) -> tuple[Array, Array]:
    """The symmetric root of a correlation matrix, and the errors.

    ``factor`` is the lower Cholesky factor of the information, which is the inverse covariance.
    """
    units = factor.diagonal()
    for kind in (np.float32, np.float64)[len(factor) <= _MAX_DOUBLE_ROOT_SIZE :]:
        matrix = np.divide(factor, units[:, None], out=np.empty_like(factor, dtype=kind))
        invert = linalg.get_lapack_funcs("potri", (matrix,))
        matrix = invert(matrix, lower=True, overwrite_c=True)[0]
        widths = np.sqrt(matrix.diagonal())
        matrix /= widths
        matrix /= widths[:, None]
        values, vectors = linalg.eigh(matrix, overwrite_a=True, check_finite=False, driver="evd")
        if values[0] > _MIN_SINGLE_EIGENVALUE * values[-1]:
            break
    vectors *= np.maximum(values, 0) ** 0.25
    return vectors @ vectors.T, widths / units
