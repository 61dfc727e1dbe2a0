"""The covariance of a Gaussian measurement, and the basis in which its errors are independent."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import linalg

from pyhf_eft.exceptions import InputError
from pyhf_eft.polynomial import Array

#: The largest difference between the two copies of a correlation that rounding explains.
MAX_ASYMMETRY = 0.011
#: How far from 1 the diagonal of a correlation matrix may be after rounding.
MAX_DIAGONAL_ERROR = 1e-3
#: An eigenvalue of the correlation matrix up to this is 0: doubles resolve it to only 1e-3.
NULL = 1e-12
#: How far below 0 correlations that are published to two digits can push such an eigenvalue.
MAX_NEGATIVE = 0.01
#: Rounding can also leave it above 0. A published normalised spectrum had 3e-5, while the 442
#: bins of SMEFiT's global fit have 1.3e-3.
NEARLY_NULL = 2e-4
#: The share of a term's length in those directions that rounding to three digits explains.
MAX_SHARE = 0.01


class Whitening:
    """The linear map from per-bin values to independent ones with an error of 1.

    A singular covariance has fewer of those than bins: its null directions are left out.
    """

    def __init__(self, covariance: Array) -> None:
        self._errors = np.sqrt(np.diag(covariance))
        values, vectors = np.linalg.eigh(covariance / np.outer(self._errors, self._errors))
        kept = values > NULL
        #: Directions, as columns, in units of each bin's error.
        self.null: Array = vectors[:, ~kept]
        self.nearly_null: Array = vectors[:, kept & (values < NEARLY_NULL)]
        self._cholesky: Array | None = None
        self.rank = int(kept.sum())
        #: The map as a matrix, and the logarithm of the normal density's denominator.
        self.matrix: Array
        self.log_norm: float = self.rank * np.log(2 * np.pi) / 2
        if kept.all():
            self._cholesky = np.linalg.cholesky(covariance)
            self.matrix = linalg.solve_triangular(self._cholesky, np.eye(self.rank), lower=True)
            self.log_norm += np.log(np.diag(self._cholesky)).sum()
        else:
            self.matrix = (vectors[:, kept] / np.sqrt(values[kept])).T / self._errors
            self.log_norm -= np.log(linalg.svdvals(self.matrix)).sum()

    def __call__(self, values: Array) -> Array:
        """Map the last axis."""
        if self._cholesky is None:
            return values @ self.matrix.T
        return linalg.solve_triangular(self._cholesky, values.T, lower=True).T

    def acts_along(self, values: Array, directions: Array) -> bool:
        """Whether more of these per-bin values lies in the directions than rounding gives."""
        pulls = values / self._errors
        return bool(np.linalg.norm(pulls @ directions) > MAX_SHARE * np.linalg.norm(pulls))


def read_covariance(spec: Mapping[str, Any], bins: int) -> Array:
    """The checked, symmetric covariance from either of its two forms."""
    if ("covariance" in spec) == ("errors" in spec) or {"covariance", "correlation"} <= set(spec):
        raise InputError("/: give either 'covariance', or 'errors' with an optional 'correlation'")
    key = "covariance" if "covariance" in spec else "correlation"
    rows = spec.get(key, np.eye(bins))
    if len(rows) != bins:
        raise InputError(f"/{key}: {len(rows)} rows for {bins} observed bins")
    for number, row in enumerate(rows):
        if len(row) != bins:
            raise InputError(f"/{key}/{number}: {len(row)} values for {bins} observed bins")
    matrix = np.array(rows, dtype=float)
    if key == "correlation":
        matrix = _from_correlation(matrix, np.array(spec["errors"], dtype=float))
    if np.diag(matrix).min() <= 0:
        index = np.diag(matrix).argmin()
        raise InputError(f"/{key}/{index}/{index}: not positive definite: the variance is not > 0")
    errors = np.sqrt(np.diag(matrix))
    correlation = matrix / np.outer(errors, errors)
    asymmetric = np.argwhere(np.abs(correlation - correlation.T) > MAX_ASYMMETRY)
    if len(asymmetric):
        i, j = asymmetric[0]
        raise InputError(
            f"/{key}/{i}/{j}: not symmetric: {rows[i][j]:g} here but {rows[j][i]:g} at /{j}/{i}"
        )
    least = np.linalg.eigvalsh((correlation + correlation.T) / 2)[0]
    if least < -MAX_NEGATIVE:
        raise InputError(
            f"/{key}: not positive definite: the least eigenvalue of the correlation matrix is "
            f"{least:.3g}, which rounding does not explain"
        )
    return (matrix + matrix.T) / 2


def _from_correlation(correlation: Array, errors: Array) -> Array:
    offsets = np.abs(np.diag(correlation) - 1)
    if offsets.max() > MAX_DIAGONAL_ERROR:
        i = offsets.argmax()
        raise InputError(f"/correlation/{i}/{i}: the diagonal must be 1, not {correlation[i, i]:g}")
    if errors.min() <= 0:
        raise InputError(f"/errors/{errors.argmin()}: an error must be positive")
    return correlation * np.outer(errors, errors)
