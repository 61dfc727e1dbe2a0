"""The correlation matrix of a fit, in a form that grows only linearly with the number of bins.

The Monte Carlo errors of different bins are correlated only through the shared parameters. The
matrix is therefore F Fᵀ, where F has a column for each of those, plus terms between parameters of
the same bin, and with 1 on the diagonal.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pyhf_eft.polynomial import Array

#: A matrix with up to this many rows is held whole, and then takes about 10 MB in a file.
_MAX_WHOLE_SIZE = 1000
#: The numbers are rounded to this many decimals. That is more than the Hessian is accurate to, and
#: keeps the saved file short.
_DECIMALS = 8
#: The search for the strongest correlations computes this many rows at a time.
_ROWS_AT_ONCE = 64


class FactoredCorrelation(Sequence[tuple[float, ...]]):
    """A correlation matrix whose rows are computed on demand. ``numpy.array`` gives all of it.

    ``factor`` is F, with NaN in the row of a parameter that has no error. ``pairs`` holds the
    further terms, as rows (i, j, term) with i < j. The parameters with the indices ``fixed`` are
    uncorrelated with all others.
    """

    def __init__(self, factor: Array, pairs: Array, fixed: Array) -> None:
        self.factor, self.pairs, self.fixed = factor, pairs, fixed
        upper = sparse.csr_matrix((pairs[:, 2], pairs[:, :2].T.astype(int)), (len(factor),) * 2)
        self._terms, self._is_fixed = upper + upper.T, np.zeros(len(factor), dtype=bool)
        self._is_fixed[fixed] = True

    def __len__(self) -> int:
        return len(self.factor)

    def __getitem__(self, index: Any) -> Any:
        everything = np.arange(len(self))
        rows = tuple(map(tuple, self.part(np.atleast_1d(everything[index]), everything).tolist()))
        return rows if isinstance(index, slice) else rows[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.part(np.arange(len(self)), np.arange(len(self))), dtype=dtype)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FactoredCorrelation) and all(
            np.array_equal(getattr(self, name), getattr(other, name), equal_nan=True)
            for name in ("factor", "pairs", "fixed")
        )

    def part(self, rows: Array, columns: Array) -> Array:
        """The entries in these rows and columns."""
        matrix = self.factor[rows] @ self.factor[columns].T
        matrix += self._terms[rows][:, columns].toarray()
        matrix[self._is_fixed[rows]] = matrix[:, self._is_fixed[columns]] = 0.0
        matrix[(rows[:, None] == columns) & ~np.isnan(matrix)] = 1.0
        return matrix.round(_DECIMALS) + 0.0

    def most_correlated(self, count: int) -> Array:
        """The indices of the parameters in the ``count`` strongest correlations.

        An entry of F Fᵀ is at most the product of the lengths of two rows. The rows are taken from
        the longest on, and each is compared only with those that could still give a strong one.
        """
        lengths = np.nan_to_num(np.linalg.norm(self.factor, axis=1))
        order = np.argsort(-lengths, kind="stable")
        i, j = self.pairs[:, :2].T.astype(int)
        sizes = np.abs(self.pairs[:, 2] + np.einsum("ik,ik->i", self.factor[i], self.factor[j]))
        strongest = {(i[k], j[k]): sizes[k] for k in np.argsort(-sizes)[:count] if sizes[k] > 0}
        for first in range(0, len(order), _ROWS_AT_ONCE):
            least = sorted([0.0] * count + list(strongest.values()))[-count]
            rows, columns = order[first : first + _ROWS_AT_ONCE], order[: first + _ROWS_AT_ONCE]
            columns = columns[lengths[columns] * lengths[rows[0]] > least]
            if not len(columns):
                break
            found = np.abs(np.tril(np.nan_to_num(self.part(rows, columns)), first - 1))
            for place in np.argsort(-found, axis=None, kind="stable")[:count]:
                pair = rows[place // len(columns)], columns[place % len(columns)]
                if found.flat[place] > least:
                    strongest[min(pair), max(pair)] = found.flat[place]
        kept = sorted(strongest, key=lambda pair: -strongest[pair])[:count]
        return np.unique(np.array(kept, dtype=int))

    def to_dict(self) -> dict[str, Any]:
        """The parts in JSON's types. The row of a parameter without an error is None."""
        return {
            "factor": [None if np.isnan(row).any() else row.tolist() for row in self.factor],
            "pairs": [[int(i), int(j), term] for i, j, term in self.pairs.tolist()],
            "fixed": self.fixed.tolist(),
        }

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> FactoredCorrelation:
        """The inverse of ``to_dict``. Damaged content raises a built-in error."""
        has_error = np.array([row is not None for row in stored["factor"]])
        rows = np.array([row for row in stored["factor"] if row is not None], dtype=float, ndmin=2)
        factor = np.full((len(has_error), max(rows.shape[1], 1)), np.nan)
        factor[has_error] = rows if rows.size else 0.0
        pairs = np.array(stored["pairs"], dtype=float).reshape(-1, 3)
        return cls(factor, pairs, np.array(stored["fixed"], dtype=int))


#: The rows of a correlation matrix.
Correlation = tuple[tuple[float, ...], ...] | FactoredCorrelation


def correlation_of(factor: Array, pairs: Array, fixed: Array) -> Correlation:
    """The matrix with the parts of a :class:`FactoredCorrelation`; whole if it is small."""
    if len(factor) <= _MAX_WHOLE_SIZE:
        whole: Correlation = FactoredCorrelation(factor, pairs, fixed)[:]
        return whole
    return FactoredCorrelation(factor.round(_DECIMALS) + 0.0, pairs.round(_DECIMALS), fixed)


def submatrix(matrix: Correlation, places: Sequence[int]) -> Array:
    """The correlations among the parameters with these indices."""
    indices = np.array(places, dtype=int)
    if isinstance(matrix, FactoredCorrelation):
        return matrix.part(indices, indices)
    return np.array([matrix[place] for place in places]).reshape(-1, len(matrix))[:, indices]
